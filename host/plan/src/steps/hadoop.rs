//! Hadoop's conf directory, from `HADOOP_CONF_DIR` or from an existing ConfigMap.

use firesteel_core::{Error, Extras, Job, Result, SparkPod};
use serde_json::{Value, json};

use super::{Context, config_map};

const EXISTING: &str = "spark.kubernetes.hadoop.configMapName";
const FOR_EXECUTORS: &str = "spark.kubernetes.executor.hadoopConfigMapName";

pub fn for_driver(
    context: Context<'_>,
    job: &Job,
    pod: &mut SparkPod,
    extras: &mut Extras,
) -> Result<()> {
    let source = match (&context.inputs.hadoop_files, job.conf.get(EXISTING)) {
        (None, None) => return Ok(()),
        (Some(_), Some(_)) => {
            return Err(
                Error::at(EXISTING, "cannot be combined with HADOOP_CONF_DIR")
                    .fix("unset the variable, or remove the key"),
            );
        }
        (None, Some(name)) => json!({"name": name}),
        (Some(files), None) => {
            let name = format!("{}-hadoop-config", job.name_prefix);
            extras.before.push(config_map(
                &name,
                files
                    .iter()
                    .map(|file| (file.name.as_str(), file.bytes.as_slice())),
            ));
            json!({"name": name, "items": files.iter().map(|file| json!({"key": file.name, "path": file.name})).collect::<Value>()})
        }
    };
    extras
        .conf
        .set(FOR_EXECUTORS, source["name"].as_str().unwrap_or_default());
    mount(pod, source);
    Ok(())
}

pub fn for_executor(_: Context<'_>, job: &Job, pod: &mut SparkPod, _: &mut Extras) -> Result<()> {
    job.conf
        .get(FOR_EXECUTORS)
        .into_iter()
        .for_each(|name| mount(pod, json!({"name": name})));
    Ok(())
}

fn mount(pod: &mut SparkPod, source: Value) {
    const DIRECTORY: &str = "/opt/hadoop/conf";
    pod.mount("hadoop-properties", DIRECTORY, json!({"configMap": source}));
    pod.add_env("HADOOP_CONF_DIR", DIRECTORY);
}
