//! The news of executor pods that Spark's driver acts on. Passing it on spares the driver a watch of
//! its own, in which decoding every change of every pod costs more than the API server spends on them.

use serde_json::{Value, json};

/// Spark's own watch runs, and nothing is passed on, if the job sets this to true.
pub const SPARKS_WATCH: &str = "spark.kubernetes.executor.enableApiWatcher";

/// What Spark reads of a pod. The rest of its spec stays behind, since it may hold secrets.
pub fn abridge(pod: &str) -> Value {
    let pod: Value = serde_json::from_str(pod).unwrap_or_default();
    let metadata = ["name", "namespace", "uid", "labels", "deletionTimestamp"]
        .into_iter()
        .filter_map(|field| Some((field, pod["metadata"].get(field)?.clone())));
    json!({
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": Value::from_iter(metadata),
        "spec": {"restartPolicy": pod["spec"]["restartPolicy"]},
        "status": pod["status"],
    })
}
