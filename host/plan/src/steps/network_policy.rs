//! The NetworkPolicy that lets only the application's own pods reach its executors.

use firesteel_core::{Extras, Job, Result, SparkPod};
use firesteel_job::Since;
use firesteel_job::objects::APP_ID_LABEL;
use serde_json::json;

use super::Context;

pub(super) fn apply(
    context: Context<'_>,
    job: &Job,
    _: &mut SparkPod,
    extras: &mut Extras,
) -> Result<()> {
    if !context.has(Since::NETWORK_POLICY) {
        return Ok(());
    }
    let application = json!({APP_ID_LABEL: job.app_id});
    let executors = json!({APP_ID_LABEL: job.app_id, "spark-role": "executor"});
    extras.before.push(json!({
        "apiVersion": "networking.k8s.io/v1",
        "kind": "NetworkPolicy",
        "metadata": {"name": format!("{}-policy", job.name_prefix), "labels": application},
        "spec": {
            "podSelector": {"matchLabels": executors},
            "ingress": [{"from": [{"podSelector": {"matchLabels": application}}]}],
        },
    }));
    Ok(())
}
