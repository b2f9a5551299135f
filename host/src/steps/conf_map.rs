//! Spark's conf directory inside the pods.

use firesteel_core::{Conf, SparkPod};
use serde_json::{Value, json};

use super::{Context, config_map};
use crate::formats::properties;

pub const DIRECTORY: &str = "/opt/spark/conf";
pub const PROPERTIES: &str = "spark.properties";

fn name(context: Context<'_>, role: &str) -> String {
    format!("spark-{role}-{}-conf-map", context.application.short_id)
}

fn source(context: Context<'_>, role: &str, more: Option<&str>) -> Value {
    let mut files: Vec<&str> = context.inputs.conf_files.iter().map(|file| file.name.as_str()).chain(more).collect();
    files.sort_unstable();
    let items: Value = files.iter().map(|file| json!({"key": file, "path": file, "mode": 0o644})).collect();
    json!({"configMap": {"name": name(context, role), "items": items}})
}

/// Follows every step, as in Spark.
pub fn mount_on_driver(context: Context<'_>, pod: &mut SparkPod) {
    pod.add_env("SPARK_CONF_DIR", DIRECTORY);
    pod.mount("spark-conf-volume-driver", DIRECTORY, source(context, "drv", Some(PROPERTIES)));
}

/// The driver creates this ConfigMap, under a name with an id of its own.
pub fn mount_on_executor(context: Context<'_>, pod: &mut SparkPod) {
    pod.mount("spark-conf-volume-exec", DIRECTORY, source(context, "exec", None));
}

pub fn for_driver(context: Context<'_>, conf: &Conf) -> Value {
    let properties = properties::write(conf);
    let files = context.inputs.conf_files.iter().map(|file| (file.name.as_str(), file.bytes.as_slice()));
    let own = [
        (PROPERTIES, properties.as_bytes()),
        ("spark.kubernetes.namespace", context.application.namespace().as_bytes()),
    ];
    config_map(&name(context, "drv"), files.chain(own))
}
