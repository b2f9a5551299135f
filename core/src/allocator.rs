//! Pod allocators: the extension point that decides which executors exist.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Result;

/// Turns the driver's wishes and the cluster's state into actions, which the host carries out.
///
/// One value serves one application. It is made again after a restart, so whatever it remembers
/// must be recoverable from the next [`Snapshot`].
pub trait PodAllocator: Send {
    /// Called whenever the snapshot changes, and at [`Decision::wake_at_ms`].
    fn decide(&mut self, snapshot: &Snapshot) -> Result<Decision>;
}

/// Everything that a decision may depend on.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct Snapshot {
    /// Milliseconds since the Unix epoch. Read no other clock: this one may be simulated.
    pub now_ms: u64,
    /// How many executors the driver wants, by resource profile id.
    pub targets: BTreeMap<u32, u32>,
    /// The application's executor pods, with those requested but not yet seen.
    pub pods: Vec<ObservedPod>,
    /// The application's on-demand volume claims.
    pub claims: Vec<ObservedClaim>,
    /// The executors that have registered with the driver.
    pub registered: BTreeSet<u64>,
}

/// An executor pod.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct ObservedPod {
    /// The executor's id.
    pub id: u64,
    /// Its resource profile.
    pub profile: u32,
    /// How far it has come.
    pub phase: Phase,
    /// When it was requested.
    pub created_ms: u64,
    /// The claims that it mounts.
    pub claims: Vec<String>,
}

/// How far an executor pod has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum Phase {
    /// Sent to the API server, and not yet seen there.
    Requested,
    /// Waiting for a node, an image or a volume.
    Pending,
    /// Spark's container runs.
    Running,
    /// Spark's container has ended, or the pod is being deleted.
    Ended,
    /// A phase that is newer than this crate.
    #[default]
    #[serde(other)]
    Unknown,
}

/// A volume claim.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct ObservedClaim {
    /// The claim's name.
    pub name: String,
    /// Its storage class.
    pub storage_class: String,
    /// Its size, as a Kubernetes quantity.
    pub size: String,
}

/// What to do now.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct Decision {
    /// The actions, which may be carried out in any order.
    pub actions: Vec<Action>,
    /// When to decide again if nothing happens first.
    pub wake_at_ms: Option<u64>,
}

/// One change to the cluster.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "camelCase")]
#[non_exhaustive]
pub enum Action {
    /// Creates an executor pod, under an id that the host picks.
    Create {
        /// Its resource profile.
        profile: u32,
        /// Existing claims to mount in place of new ones.
        reuse_claims: Vec<String>,
        /// A JSON merge patch for the built pod, or null.
        patch: Value,
    },
    /// Deletes an executor pod.
    Delete {
        /// The executor's id.
        id: u64,
    },
}
