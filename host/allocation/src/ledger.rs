//! What exists and what is on its way, from the API server's and the driver's news in any order.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use firesteel_core::allocator::{
    Decision, NewPod, ObservedPod, Phase, PodAllocator, Profile, Snapshot,
};
use firesteel_core::{Conf, Error, Result};
use serde_json::{Value, json};

use crate::failures::Failures;
use crate::lane::Lane;
use crate::messages::{Standing, ToDriver};
use crate::observation::Observation;
use crate::prototype::Naming;

const CONCURRENCY: &str = "spark.firesteel.allocator.concurrency";
const MOST_IDS: &str = "spark.kubernetes.allocation.maximum";
const HIGHEST_ID: &str = "highestId";
const REQUEST: &str = "request/";
const FAILURE: &str = "failure/";
/// Spark's own code for too many failed executors.
const TOO_MANY_FAILURES: u8 = 11;
/// While creations queue, a decision after each reply would only take processor time from them.
const BUSY_INTERVAL_MS: u64 = 50;

#[derive(Clone, Debug)]
pub enum Request {
    Create(u64, NewPod),
    Delete(String),
    Patch(String, Value),
    Scale(Value),
}

pub enum Outcome {
    Done,
    Created(Observation),
    /// The pod's name or claims cannot be had, so the allocator must ask afresh.
    Abandoned,
    /// Refused for now, or without a reply.
    Later(String),
    /// Refused for a reason that will not pass.
    Never(Error),
}

pub enum News {
    /// Every pod at a resource version.
    Listed(Vec<Observation>, u64),
    Changed(Observation),
    Gone(Observation),
}

/// A pod that the API server has not confirmed.
struct Unborn {
    wanted: NewPod,
    created_ms: u64,
    is_in_flight: bool,
    /// It may exist, whatever the replies said.
    was_sent: bool,
}

pub struct Ledger {
    allocator: Box<dyn PodAllocator>,
    naming: Naming,
    /// `pods` is filled in for each decision.
    snapshot: Snapshot,
    pods: BTreeMap<String, Observation>,
    unborn: BTreeMap<u64, Unborn>,
    /// Pods whose deletion is under way, or waits for the driver's word.
    condemned: HashSet<String>,
    standings: HashMap<u64, Standing>,
    /// Sets that outlive their pods. `None` if claims belong to the pods, or there are none.
    claim_sets: Option<BTreeSet<u64>>,
    failures: Failures,
    creations: Lane<u64>,
    changes: Lane<Request>,
    highest_id: u64,
    most_ids: u64,
    /// Everything up to this resource version is known. `None` until the first list.
    known_version: Option<u64>,
    is_stale: bool,
    /// News waits until then for its decision, if creations are queued.
    busy_until_ms: u64,
    wake_at_ms: Option<u64>,
    /// To be delivered before the requests of the same turn are sent.
    pub outbox: Vec<ToDriver>,
}

impl Ledger {
    pub fn new(
        allocator: Box<dyn PodAllocator>,
        conf: &Conf,
        naming: Naming,
        claim_sets: Option<BTreeSet<u64>>,
    ) -> Result<Self> {
        let width = conf.count(CONCURRENCY)?.unwrap_or(32) as usize;
        Ok(Self {
            allocator,
            naming,
            snapshot: Snapshot::default(),
            pods: BTreeMap::new(),
            unborn: BTreeMap::new(),
            condemned: HashSet::new(),
            standings: HashMap::new(),
            claim_sets,
            failures: Failures::new(conf)?,
            creations: Lane::new(width),
            changes: Lane::new(width),
            highest_id: 0,
            most_ids: conf.count(MOST_IDS)?.map_or(u64::MAX, u64::from),
            known_version: None,
            is_stale: false,
            busy_until_ms: 0,
            wake_at_ms: None,
            outbox: Vec::new(),
        })
    }

