//! One pod on the node, and its status.

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::sync::watch;

use super::{Node, Shared, process, simulated};
use crate::{items, text, timestamp};

const MOUNT_RETRY: Duration = Duration::from_millis(150);

pub struct Pod {
    pub(super) shared: Arc<Shared>,
    /// As it was first seen.
    pub object: Value,
    pub deletion: watch::Receiver<Option<Duration>>,
}

/// What the pod's containers are doing. Sidecars do as Spark's container does.
#[derive(Default)]
pub struct Containers {
    pub state: Value,
    pub last_state: Value,
    pub restarts: u32,
    pub process_id: Option<u32>,
}

impl Containers {
    pub fn waiting(reason: &str) -> Self {
        Self {
            state: json!({"waiting": {"reason": reason}}),
            ..Self::default()
        }
    }

    pub fn running() -> Self {
        Self {
            state: json!({"running": {"startedAt": timestamp(0)}}),
            ..Self::default()
        }
    }

    pub fn ended(code: i32) -> Self {
        let reason = if code == 0 { "Completed" } else { "Error" };
        Self {
            state: json!({"terminated": {"exitCode": code, "reason": reason, "finishedAt": timestamp(0)}}),
            ..Self::default()
        }
    }
}

impl Pod {
    pub fn name(&self) -> &str {
        text(&self.object["metadata"]["name"])
    }

    pub fn namespace(&self) -> &str {
        text(&self.object["metadata"]["namespace"])
    }

    pub fn uid(&self) -> &str {
        text(&self.object["metadata"]["uid"])
    }

    /// A loopback address of its own, so that every pod can have Spark's fixed ports.
    pub fn address(&self) -> String {
        let byte = |at: usize| {
            self.uid()
                .get(at..at + 2)
                .and_then(|hex| u8::from_str_radix(hex, 16).ok())
                .unwrap_or(0)
                % 250
                + 2
        };
        format!("127.{}.{}.{}", byte(0), byte(2), byte(4))
    }

    /// `path` starts with a plural in the pod's namespace.
    pub async fn send(&self, method: &str, path: &str, body: &Value) -> Result<Value, u16> {
        self.shared
            .client
            .send(
                method,
                &format!("/api/v1/namespaces/{}/{path}", self.namespace()),
                body,
            )
            .await
    }

    /// Waits for the pod's deletion, and returns its grace period.
    pub async fn deleted(&self) -> Duration {
        self.deletion
            .clone()
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|grace| *grace)
            .unwrap_or_default()
    }

    pub async fn unless_deleted<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            _ = self.deleted() => None,
            done = work => Some(done),
        }
    }

    pub async fn live(self) {
        let code = match &self.shared.node {
            Node::Spark(installation) => process::run(&self, installation).await,
            node => self
                .unless_deleted(simulated::run(&self, *node == Node::Simulated))
                .await
                .unwrap_or(143),
        };
        self.report(
            if code == 0 { "Succeeded" } else { "Failed" },
            &Containers::ended(code),
        )
        .await;
        self.deleted().await;
        if self.deletion.has_changed().is_ok() {
            let options = json!({"gracePeriodSeconds": 0, "preconditions": {"uid": self.uid()}});
            let _ = self
                .send("DELETE", &format!("pods/{}", self.name()), &options)
                .await;
        }
    }

    pub async fn report(&self, phase: &str, containers: &Containers) {
        let is_ready = containers.state["running"].is_object();
        let statuses = items(&self.object["spec"]["containers"]).iter().map(|container| {
            json!({
                "name": container["name"], "image": container["image"], "imageID": "", "ready": is_ready,
                "state": containers.state, "lastState": containers.last_state, "restartCount": containers.restarts,
                "containerID": containers.process_id.map(|id| format!("process://{id}")),
            })
        });
        let conditions = json!([{"type": "PodScheduled", "status": "True"}, {"type": "Ready", "status": if is_ready { "True" } else { "False" }}]);
        let status = json!({"phase": phase, "conditions": conditions, "podIP": self.address(), "containerStatuses": statuses.collect::<Value>()});
        // The uid keeps this from reaching a later pod of the same name.
        let patch = json!({"metadata": {"uid": self.uid()}, "status": status});
        let _ = self
            .send("PATCH", &format!("pods/{}/status", self.name()), &patch)
            .await;
    }

    /// The ConfigMap, Secret or claim behind a volume, once it exists. Null for any other volume.
    pub async fn source_of(&self, volume: &Value) -> Value {
        let kinds = [
            ("configMap", "name"),
            ("secret", "secretName"),
            ("persistentVolumeClaim", "claimName"),
        ];
        match kinds.into_iter().find(|(kind, _)| volume[kind].is_object()) {
            Some((kind, name)) => {
                self.wait_for(&kind.to_lowercase(), &volume[kind], name)
                    .await
            }
            None => Value::Null,
        }
    }

    /// The object that `reference[field]` names. Null if it is optional and absent.
    pub async fn wait_for(&self, kind: &str, reference: &Value, field: &str) -> Value {
        let name = text(&reference[field]);
        loop {
            match self
                .send("GET", &format!("{kind}s/{name}"), &Value::Null)
                .await
            {
                Ok(object) => return object,
                Err(_) if reference["optional"] == true => return Value::Null,
                Err(_) => {
                    self.warn("FailedMount", &format!("{kind} {name:?} not found"))
                        .await
                }
            }
            tokio::time::sleep(MOUNT_RETRY).await;
        }
    }

    /// Only a pod's first warning is kept.
    pub async fn warn(&self, reason: &str, message: &str) {
        let pod =
            json!({"apiVersion": "v1", "kind": "Pod", "name": self.name(), "uid": self.uid()});
        let mut event = json!({
            "metadata": {"name": self.uid(), "ownerReferences": [pod]}, "involvedObject": pod,
            "type": "Warning", "reason": reason, "message": message, "lastTimestamp": timestamp(0),
        });
        event["involvedObject"]["namespace"] = json!(self.namespace());
        let _ = self.send("POST", "events", &event).await;
    }
}
