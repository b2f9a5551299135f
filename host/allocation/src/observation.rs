//! The little that the ledger needs of a pod. The rest is skipped while it is parsed.

use std::collections::HashMap;

use firesteel_core::allocator::Phase;
use serde::Deserialize;

use crate::prototype::{Naming, TAG};

#[derive(Clone, Debug, Default)]
pub struct Observation {
    pub name: String,
    /// The resource version, by which older news is told from newer.
    pub version: u64,
    /// A workload's pod has none until its executor has asked the driver for one.
    pub id: Option<u64>,
    pub profile: u32,
    /// `Pending`, `Starting`, `Leaving` or `Ended`.
    pub phase: Phase,
    /// It has ended and is kept only for its log, so it holds nothing.
    pub is_archived: bool,
    pub failure: Option<Failure>,
    pub created_ms: u64,
    pub claim_set: Option<u64>,
    pub tag: String,
}

#[derive(Clone, Debug)]
pub struct Failure {
    /// The same whenever this failure is seen again.
    pub key: String,
    pub cause: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Pod {
    pub metadata: Metadata,
    spec: Spec,
    status: Status,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Metadata {
    name: String,
    pub uid: String,
    pub resource_version: String,
    /// Null in a bookmark.
    creation_timestamp: Option<String>,
    deletion_timestamp: Option<String>,
    pub labels: HashMap<String, String>,
    annotations: HashMap<String, String>,
    /// In a list that has more pages.
    pub r#continue: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Spec {
    volumes: Vec<Volume>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Volume {
    persistent_volume_claim: ClaimSource,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct ClaimSource {
    claim_name: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Status {
    phase: String,
    reason: String,
    container_statuses: Vec<ContainerStatus>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct ContainerStatus {
    name: String,
    restart_count: u32,
    state: State,
    last_state: State,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct State {
    running: Option<serde::de::IgnoredAny>,
    terminated: Option<Terminated>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Terminated {
    exit_code: i32,
    reason: String,
}

impl Status {
    fn is_terminal(&self) -> bool {
        matches!(self.phase.as_str(), "Succeeded" | "Failed")
    }
}

impl Pod {
    /// Any container counts, since Spark may be set to fail an executor with its sidecar.
    pub fn is_ending(&self) -> bool {
        self.metadata.deletion_timestamp.is_some()
            || self.status.is_terminal()
            || self
                .status
                .container_statuses
                .iter()
                .any(|container| container.state.terminated.is_some())
    }

    pub fn observe(self, naming: &Naming) -> Observation {
        let Self {
            mut metadata,
            spec,
            status,
        } = self;
        let spark = status
            .container_statuses
            .iter()
            .find(|container| container.name == naming.container);
        let is_terminal = status.is_terminal();
        let is_workload = !naming.is_own(&metadata.name);
        let phase = match spark.map(|spark| &spark.state) {
            _ if metadata.deletion_timestamp.is_some() => Phase::Leaving,
            _ if is_terminal => Phase::Ended,
            Some(State {
                terminated: Some(_),
                ..
            }) if !is_workload => Phase::Ended,
            Some(State {
                running: Some(_), ..
            }) => Phase::Starting,
            _ => Phase::Pending,
        };
        // A workload's container is restarted, and then its end moves to `lastState`.
        let end = spark.and_then(|spark| match (&spark.state, &spark.last_state.terminated) {
            (
                State {
                    terminated: Some(end),
                    ..
                },
                _,
            ) => Some((spark.restart_count, end)),
            (
                State {
                    running: Some(_), ..
                },
                Some(end),
            ) => Some((spark.restart_count.saturating_sub(1), end)),
            (_, last) => Some((spark.restart_count, last.as_ref()?)),
        });
        let failure = match end {
            Some((run, end)) => (end.exit_code != 0).then(|| {
                (
                    run,
                    format!("exited with {} ({})", end.exit_code, end.reason),
                )
            }),
            None => (status.phase == "Failed").then(|| (0, format!("failed ({})", status.reason))),
        };
        let label = |name: &str| metadata.labels.get(name).map_or("", String::as_str);
        Observation {
            version: metadata.resource_version.parse().unwrap_or(0),
            id: label("spark-exec-id").parse().ok(),
            profile: label("spark-exec-resourceprofile-id").parse().unwrap_or(0),
            phase,
            is_archived: is_terminal && label("spark-exec-inactive") == "true",
            failure: failure
                .filter(|_| phase != Phase::Leaving)
                .map(|(run, cause)| Failure {
                    key: format!("{}/{run}", metadata.uid),
                    cause: format!("{} {cause}", metadata.name),
                }),
            created_ms: metadata
                .creation_timestamp
                .and_then(|at| at.parse().ok())
                .map_or(0, |at: jiff::Timestamp| at.as_millisecond() as u64),
            claim_set: spec
                .volumes
                .iter()
                .find_map(|volume| naming.claim_set(&volume.persistent_volume_claim.claim_name)),
            tag: metadata.annotations.remove(TAG).unwrap_or_default(),
            name: metadata.name,
        }
    }
}
