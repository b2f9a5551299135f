//! Which executor pods exist and which are on their way, from news that comes in any order.
//!
//! It comes from the API server's watch ([`news`]), from its replies, and from the driver. At each
//! turn the allocator sees the result and decides ([`decisions`]), and requests go out
//! ([`creations`], [`changes`]).
//!
//! # A pod's states
//!
//! | State | Event | Next state |
//! |---|---|---|
//! | none | The allocator asks for a pod | queued |
//! | none | The watch shows a pod, such as a workload's | existing |
//! | existing | It is an [`early`] executor's, and is not admitted | deleting |
//! | queued | Its turn comes, and the driver is told to remember the request | in flight |
//! | queued | The allocator deletes it, and it was never sent | none |
//! | in flight | The reply or the watch shows the pod | existing |
//! | in flight | It is refused for now, or there is no reply | queued |
//! | in flight | Its name or its claims are another's | none |
//! | in flight | It is refused for good, and its profile has other pods | queued |
//! | in flight | It is refused for good, and its profile has none | none, and the driver is ended |
//! | sent before, in flight or existing | The allocator deletes it | asking the driver |
//! | existing | The allocator deletes it, and its executor has ended or been dropped | deleting |
//! | existing | The allocator deletes it, and its executor is registered | existing |
//! | existing | The allocator deletes it, and Spark has yet to settle why it crashed | existing |
//! | asking the driver | The executor has registered meanwhile | as before |
//! | asking the driver | The driver has barred it, and no creation is in flight | deleting |
//! | deleting | It is refused, even for good | deleting, after a pause |
//! | deleting | The API server has no such pod, and the watch never showed one | none |
//! | any | The watch shows that it is gone, or a list lacks it | none |
//!
//! Queued and in-flight pods are in [`Ledger::requested`], and existing ones in [`Ledger::pods`].
//! While the driver is asked, and while it is being deleted, a pod is in [`Ledger::unwanted`] too.
//! To *bar* an executor is to have the driver refuse its registration from then on.

mod changes;
mod creations;
mod decisions;
mod early;
mod failures;
mod news;
mod queue;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};

use firesteel_core::allocator::{NewPod, PodAllocator, Profile, Snapshot};
use firesteel_core::{Conf, Error, Result, keys};
use serde_json::Value;

use self::changes::Workload;
use self::early::{ADMITTED, Early};
use self::failures::Failures;
use self::queue::Queue;
use crate::messages::{ExecutorState, ToDriver};
use crate::observation::Observation;
use crate::prototype::Naming;

pub use self::news::News;

// The keys under which the driver remembers things for the next agent.
const HIGHEST_ID: &str = "highestId";
const REQUEST_PREFIX: &str = "request/";
const FAILURE_PREFIX: &str = "failure/";
const REPLICAS_PREFIX: &str = "replicas/";

/// While creations queue, a decision after each reply would only take processor time from them.
const BUSY_INTERVAL_MS: u64 = 50;

#[derive(Clone, Debug)]
pub enum Request {
    Create(u64, NewPod),
    Delete(String),
    Patch(String, Value),
    Scale(Value),
}

/// What came of a request.
pub enum Outcome {
    Done,
    Created(Observation),
    /// The pod's name or claims cannot be had, so the allocator must ask afresh. For a deletion or
    /// a patch, there is no such pod.
    Abandoned,
    /// Refused for now, or without a reply.
    Later(String),
    /// Refused for a reason that will not pass.
    Never(Error),
}

/// A pod that the API server has not confirmed.
struct RequestedPod {
    wanted: NewPod,
    created_ms: u64,
    is_in_flight: bool,
    /// It may exist, whatever the replies said.
    was_sent: bool,
    /// A quota has refused its claims, so it takes a free set if there is one.
    lacks_claims: bool,
}

impl RequestedPod {
    fn new(wanted: NewPod, now_ms: u64) -> Self {
        Self {
            wanted,
            created_ms: now_ms,
            is_in_flight: false,
            was_sent: false,
            lacks_claims: false,
        }
    }
}

