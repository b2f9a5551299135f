//! Spark's conf directory inside the pods.

use firesteel_core::{Conf, SparkPod};
use firesteel_job::formats::properties;
use serde_json::{Value, json};

use super::{Context, config_map};

pub const DIRECTORY: &str = "/opt/spark/conf";
pub const PROPERTIES: &str = "spark.properties";

fn name(context: Context<'_>, role: &str) -> String {
    format!("spark-{role}-{}-conf-map", context.application.short_id)
}

fn file_names(context: Context<'_>) -> impl Iterator<Item = &str> {
    context
        .inputs
        .conf_files
        .iter()
        .map(|file| file.name.as_str())
}

fn source<'a>(name: &str, files: impl Iterator<Item = &'a str>) -> Value {
    let mut files: Vec<&str> = files.collect();
    files.sort_unstable();
    let items: Value = files
        .iter()
        .map(|file| json!({"key": file, "path": file, "mode": 0o644}))
        .collect();
    json!({"configMap": {"name": name, "items": items}})
}

/// Follows every step, as in Spark.
pub fn mount_on_driver(context: Context<'_>, pod: &mut SparkPod) {
    pod.add_env("SPARK_CONF_DIR", DIRECTORY);
    pod.mount(
        "spark-conf-volume-driver",
        DIRECTORY,
        source(
            &name(context, "drv"),
            file_names(context).chain([PROPERTIES]),
        ),
    );
}

/// The driver creates this ConfigMap, under a name with an id of its own.
pub fn mount_on_executor(context: Context<'_>, pod: &mut SparkPod) {
    let source = match &context.application.running {
        Some(driver) => source(
            &driver.config_map,
            driver.conf_files.iter().map(String::as_str),
        ),
        None => source(&name(context, "exec"), file_names(context)),
    };
    pod.mount("spark-conf-volume-exec", DIRECTORY, source);
}

pub fn for_driver(context: Context<'_>, conf: &Conf) -> Value {
    let properties = properties::write(conf);
    let files = context
        .inputs
        .conf_files
        .iter()
        .map(|file| (file.name.as_str(), file.bytes.as_slice()));
    let own = [
        (PROPERTIES, properties.as_bytes()),
        (
            "spark.kubernetes.namespace",
            context.application.namespace().as_bytes(),
        ),
    ];
    config_map(&name(context, "drv"), files.chain(own))
}