    /// Takes over from an earlier agent. Its open requests are sent again under the same names.
    pub fn recall(&mut self, memory: &BTreeMap<String, Value>, now_ms: u64) -> Result<()> {
        for (key, value) in memory {
            if key == HIGHEST_ID {
                self.highest_id = value.as_u64().unwrap_or(0);
            } else if let Some(failure) = key.strip_prefix(FAILURE) {
                self.failures
                    .times
                    .insert(failure.to_owned(), value.as_u64().unwrap_or(now_ms));
            } else if let Some(id) = key.strip_prefix(REQUEST).and_then(|id| id.parse().ok()) {
                let wanted = serde_json::from_value(value.clone())?;
                self.unborn.insert(
                    id,
                    Unborn {
                        wanted,
                        created_ms: now_ms,
                        is_in_flight: false,
                        was_sent: true,
                    },
                );
                self.creations.queue.push_back(id);
            }
        }
        Ok(())
    }

    pub fn add_profile(&mut self, id: u32, profile: Profile) {
        self.snapshot.profiles.insert(id, profile);
    }

    pub fn set_target(&mut self, profile: u32, target: u32) {
        self.snapshot.profiles.entry(profile).or_default().target = target;
        (self.is_stale, self.busy_until_ms) = (true, 0);
    }

    pub fn set_standing(&mut self, id: u64, standing: Standing) {
        self.is_stale = true;
        let was_registered = self.standings.insert(id, standing) == Some(Standing::Registered);
        self.snapshot.registered += usize::from(standing == Standing::Registered);
        self.snapshot.registered -= usize::from(was_registered);
        let name = self.name_of(id);
        match standing {
            Standing::Registered => {
                self.failures.executor_registered();
                self.condemned.remove(&name);
            }
            Standing::Dropped
                if !self.condemned.contains(&name) && !self.unborn.contains_key(&id) => {}
            // A creation in flight is deleted when it has landed.
            _ if self
                .unborn
                .get(&id)
                .is_some_and(|unborn| unborn.is_in_flight) => {}
            _ if self.pods.contains_key(&name) || self.unborn.contains_key(&id) => {
                self.delete(name)
            }
            _ => {}
        }
    }

    pub fn learn(&mut self, news: News, now_ms: u64) {
        self.is_stale = true;
        match news {
            News::Listed(pods, version) => {
                let listed: HashSet<&str> = pods.iter().map(|pod| pod.name.as_str()).collect();
                let gone = self
                    .pods
                    .values()
                    .filter(|pod| pod.version <= version && !listed.contains(pod.name.as_str()));
                gone.cloned()
                    .collect::<Vec<_>>()
                    .iter()
                    .for_each(|pod| self.forget(pod, now_ms));
                pods.into_iter().for_each(|pod| self.record(pod, now_ms));
                self.known_version = Some(version);
            }
            News::Changed(pod) | News::Gone(pod) if Some(pod.version) <= self.known_version => {}
            News::Changed(pod) => {
                self.known_version = Some(pod.version);
                self.record(pod, now_ms);
            }
            News::Gone(pod) => {
                self.known_version = Some(pod.version);
                self.forget(&pod, now_ms);
            }
        }
    }

    pub fn conclude(&mut self, request: Request, outcome: Outcome, now_ms: u64) {
        self.is_stale = true;
        let Request::Create(id, wanted) = request else {
            return self.conclude_change(request, outcome, now_ms);
        };
        self.unborn
            .entry(id)
            .and_modify(|unborn| unborn.is_in_flight = false);
        match outcome {
            Outcome::Later(cause) => {
                if self.creations.refused(now_ms) {
                    tracing::warn!("new executors must wait: {cause}");
                }
                match self.standings.get(&id) {
                    _ if !self.unborn.contains_key(&id) => {}
                    Some(Standing::Barred | Standing::Dropped) => {
                        self.delete(self.naming.pod_name(id))
                    }
                    _ => self.creations.queue.push_front(id),
                }
                return;
            }
            Outcome::Never(error) => self.fail(1, &error),
            // A reply that the watch has overtaken is old news, and the pod may be gone already.
            Outcome::Created(pod) if Some(pod.version) >= self.known_version => {
                self.record(pod, now_ms)
            }
            Outcome::Created(_) | Outcome::Done => {}
            Outcome::Abandoned => {
                if let Some(sets) = &mut self.claim_sets {
                    sets.remove(&wanted.claim_set.unwrap_or(id));
                }
            }
        }
        self.creations.accepted();
        self.settle(id);
    }