pub struct Ledger {
    allocator: Box<dyn PodAllocator>,
    naming: Naming,
    /// `pods` is filled in for each decision.
    snapshot: Snapshot,
    /// The pods that exist, by name.
    pods: BTreeMap<String, Observation>,
    /// By executor id.
    requested: BTreeMap<u64, RequestedPod>,
    /// Pods whose deletion is under way, or waits for the driver's answer.
    unwanted: HashSet<String>,
    /// The pods that wait for that answer, by executor id.
    asked: HashMap<u64, String>,
    /// What the driver has said of each executor.
    executors: HashMap<u64, ExecutorState>,
    /// Sets that outlive their pods. `None` if claims belong to the pods, or there are none.
    claim_sets: Option<BTreeSet<u64>>,
    reuses_claims: bool,
    early: Early,
    failures: Failures,
    /// The reasons for which creations have waited, and when each is next told.
    told: HashMap<String, u64>,
    /// Executor ids, by resource profile.
    creations: BTreeMap<u32, Queue<u64>>,
    // These three hold the names of pods and workloads.
    deletions: Queue<String>,
    patches: Queue<String>,
    scalings: Queue<String>,
    /// The patches that have not landed, by pod.
    open_patches: HashMap<String, VecDeque<Value>>,
    workloads: HashMap<String, Workload>,
    concurrency: usize,
    random: fastrand::Rng,
    highest_id: u64,
    id_limit: u64,
    /// Everything up to this resource version is known. `None` until the first list.
    known_version: Option<u64>,
    /// Something has changed since the last decision.
    has_news: bool,
    /// News waits until then for its decision, if creations are queued.
    busy_until_ms: u64,
    /// When the allocator wants to decide again.
    wake_at_ms: Option<u64>,
    /// To be delivered before the requests of the same turn are sent.
    pub outbox: Vec<ToDriver>,
    /// The executor ids of pods that have gone. A creation that is still in flight for one has lost
    /// its reply, and must be ended before it makes the pod a second time.
    pub departed: Vec<u64>,
}

impl Ledger {
    /// `seed` fixes the jitter of the pauses.
    pub fn new(
        allocator: Box<dyn PodAllocator>,
        conf: &Conf,
        naming: Naming,
        claim_sets: Option<BTreeSet<u64>>,
        seed: u64,
    ) -> Result<Self> {
        let mut random = fastrand::Rng::with_seed(seed);
        let concurrency = conf.count(keys::ALLOCATOR_CONCURRENCY)?;
        let concurrency = concurrency.unwrap_or(keys::DEFAULT_ALLOCATOR_CONCURRENCY) as usize;
        let id_limit = conf.count(keys::ALLOCATION_MAXIMUM)?;
        Ok(Self {
            allocator,
            naming,
            snapshot: Snapshot::default(),
            pods: BTreeMap::new(),
            requested: BTreeMap::new(),
            unwanted: HashSet::new(),
            asked: HashMap::new(),
            executors: HashMap::new(),
            claim_sets,
            reuses_claims: conf.flag(keys::REUSE_CLAIMS)? != Some(false),
            early: Early::default(),
            failures: Failures::new(conf)?,
            told: HashMap::new(),
            creations: BTreeMap::new(),
            deletions: Queue::new(concurrency, random.fork()),
            patches: Queue::new(concurrency, random.fork()),
            scalings: Queue::new(concurrency, random.fork()),
            open_patches: HashMap::new(),
            workloads: HashMap::new(),
            concurrency,
            random,
            highest_id: 0,
            id_limit: id_limit.map_or(u64::MAX, u64::from),
            known_version: None,
            has_news: false,
            busy_until_ms: 0,
            wake_at_ms: None,
            outbox: Vec::new(),
            departed: Vec::new(),
        })
    }

    /// Takes over from an earlier agent. Its open requests are sent again under the same names.
    pub fn recall(&mut self, memory: &BTreeMap<String, Value>, now_ms: u64) -> Result<()> {
        for (key, value) in memory {
            if key == HIGHEST_ID {
                self.highest_id = value.as_u64().unwrap_or(0);
            } else if key == ADMITTED {
                self.recall_admitted(serde_json::from_value(value.clone())?);
            } else if let Some(failure) = key.strip_prefix(FAILURE_PREFIX) {
                self.failures
                    .recall(failure, value.as_u64().unwrap_or(now_ms));
            } else if let Some(name) = key.strip_prefix(REPLICAS_PREFIX) {
                let workload = self.workloads.entry(name.to_owned()).or_default();
                workload.most_replicas = value.as_u64().unwrap_or(0);
            } else if let Some(id) = key.strip_prefix(REQUEST_PREFIX)
                && let Ok(id) = id.parse()
            {
                let mut pod = RequestedPod::new(serde_json::from_value(value.clone())?, now_ms);
                pod.was_sent = true;
                self.queue_creation(id, pod);
            }
        }
        Ok(())
    }

    /// What the allocator was last shown.
    pub fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    /// Whether the driver wants more executors than have registered.
    pub fn lacks_executors(&self) -> bool {
        let targets = self
            .snapshot
            .profiles
            .values()
            .map(|profile| profile.target as usize);
        self.snapshot.registered < targets.sum()
    }

