//! Pod allocators: the extension point that decides which executors exist.
//!
//! The host builds the pods, picks ids, watches, retries and backs off.
//!
//! # Guarantees
//!
//! - [`Decision::delete`] never removes the pod of a registered executor whose container runs.
//! - [`NewPod::claim_set`] never gives a set of claims to two pods.
//!
//! # Caveats
//!
//! - Under [`Decision::scale`] a controller picks the pods that go, and asks nobody. An allocator
//!   must keep it from those that the snapshot shows as [`Phase::Starting`] or
//!   [`Phase::Registered`]. An executor that starts later than the snapshot can still be removed,
//!   and Spark then runs its tasks again.
//! - The host does not check the volumes in a [`NewPod::patch`].

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Result;

/// Turns the driver's wishes and the cluster's state into actions, which the host carries out.
///
/// One value serves one application. It is made again after a restart, so whatever it remembers
/// must be recoverable from the next [`Snapshot`].
pub trait PodAllocator: Send {
    /// Called whenever the snapshot changes, and at [`Decision::wake_at_ms`]. The next snapshot
    /// already shows the pods that this decision creates and deletes.
    fn decide(&mut self, snapshot: &Snapshot) -> Result<Decision>;
}

/// Everything that a decision may depend on.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct Snapshot {
    /// Milliseconds since the Unix epoch. Read no other clock: this one may be simulated.
    pub now_ms: u64,
    /// What the driver wants, by resource profile id. The default profile is 0.
    pub profiles: BTreeMap<u32, Profile>,
    /// The application's executor pods, with those that are requested but do not exist yet.
    pub pods: Vec<ObservedPod>,
    /// How many executors have registered with the driver. A workload's pod is labelled with its id
    /// a moment later, so this may exceed the number of registered pods.
    pub registered: usize,
    /// An executor's on-demand claims are made and reused as a set, which has that executor's id.
    /// These are the sets that outlived their pods.
    pub free_claim_sets: Vec<u64>,
}

impl Snapshot {
    /// The pods that count towards a profile's target.
    pub fn live_pods(&self, profile: u32) -> impl Iterator<Item = &ObservedPod> {
        self.pods
            .iter()
            .filter(move |pod| pod.profile == profile && pod.phase <= Phase::Registered)
    }
}

/// One kind of executor.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct Profile {
    /// How many the driver wants.
    pub target: u32,
    /// The pod of an executor that asks the driver for its id, as a workload's must.
    pub pod: Value,
    /// That pod's on-demand claims.
    pub claims: Vec<Value>,
}

/// An executor pod.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct ObservedPod {
    /// The pod's name.
    pub name: String,
    /// Its resource profile.
    pub profile: u32,
    /// How far it has come.
    pub phase: Phase,
    /// When it was requested.
    pub created_ms: u64,
    /// What [`NewPod::tag`] was.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub tag: String,
}

/// How far an executor has come, in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum Phase {
    /// The API server has not accepted the pod yet.
    Requested,
    /// It waits for a node, an image or a volume.
    Pending,
    /// Spark's container runs, and the driver has not heard from it.
    Starting,
    /// The driver may give it tasks, whatever the pod's status says.
    Registered,
    /// The driver has dropped it, or is finding out why it ended, or the pod is being deleted. It
    /// needs no action.
    Leaving,
    /// Spark's container has ended, and nobody has deleted the pod.
    Ended,
    /// A phase that is newer than this crate.
    #[default]
    #[serde(other)]
    Unknown,
}

/// What to do now.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct Decision {
    /// Pods to create.
    pub create: Vec<NewPod>,
    /// Pods to delete, by name. Those that are `Registered` or `Leaving` may be passed over.
    pub delete: Vec<String>,
    /// JSON merge patches for pods, by name. One that is refused for good only gets a warning.
    pub patch: BTreeMap<String, Value>,
    /// Whole StatefulSets or Deployments. Each is created if it is absent; otherwise only its
    /// `spec.replicas` is set. It shrinks only once the patches have landed and every registered
    /// executor's pod is known. A later wish replaces one that has not been sent.
    pub scale: Vec<Value>,
    /// When to decide again if nothing happens first.
    pub wake_at_ms: Option<u64>,
}

impl Decision {
    /// Asks for another decision no later than this.
    pub fn wake_at(&mut self, at_ms: u64) {
        self.wake_at_ms = Some(self.wake_at_ms.map_or(at_ms, |earlier| earlier.min(at_ms)));
    }
}

/// An executor pod to create, under an id that the host picks.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct NewPod {
    /// Its resource profile.
    pub profile: u32,
    /// One of [`Snapshot::free_claim_sets`], to mount in place of new claims. If a quota refuses
    /// the claims and the job allows their reuse, the host picks a set that has come free.
    pub claim_set: Option<u64>,
    /// A JSON merge patch for the pod that Spark would build, or null.
    pub patch: Value,
    /// A note of the allocator's own. It is kept on the pod, so it survives restarts.
    pub tag: String,
}

impl NewPod {
    /// The pod that Spark would build.
    pub fn of(profile: u32) -> Self {
        Self {
            profile,
            ..Self::default()
        }
    }
}
