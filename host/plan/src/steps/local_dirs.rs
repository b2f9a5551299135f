//! Scratch space for shuffles and spills.

use firesteel_core::{Extras, Job, Result, SparkPod};
use firesteel_job::names::LOCAL_DIR_PREFIX;
use firesteel_job::objects::items;
use serde_json::json;

use super::Context;

pub fn apply(context: Context<'_>, job: &Job, pod: &mut SparkPod, _: &mut Extras) -> Result<()> {
    provide(context, job, pod)?;
    pod.add_env("SPARK_LOCAL_DIRS", mounted(pod).join(","));
    Ok(())
}

/// Mounts a volume for each local directory, unless one is mounted already. A template's volume
/// that has the name is used, where Spark would add a second and be refused.
pub fn provide(context: Context<'_>, job: &Job, pod: &mut SparkPod) -> Result<()> {
    if !mounted(pod).is_empty() {
        return Ok(());
    }
    let fallback = format!("/var/data/spark-{}", context.application.uuid);
    let directories = context
        .application
        .environment
        .get("SPARK_LOCAL_DIRS")
        .or(job.conf.get("spark.local.dir"))
        .unwrap_or(&fallback);
    let in_memory = job.conf.flag("spark.kubernetes.local.dirs.tmpfs")? == Some(true);
    for (directory, number) in directories.trim_end_matches(',').split(',').zip(1..) {
        let name = format!("{LOCAL_DIR_PREFIX}{number}");
        if items(&pod.pod["spec"]["volumes"])
            .iter()
            .any(|volume| volume["name"] == name)
        {
            pod.add_to_container(
                "volumeMounts",
                json!({"name": name, "mountPath": directory}),
            );
        } else {
            pod.mount(
                &name,
                directory,
                json!({"emptyDir": if in_memory { json!({"medium": "Memory"}) } else { json!({}) }}),
            );
        }
    }
    Ok(())
}

fn mounted(pod: &SparkPod) -> Vec<&str> {
    let mounts = items(&pod.container["volumeMounts"]).iter();
    mounts
        .filter(|mount| {
            mount["name"]
                .as_str()
                .is_some_and(|name| name.starts_with(LOCAL_DIR_PREFIX))
        })
        .filter_map(|mount| mount["mountPath"].as_str())
        .collect()
}