    pub fn add_profile(&mut self, id: u32, profile: Profile) {
        self.snapshot.profiles.insert(id, profile);
    }

    pub fn set_target(&mut self, profile: u32, target: u32) {
        self.snapshot.profiles.entry(profile).or_default().target = target;
        self.has_news = true;
        self.busy_until_ms = 0;
    }

    pub fn set_executor_state(&mut self, id: u64, state: ExecutorState) {
        self.has_news = true;
        if self.executors.insert(id, state) == Some(ExecutorState::Registered) {
            self.snapshot.registered -= 1;
        }
        // A workload's pod is not named after its id.
        let name = self
            .asked
            .remove(&id)
            .unwrap_or_else(|| self.naming.pod_name(id));
        if state == ExecutorState::Registered {
            self.snapshot.registered += 1;
            self.failures.executor_registered();
            self.unwanted.remove(&name);
            return;
        }
        let must_go = match self.requested.get(&id) {
            // A creation in flight is deleted when it has landed.
            Some(requested) => !requested.is_in_flight,
            // Spark deletes the pod of an executor that it dropped of its own accord.
            None if state == ExecutorState::Dropped && !self.unwanted.contains(&name) => false,
            None => self.pods.contains_key(&name),
        };
        if must_go {
            self.delete(name);
        }
    }

    pub fn conclude(&mut self, request: Request, outcome: Outcome, now_ms: u64) {
        self.has_news = true;
        match request {
            Request::Create(id, wanted) => self.conclude_creation(id, &wanted, outcome, now_ms),
            Request::Delete(name) => self.conclude_deletion(name, outcome, now_ms),
            Request::Patch(name, _) => self.conclude_patch(name, outcome, now_ms),
            Request::Scale(workload) => self.conclude_scaling(&workload, outcome, now_ms),
        }
    }

    /// Asks the allocator if anything has changed, and returns the requests to send now.
    pub fn turn(&mut self, now_ms: u64) -> Vec<Request> {
        if !self.can_decide() {
            return Vec::new();
        }
        if self
            .decision_due_ms(now_ms)
            .is_some_and(|at_ms| at_ms <= now_ms)
        {
            self.has_news = false;
            self.busy_until_ms = now_ms + BUSY_INTERVAL_MS;
            self.decide(now_ms);
        }
        let mut requests = self.start_creations(now_ms);
        requests.extend(self.start_changes(now_ms));
        requests
    }

    /// When `turn` is due if no news comes first, given when it last ran.
    pub fn wake_at_ms(&self, now_ms: u64) -> Option<u64> {
        let mut times = vec![
            self.decision_due_ms(now_ms).filter(|_| self.can_decide()),
            self.deletions.wake_at_ms(now_ms),
            self.patches.wake_at_ms(now_ms),
            self.scalings.wake_at_ms(now_ms),
        ];
        times.extend(
            self.creations
                .values()
                .map(|queue| queue.wake_at_ms(now_ms)),
        );
        times.into_iter().flatten().min()
    }

    fn can_decide(&self) -> bool {
        self.known_version.is_some() && !self.snapshot.profiles.is_empty()
    }

    fn decision_due_ms(&self, now_ms: u64) -> Option<u64> {
        let for_news = if self.creations.values().any(Queue::has_waiting) {
            now_ms.max(self.busy_until_ms)
        } else {
            now_ms
        };
        let times = [self.has_news.then_some(for_news), self.wake_at_ms];
        times.into_iter().flatten().min()
    }

    fn id_of(&self, name: &str) -> Option<u64> {
        match self.pods.get(name) {
            Some(pod) => pod.id,
            None => name.strip_prefix(&self.naming.pod)?.parse().ok(),
        }
    }

    fn state_of(&self, id: Option<u64>) -> Option<ExecutorState> {
        self.executors.get(&id?).copied()
    }

    /// Forgets the request for a pod, whichever way it ended.
    fn close_request(&mut self, id: u64) {
        let name = self.naming.pod_name(id);
        if !self.pods.contains_key(&name) {
            self.unwanted.remove(&name);
        }
        if self.requested.remove(&id).is_some_and(|pod| pod.was_sent) {
            self.remember(format!("{REQUEST_PREFIX}{id}"), Value::Null);
        }
    }

    fn remember(&mut self, key: String, value: Value) {
        self.outbox.push(ToDriver::Remember(key, value));
    }

    fn end_driver(&mut self, exit_code: u8, error: &Error) {
        self.outbox
            .push(ToDriver::Fail(exit_code, error.to_string()));
    }
}

/// A pod that reuses no set of claims gets a new one, under its own id.
fn claim_set_of(id: u64, wanted: &NewPod) -> u64 {
    wanted.claim_set.unwrap_or(id)
}
