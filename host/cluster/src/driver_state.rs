//! What a driver pod's status says about the application.

use std::fmt::Write;

use firesteel_job::objects::{items, text};
use jiff::{SignedDuration, Timestamp};
use serde_json::Value;

/// Reasons for waiting that every pod passes through.
const ROUTINE: [&str; 2] = ["ContainerCreating", "PodInitializing"];

#[derive(Debug, PartialEq, Eq)]
pub struct End {
    pub exit_code: u8,
    pub reason: String,
}

impl End {
    pub fn deleted() -> Self {
        Self::failure("the pod was deleted")
    }

    pub fn failure(reason: impl Into<String>) -> Self {
        Self {
            exit_code: 1,
            reason: reason.into(),
        }
    }
}

pub struct DriverPod<'a>(pub &'a Value);

impl<'a> DriverPod<'a> {
    pub fn phase(&self) -> &'a str {
        self.0["status"]["phase"].as_str().unwrap_or("Pending")
    }

    /// Spark's container is the one with Spark's conf, since a mesh may add containers on either side.
    fn spark_container(&self) -> &'a Value {
        let containers = items(&self.0["spec"]["containers"]);
        let has_conf = |container: &&Value| {
            items(&container["volumeMounts"])
                .iter()
                .any(|mount| mount["name"] == "spark-conf-volume-driver")
        };
        let has_role = |container: &&Value| {
            items(&container["args"])
                .iter()
                .any(|argument| argument == "driver")
        };
        let found = containers
            .iter()
            .rfind(|container| has_conf(container) && has_role(container));
        let named = || {
            containers
                .iter()
                .find(|container| container["name"] == "spark-kubernetes-driver")
        };
        found
            .or_else(named)
            .or(containers.last())
            .map_or(&Value::Null, |container| &container["name"])
    }

    fn statuses(&self) -> impl Iterator<Item = &'a Value> {
        items(&self.0["status"]["initContainerStatuses"])
            .iter()
            .chain(items(&self.0["status"]["containerStatuses"]))
    }

    fn is_spark(&self, status: &Value) -> bool {
        let name = self.spark_container();
        status["name"] == *name || (name.is_null() && status["name"] == "spark-kubernetes-driver")
    }

    fn spark_state(&self) -> &'a Value {
        self.statuses()
            .find(|status| self.is_spark(status))
            .map_or(&Value::Null, |status| &status["state"])
    }

    fn condition(&self, kind: &str) -> &'a Value {
        items(&self.0["status"]["conditions"])
            .iter()
            .find(|condition| condition["type"] == kind)
            .unwrap_or(&Value::Null)
    }

    pub fn is_scheduled(&self) -> bool {
        !text(&self.0["spec"]["nodeName"]).is_empty()
            || self.condition("PodScheduled")["status"] == "True"
    }

    pub fn has_started(&self) -> bool {
        self.spark_state()["running"].is_object()
            || (self.phase() == "Running" && !self.spark_state()["waiting"].is_object())
    }

    pub fn has_running_sidecars(&self) -> bool {
        items(&self.0["status"]["containerStatuses"])
            .iter()
            .any(|status| !self.is_spark(status) && status["state"]["running"].is_object())
    }

    /// Judged by Spark's container alone, unless the pod was taken from under it.
    pub fn end(&self) -> Option<End> {
        let (status, terminated) = (&self.0["status"], &self.spark_state()["terminated"]);
        let pod_reason = sentence(&status["reason"], &status["message"]);
        let Some(code) = terminated["exitCode"].as_i64() else {
            return match self.phase() {
                "Succeeded" => Some(End {
                    exit_code: 0,
                    reason: "Completed".to_owned(),
                }),
                "Failed" => Some(End::failure(
                    pod_reason
                        .or_else(|| self.failed_container())
                        .unwrap_or_else(|| "the pod failed".to_owned()),
                )),
                _ => None,
            };
        };
        let disruption = self.condition("DisruptionTarget");
        let disrupted = sentence(&disruption["reason"], &disruption["message"])
            .filter(|_| disruption["status"] == "True");
        let deleted = self
            .was_deleted_before(&terminated["finishedAt"])
            .then(|| "the pod was deleted".to_owned());
        let cut_short = pod_reason
            .filter(|_| self.phase() == "Failed")
            .or(disrupted)
            .or(deleted);
        Some(End {
            exit_code: if code == 0 {
                cut_short.is_some().into()
            } else {
                u8::try_from(code).unwrap_or(1)
            },
            reason: cut_short
                .or_else(|| sentence(&terminated["reason"], &Value::Null))
                .unwrap_or_else(|| "Spark's container ended".to_owned()),
        })
    }

    /// A JVM may exit with 0 when it is asked to stop, and that is no success.
    fn was_deleted_before(&self, finished: &Value) -> bool {
        let metadata = &self.0["metadata"];
        let Ok(deadline) = text(&metadata["deletionTimestamp"]).parse::<Timestamp>() else {
            return false;
        };
        let grace = metadata["deletionGracePeriodSeconds"].as_i64().unwrap_or(0);
        let asked = deadline
            .checked_sub(SignedDuration::from_secs(grace))
            .unwrap_or(deadline);
        // Times are whole seconds. Only a pod that has ended is deleted without grace.
        text(finished)
            .parse::<Timestamp>()
            .map_or(true, |finished| {
                finished > asked || (finished == asked && grace > 0)
            })
    }

    fn failed_container(&self) -> Option<String> {
        let code = |status: &Value| {
            status["state"]["terminated"]["exitCode"]
                .as_i64()
                .filter(|code| *code != 0)
        };
        self.statuses().find_map(|status| {
            Some(format!(
                "the container {} ended with status {}",
                text(&status["name"]),
                code(status)?
            ))
        })
    }

    /// Why the pod is not running, if its status says.
    pub fn obstacle(&self) -> Option<String> {
        let scheduled = self.condition("PodScheduled");
        let unscheduled = sentence(&scheduled["reason"], &scheduled["message"])
            .filter(|_| scheduled["status"] == "False");
        unscheduled.or_else(|| {
            self.statuses().find_map(|status| {
                let waiting = &status["state"]["waiting"];
                let why = sentence(&waiting["reason"], &waiting["message"])
                    .filter(|_| !ROUTINE.contains(&text(&waiting["reason"])))?;
                Some(format!("container {}: {why}", text(&status["name"])))
            })
        })
    }

    /// The fields that Spark prints. Airflow reads the pod name, the `spark-app-selector` label and
    /// the last "exit code", so those words are used for Spark's container alone.
    pub fn describe(&self) -> String {
        let (metadata, spec) = (&self.0["metadata"], &self.0["spec"]);
        let labels = metadata["labels"].as_object().into_iter().flatten();
        let labels: Vec<String> = labels
            .map(|(name, value)| format!("{name} -> {}", text(value)))
            .collect();
        let mut out = String::new();
        let mut line = |indent: &str, name: &str, value: &str| {
            let _ = write!(
                out,
                "\n{indent} {name}: {}",
                if value.is_empty() { "N/A" } else { value }
            );
        };
        line("\t", "pod name", text(&metadata["name"]));
        line("\t", "namespace", text(&metadata["namespace"]));
        line("\t", "labels", &labels.join(", "));
        line("\t", "node name", text(&spec["nodeName"]));
        line("\t", "phase", self.phase());
        for status in self.statuses() {
            let Some((state, details)) = status["state"]
                .as_object()
                .and_then(|state| state.iter().find(|(_, details)| details.is_object()))
            else {
                continue;
            };
            line("\t", "container name", text(&status["name"]));
            line("\t\t", "container state", state);
            if let Some(reason) = details["reason"].as_str() {
                line(
                    "\t\t",
                    if state == "waiting" {
                        "pending reason"
                    } else {
                        "termination reason"
                    },
                    reason,
                );
            }
            if let Some(code) = details["exitCode"].as_i64() {
                line(
                    "\t\t",
                    if self.is_spark(status) {
                        "exit code"
                    } else {
                        "ended with"
                    },
                    &code.to_string(),
                );
            }
        }
        out
    }
}

