//! The news of executor pods that Spark's driver acts on. Passing it on spares the driver a watch
//! of its own, in which decoding every change of every pod costs more than the API server spends.

use firesteel_core::{Conf, Result, keys};
use serde_json::{Value, json};

use crate::prototype::Naming;

const DEFAULT_CONTAINER: &str = "spark-kubernetes-executor";

pub struct Endings {
    /// Spark's container.
    container: String,
    /// The name that the driver looks for it under, even if a template has given it another.
    expected_container: String,
    driver_has_watch: bool,
}

impl Endings {
    pub fn new(conf: &Conf, naming: &Naming) -> Result<Self> {
        let expected = conf.get(keys::POD_TEMPLATE_CONTAINER.executor);
        Ok(Self {
            container: naming.container.clone(),
            expected_container: expected.unwrap_or(DEFAULT_CONTAINER).to_owned(),
            driver_has_watch: conf.flag(keys::ENABLE_API_WATCHER)? == Some(true),
        })
    }

    /// What to tell the driver of a pod that has ended or is leaving, given its JSON.
    pub fn for_driver(&self, pod: &str) -> Option<Value> {
        let mut pod = abridge(&serde_json::from_str(pod).ok()?);
        let phase = pod["status"]["phase"].clone();
        self.show_end_of_executor(&mut pod);
        let is_own_conclusion = pod["status"]["phase"] != phase;
        (is_own_conclusion || !self.driver_has_watch).then_some(pod)
    }

    /// Once Spark's container has ended for good, the driver is shown a pod that has ended with it.
    /// It would otherwise miss a crash for as long as a sidecar runs on.
    fn show_end_of_executor(&self, pod: &mut Value) -> Option<()> {
        let is_deleted = !pod["metadata"]["deletionTimestamp"].is_null();
        if is_deleted || pod["spec"]["restartPolicy"] != "Never" {
            return None;
        }
        let status = &mut pod["status"];
        let containers = status.get_mut("containerStatuses")?.as_array_mut()?;
        let spark = containers
            .iter_mut()
            .find(|container| container["name"] == self.container)?;
        let exit_code = spark["state"]["terminated"]["exitCode"].as_i64()?;
        spark["name"] = json!(self.expected_container);
        if status["phase"] != "Failed" {
            status["phase"] = json!(if exit_code == 0 {
                "Succeeded"
            } else {
                "Failed"
            });
        }
        Some(())
    }
}

/// What Spark reads of a pod. The rest of its spec stays behind, since it may hold secrets.
fn abridge(pod: &Value) -> Value {
    let mut metadata = json!({});
    for field in ["name", "namespace", "uid", "labels", "deletionTimestamp"] {
        if let Some(value) = pod["metadata"].get(field) {
            metadata[field] = value.clone();
        }
    }
    json!({
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": metadata,
        "spec": {"restartPolicy": pod["spec"]["restartPolicy"]},
        "status": pod["status"],
    })
}
