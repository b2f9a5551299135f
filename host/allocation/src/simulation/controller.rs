//! Which pods the StatefulSet and ReplicaSet controllers create and delete.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use firesteel_core::allocator::Phase;
use firesteel_job::objects::text;
use serde_json::Value;

use crate::observation::Observation;

/// A pod in the simulated cluster.
pub struct Pod {
    /// What the API server says of it.
    pub seen: Observation,
    pub fits_nowhere: bool,
    /// It has a node.
    pub is_placed: bool,
    /// When it moves on: to running, to registering, or out of the cluster.
    pub next_ms: Option<u64>,
    pub deletion_cost: i32,
}

/// The names of pods to create and to delete.
pub struct Difference {
    pub missing: Vec<String>,
    pub surplus: Vec<String>,
}

/// `version` makes the names of a Deployment's new pods unique.
pub fn reconcile(workload: &Value, pods: &BTreeMap<String, Pod>, version: u64) -> Difference {
    let prefix = text(&workload["metadata"]["name"]);
    let replicas = workload["spec"]["replicas"].as_u64().unwrap_or(0) as usize;
    let is_live = |pod: &&Pod| pod.seen.phase != Phase::Leaving;
    let mut live: Vec<&Pod> = pods.values().filter(is_live).collect();
    let name = |pod: &&Pod| pod.seen.name.clone();

    if workload["kind"] == "StatefulSet" {
        let mut wanted: BTreeSet<String> = (0..replicas)
            .map(|ordinal| format!("{prefix}-{ordinal}"))
            .collect();
        live.retain(|pod| !wanted.contains(&pod.seen.name));
        wanted.retain(|name| !pods.contains_key(name));
        return Difference {
            missing: wanted.into_iter().collect(),
            surplus: live.iter().map(name).collect(),
        };
    }
    // A ReplicaSet keeps the pods that have come furthest, and of those the costliest.
    live.sort_by_key(|pod| Reverse((pod.is_placed, pod.seen.phase, pod.deletion_cost)));
    let new_name = |index| format!("{prefix}-{version}-{index}");
    Difference {
        missing: (live.len()..replicas).map(new_name).collect(),
        surplus: live.iter().skip(replicas).map(name).collect(),
    }
}