    fn conclude_change(&mut self, request: Request, outcome: Outcome, now_ms: u64) {
        if let Outcome::Later(cause) = outcome {
            if self.changes.refused(now_ms) {
                tracing::warn!("changes to executors must wait: {cause}");
            }
            return self.changes.queue.push_front(request);
        }
        self.changes.accepted();
        match (outcome, request) {
            (Outcome::Never(error), _) => self.fail(1, &error),
            (Outcome::Abandoned, Request::Delete(name)) if !self.pods.contains_key(&name) => {
                self.id_of(&name).into_iter().for_each(|id| self.settle(id));
            }
            _ => {}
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
            (self.is_stale, self.busy_until_ms) = (false, now_ms + BUSY_INTERVAL_MS);
            self.refresh_snapshot(now_ms);
            let decided = self
                .allocator
                .decide(&self.snapshot)
                .and_then(|decision| self.carry_out(decision, now_ms));
            if let Err(mut error) = decided {
                error.message = format!("the allocator: {}", error.message);
                self.fail(1, &error);
            }
        }
        let mut requests = Vec::new();
        self.creations
            .queue
            .retain(|id| self.unborn.contains_key(id) && !self.standings.contains_key(id));
        while let Some((id, unborn)) = self
            .creations
            .next(now_ms)
            .and_then(|id| Some((id, self.unborn.get_mut(&id)?)))
        {
            if !std::mem::replace(&mut unborn.was_sent, true) {
                self.outbox.push(ToDriver::Remember(
                    format!("{REQUEST}{id}"),
                    json!(unborn.wanted),
                ));
            }
            unborn.is_in_flight = true;
            if let Some(sets) = &mut self.claim_sets {
                sets.insert(unborn.wanted.claim_set.unwrap_or(id));
            }
            requests.push(Request::Create(id, unborn.wanted.clone()));
        }
        // A workload is resized only once the patches that steer it have landed.
        while self.changes.is_quiet()
            || !matches!(self.changes.queue.front(), Some(Request::Scale(_)))
        {
            let Some(request) = self.changes.next(now_ms) else {
                break;
            };
            requests.push(request);
        }
        requests
    }