pub fn sentence(reason: &Value, message: &Value) -> Option<String> {
    let parts: Vec<&str> = [text(reason), text(message).trim()]
        .into_iter()
        .filter(|part| !part.is_empty())
        .collect();
    (!parts.is_empty()).then(|| parts.join(": "))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn exit_code(metadata: Value, mut status: Value, spark: Value, sidecar: Value) -> Option<u8> {
        let containers = json!([{"name": "main", "args": ["driver"], "volumeMounts": [{"name": "spark-conf-volume-driver"}]}, {"name": "mesh"}]);
        status["containerStatuses"] =
            json!([{"name": "main", "state": spark}, {"name": "mesh", "state": sidecar}]);
        DriverPod(
            &json!({"metadata": metadata, "spec": {"containers": containers}, "status": status}),
        )
        .end()
        .map(|end| end.exit_code)
    }

    fn ended(code: i32) -> Value {
        json!({"terminated": {"exitCode": code, "finishedAt": "2026-01-01T00:01:00Z"}})
    }

    #[test]
    fn sidecars_neither_hide_nor_falsify_the_result() {
        let (running, phase) = (json!({"running": {}}), |phase| json!({"phase": phase}));
        assert_eq!(
            exit_code(json!({}), phase("Running"), ended(52), running.clone()),
            Some(52)
        );
        assert_eq!(
            exit_code(json!({}), phase("Failed"), ended(0), ended(1)),
            Some(0)
        );
        assert_eq!(
            exit_code(json!({}), phase("Running"), running, ended(1)),
            None
        );
        assert_eq!(
            exit_code(json!({}), phase("Failed"), ended(256), ended(0)),
            Some(1)
        );
    }

    #[test]
    fn a_clean_exit_on_eviction_or_deletion_is_a_failure() {
        assert_eq!(
            exit_code(
                json!({}),
                json!({"phase": "Failed", "reason": "Evicted"}),
                ended(0),
                ended(0)
            ),
            Some(1)
        );
        let deleted = |at: &str, grace: u32| json!({"deletionTimestamp": at, "deletionGracePeriodSeconds": grace});
        let succeeded = json!({"phase": "Succeeded"});
        assert_eq!(
            exit_code(
                deleted("2026-01-01T00:01:20Z", 30),
                succeeded.clone(),
                ended(0),
                ended(0)
            ),
            Some(1)
        );
        assert_eq!(
            exit_code(
                deleted("2026-01-01T00:01:00Z", 0),
                succeeded,
                ended(0),
                ended(0)
            ),
            Some(0)
        );
    }
}
