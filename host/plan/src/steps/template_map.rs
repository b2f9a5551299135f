//! Hands the executor pod template to the driver.

use firesteel_core::{Extras, Job, Result, SparkPod};
use serde_json::{Value, json};

use super::{Context, config_map};

pub const KEY: &str = "spark.kubernetes.executor.podTemplateFile";
const ITEM: &str = "podspec-configmap-key";
const FILE: &str = "pod-spec-template.yml";
const DIRECTORY: &str = "/opt/spark/pod-template";

fn name(name_prefix: &str) -> String {
    format!("{name_prefix}-driver-podspec-conf-map")
}

/// The ConfigMap is made by [`object`], once the executor steps have changed the template.
pub fn apply(
    context: Context<'_>,
    job: &Job,
    pod: &mut SparkPod,
    extras: &mut Extras,
) -> Result<()> {
    if context.inputs.needs_executor_template {
        let source =
            json!({"name": name(&job.name_prefix), "items": [{"key": ITEM, "path": FILE}]});
        pod.mount(
            "pod-template-volume",
            DIRECTORY,
            json!({"configMap": source}),
        );
        extras.conf.set(KEY, format!("{DIRECTORY}/{FILE}"));
    }
    Ok(())
}

pub fn object(name_prefix: &str, template: &str) -> Value {
    config_map(&name(name_prefix), [(ITEM, template.as_bytes())])
}
