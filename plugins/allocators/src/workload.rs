//! What a StatefulSet and a Deployment of executors have in common.

use std::collections::BTreeMap;

use firesteel_core::allocator::{ObservedPod, Phase, Profile, Snapshot};
use firesteel_core::{Job, Value, json};

/// Whether the pod holds an executor. A controller does not ask the driver before it deletes, so
/// one that is starting counts too.
pub fn is_occupied(pod: &ObservedPod) -> bool {
    matches!(pod.phase, Phase::Starting | Phase::Registered)
}

/// Until every registered executor has been matched to its pod, any pod may be busy.
fn are_all_executors_matched(snapshot: &Snapshot) -> bool {
    let is_registered = |pod: &&ObservedPod| pod.phase == Phase::Registered;
    snapshot.pods.iter().filter(is_registered).count() >= snapshot.registered
}

pub struct Workloads {
    kind: &'static str,
    name_prefix: String,
    /// What was last asked for, by profile.
    replicas: BTreeMap<u32, u32>,
}

impl Workloads {
    pub fn new(kind: &'static str, letter: char, job: &Job) -> Self {
        Self {
            kind,
            name_prefix: format!("spark-{letter}-{}", job.app_id),
            replicas: BTreeMap::new(),
        }
    }

    /// Whether more than `replicas` were last asked for.
    pub fn has_more_than(&self, id: u32, replicas: u32) -> bool {
        self.replicas.get(&id).is_some_and(|last| *last > replicas)
    }

    /// The workload with `replicas`, or `None` if it has them or must not shrink yet.
    pub fn resized(&mut self, snapshot: &Snapshot, id: u32, replicas: u32) -> Option<Value> {
        let pods = snapshot.pods.iter().filter(|pod| pod.profile == id).count() as u32;
        let current = self.replicas.get(&id).copied();
        let shrinks = replicas < current.unwrap_or(pods);
        if current == Some(replicas) || (shrinks && !are_all_executors_matched(snapshot)) {
            return None;
        }
        self.replicas.insert(id, replicas);
        Some(self.object(id, &snapshot.profiles[&id], replicas))
    }

    fn object(&self, id: u32, profile: &Profile, replicas: u32) -> Value {
        let metadata = &profile.pod["metadata"];
        let mut spec = profile.pod["spec"].clone();
        spec["restartPolicy"] = json!("Always");
        // It is one pod's name, and not a legal one.
        if let Some(fields) = spec.as_object_mut() {
            fields.remove("hostname");
        }
        let selector = [
            "spark-app-selector",
            "spark-role",
            "spark-exec-resourceprofile-id",
        ];
        let selector: Value = selector
            .into_iter()
            .map(|label| (label, metadata["labels"][label].clone()))
            .collect();
        json!({
            "apiVersion": "apps/v1",
            "kind": self.kind,
            "metadata": {"name": format!("{}-{id}", self.name_prefix), "labels": selector},
            "spec": {
                "replicas": replicas,
                "selector": {"matchLabels": selector},
                "template": {
                    "metadata": {
                        "labels": metadata["labels"],
                        "annotations": metadata["annotations"],
                    },
                    "spec": spec,
                },
            },
        })
    }
}