    /// When `turn` is due if no news comes first, given when it last ran.
    pub fn wake_at_ms(&self, now_ms: u64) -> Option<u64> {
        let decision = self.decision_due_ms(now_ms).filter(|_| self.can_decide());
        [
            decision,
            self.creations.wake_at_ms(now_ms),
            self.changes.wake_at_ms(now_ms),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    fn can_decide(&self) -> bool {
        self.known_version.is_some() && !self.snapshot.profiles.is_empty()
    }

    fn decision_due_ms(&self, now_ms: u64) -> Option<u64> {
        let on_news = if self.creations.queue.is_empty() {
            now_ms
        } else {
            now_ms.max(self.busy_until_ms)
        };
        self.is_stale
            .then_some(on_news)
            .into_iter()
            .chain(self.wake_at_ms)
            .min()
    }

    fn id_of(&self, name: &str) -> Option<u64> {
        self.pods.get(name).map_or_else(
            || name.strip_prefix(&self.naming.pod)?.parse().ok(),
            |pod| pod.id,
        )
    }

    fn name_of(&self, id: u64) -> String {
        let of_workload = self
            .condemned
            .iter()
            .find(|name| !self.naming.is_own(name) && self.id_of(name) == Some(id));
        of_workload
            .cloned()
            .unwrap_or_else(|| self.naming.pod_name(id))
    }

    fn standing(&self, id: Option<u64>) -> Option<Standing> {
        self.standings.get(&id?).copied()
    }

    fn record(&mut self, mut pod: Observation, now_ms: u64) {
        let known = self.pods.get(&pod.name);
        if known.is_some_and(|known| known.version >= pod.version) {
            return;
        }
        let replaced = known
            .and_then(|known| known.id)
            .filter(|old| pod.id != Some(*old));
        // The server's clock is another's, and counts whole seconds.
        let requested_ms = pod
            .id
            .and_then(|id| self.unborn.get(&id))
            .map(|unborn| unborn.created_ms);
        pod.created_ms = requested_ms
            .or(known.map(|known| known.created_ms))
            .unwrap_or(pod.created_ms.min(now_ms));
        let is_new = known.is_none();
        if self.standing(replaced) == Some(Standing::Registered) {
            self.outbox.extend(replaced.map(ToDriver::Lost));
        }
        self.count_failure(&pod, now_ms);
        if pod.is_archived {
            return self.forget(&pod, now_ms);
        }
        let (name, id) = (
            pod.name.clone(),
            pod.id.filter(|_| self.naming.is_own(&pod.name)),
        );
        let must_go = is_new
            && pod.phase != Phase::Leaving
            && self.standing(pod.id) == Some(Standing::Barred);
        self.pods.insert(name.clone(), pod);
        if let Some(id) = id {
            self.highest_id = self.highest_id.max(id);
            self.settle(id);
        }
        if must_go {
            self.delete(name);
        }
    }

    fn count_failure(&mut self, pod: &Observation, now_ms: u64) {
        let Some(failure) = pod
            .failure
            .as_ref()
            .filter(|failure| !self.failures.times.contains_key(&failure.key))
        else {
            return;
        };
        let standing = self.standing(pod.id);
        if standing == Some(Standing::Barred) {
            return;
        }
        tracing::warn!("the executor pod {}", failure.cause);
        let pause_ms = self
            .failures
            .count(&failure.key, standing.is_some(), now_ms);
        self.creations.pause_until(now_ms + pause_ms);
        self.outbox.push(ToDriver::Remember(
            format!("{FAILURE}{}", failure.key),
            json!(now_ms),
        ));
        if let Err(error) = self.failures.check(&failure.cause, now_ms) {
            self.fail(TOO_MANY_FAILURES, &error);
        }
    }

    fn forget(&mut self, pod: &Observation, now_ms: u64) {
        // A workload may have a newer pod of the same name.
        if self
            .pods
            .get(&pod.name)
            .is_none_or(|known| known.version <= pod.version)
        {
            self.pods.remove(&pod.name);
            self.condemned.remove(&pod.name);
            pod.id.into_iter().for_each(|id| self.settle(id));
            self.creations.hurry(now_ms);
        }
    }

    /// Closes a request, whichever way it ended.
    fn settle(&mut self, id: u64) {
        let name = self.naming.pod_name(id);
        if !self.pods.contains_key(&name) {
            self.condemned.remove(&name);
        }
        if self
            .unborn
            .remove(&id)
            .is_some_and(|unborn| unborn.was_sent)
        {
            self.outbox
                .push(ToDriver::Remember(format!("{REQUEST}{id}"), Value::Null));
        }
    }

    fn delete(&mut self, name: String) {
        self.condemned.insert(name.clone());
        self.changes.queue.push_back(Request::Delete(name));
    }

    fn fail(&mut self, exit_code: u8, error: &Error) {
        self.outbox
            .push(ToDriver::Fail(exit_code, error.to_string()));
    }

    fn refresh_snapshot(&mut self, now_ms: u64) {
        let observed = |name: String, id, phase, profile, created_ms, tag: &str| {
            let mut pod = ObservedPod::default();
            pod.phase = match self.standing(id) {
                _ if self.condemned.contains(&name) => Phase::Leaving,
                _ if phase >= Phase::Leaving => phase,
                Some(Standing::Registered) => Phase::Registered,
                Some(_) => Phase::Leaving,
                None => phase,
            };
            (pod.name, pod.profile, pod.created_ms, pod.tag) =
                (name, profile, created_ms, tag.to_owned());
            pod
        };
        let existing = self.pods.values().map(|pod| {
            observed(
                pod.name.clone(),
                pod.id,
                pod.phase,
                pod.profile,
                pod.created_ms,
                &pod.tag,
            )
        });
        let requested = self.unborn.iter().map(
            |(
                &id,
                Unborn {
                    wanted, created_ms, ..
                },
            )| {
                observed(
                    self.naming.pod_name(id),
                    Some(id),
                    Phase::Requested,
                    wanted.profile,
                    *created_ms,
                    &wanted.tag,
                )
            },
        );
        self.snapshot.pods = existing.chain(requested).collect();
        self.snapshot.now_ms = now_ms;
        if let Some(sets) = &self.claim_sets {
            let requested = self
                .unborn
                .iter()
                .map(|(id, unborn)| unborn.wanted.claim_set.unwrap_or(*id));
            let held: HashSet<u64> = self
                .pods
                .values()
                .filter_map(|pod| pod.claim_set)
                .chain(requested)
                .collect();
            self.snapshot.free_claim_sets = sets
                .iter()
                .copied()
                .filter(|set| !held.contains(set))
                .collect();
        }
    }

    fn carry_out(&mut self, decision: Decision, now_ms: u64) -> Result<()> {
        let bug = |what: String| {
            Error::new(what).fix("this is a bug in the plugin; report it to its authors")
        };
        self.wake_at_ms = decision.wake_at_ms.map(|at_ms| at_ms.max(now_ms + 1));
        if !decision.create.is_empty() {
            tracing::info!("Requesting {} executors", decision.create.len());
            self.outbox.push(ToDriver::Remember(
                HIGHEST_ID.to_owned(),
                json!(self.highest_id + decision.create.len() as u64),
            ));
        }
        let mut free_sets: HashSet<u64> = self.snapshot.free_claim_sets.iter().copied().collect();
        for wanted in decision.create {
            if !self.snapshot.profiles.contains_key(&wanted.profile) {
                return Err(bug(format!(
                    "asked for the unknown resource profile {}",
                    wanted.profile
                )));
            }
            if let Some(set) = wanted.claim_set.filter(|set| !free_sets.remove(set)) {
                return Err(bug(format!(
                    "asked for the claim set {set}, which is not free"
                )));
            }
            self.highest_id += 1;
            if self.highest_id >= self.most_ids {
                return Err(Error::at(MOST_IDS, "has been reached")
                    .fix("raise it, or find out why executors are lost"));
            }
            self.unborn.insert(
                self.highest_id,
                Unborn {
                    wanted,
                    created_ms: now_ms,
                    is_in_flight: false,
                    was_sent: false,
                },
            );
            self.creations.queue.push_back(self.highest_id);
            self.is_stale = true;
        }
        decision
            .delete
            .into_iter()
            .for_each(|name| self.condemn(name));
        let patches = decision
            .patch
            .into_iter()
            .filter(|(name, _)| self.pods.contains_key(name));
        self.changes
            .queue
            .extend(patches.map(|(name, patch)| Request::Patch(name, patch)));
        for workload in decision.scale {
            let is_workload = workload["apiVersion"] == "apps/v1"
                && ["StatefulSet", "Deployment"]
                    .iter()
                    .any(|kind| workload["kind"] == *kind);
            if !(is_workload
                && workload["metadata"]["name"].is_string()
                && workload["spec"]["replicas"].is_u64())
            {
                return Err(bug(
                    "asked to scale what is no StatefulSet or Deployment with a name and replicas"
                        .to_owned(),
                ));
            }
            self.changes.queue.push_back(Request::Scale(workload));
        }
        Ok(())
    }

    /// An executor may register at any moment, so only the driver can say that its pod may go.
    fn condemn(&mut self, name: String) {
        let (id, phase) = (self.id_of(&name), self.pods.get(&name).map(|pod| pod.phase));
        let unborn = id.and_then(|id| self.unborn.get(&id));
        match (id, self.standing(id)) {
            _ if self.condemned.contains(&name)
                || phase == Some(Phase::Leaving)
                || (phase.is_none() && unborn.is_none()) =>
            {
                return;
            }
            (Some(id), _) if unborn.is_some_and(|unborn| !unborn.was_sent) => self.settle(id),
            _ if phase == Some(Phase::Ended) => self.delete(name),
            (_, Some(Standing::Registered)) => return,
            (Some(id), None) => {
                self.condemned.insert(name);
                self.outbox.push(ToDriver::Bar(id));
            }
            _ => self.delete(name),
        }
        self.is_stale = true;
    }
}
