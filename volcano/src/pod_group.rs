//! The PodGroup that both steps create.

use firesteel_core::{Extras, Job, Result, SparkPod, Value, json};

use crate::template::Template;

const API_VERSION: &str = "scheduling.volcano.sh/v1beta1";

fn name(job: &Job) -> String {
    format!("{}-podgroup", job.app_id)
}

/// This annotation is the only one by which the scheduler finds a pod's group.
pub fn join(job: &Job, pod: &mut SparkPod) {
    pod.set_annotation("scheduling.k8s.io/group-name", name(job));
}

/// Creates the group from `spec`, with the user's template laid over it as a merge patch.
pub fn create(job: &Job, spec: Value, extras: &mut Extras) -> Result<()> {
    let mut group = json!({"metadata": {}, "spec": spec});
    if let Some(template) = Template::of(job)? {
        template.merge_into(&mut group, extras)?;
    }
    group["apiVersion"] = json!(API_VERSION);
    group["kind"] = json!("PodGroup");
    group["metadata"]["name"] = json!(name(job));
    expect_queue_and_priority_class(&group["spec"], extras);
    extras.before.push(group);
    Ok(())
}

fn expect_queue_and_priority_class(spec: &Value, extras: &mut Extras) {
    let queue = spec["queue"].as_str().unwrap_or("default");
    extras.expected.push(json!({
        "apiVersion": API_VERSION,
        "kind": "Queue",
        "metadata": {"name": queue},
        "status": {"state": "Open"},
    }));
    if let Some(class) = spec["priorityClassName"].as_str() {
        extras.expected.push(json!({
            "apiVersion": "scheduling.k8s.io/v1",
            "kind": "PriorityClass",
            "metadata": {"name": class},
        }));
    }
}
