//! A model of the API server and the nodes. It notes what must never happen.

use std::collections::{BTreeMap, BTreeSet};

use firesteel_core::allocator::{NewPod, Phase};
use firesteel_job::objects::{items, text};
use serde_json::Value;

use super::controller::{self, Pod};
use super::driver::Driver;
use super::scenario::Scenario;
use crate::ledger::{News, Outcome, Request};
use crate::observation::Observation;
use crate::prototype::Naming;

/// How long a container takes to stop.
const STOP_MS: u64 = 1000;
const BUSY_REMOVED: &str = "a busy executor was removed";
const DELETION_COST: &str = "controller.kubernetes.io/pod-deletion-cost";

/// What the agent had heard when it last scaled the workload.
#[derive(Default)]
pub struct Heard {
    /// The executors that had registered.
    pub executors: BTreeSet<u64>,
    /// The pods in which an executor was starting or running.
    pub pods: BTreeSet<String>,
}

pub struct Cluster<'a> {
    pub faults: BTreeSet<String>,
    pub races: u32,
    pub heard: Heard,
    /// Events for the watch.
    pub news: Vec<News>,
    pub claim_sets: BTreeSet<u64>,
    pub created: u32,
    scenario: &'a Scenario,
    naming: Naming,
    pods: BTreeMap<String, Pod>,
    workload: Option<Value>,
    version: u64,
}

impl<'a> Cluster<'a> {
    pub fn new(scenario: &'a Scenario, naming: Naming) -> Self {
        Self {
            faults: BTreeSet::new(),
            races: 0,
            heard: Heard::default(),
            news: Vec::new(),
            claim_sets: BTreeSet::new(),
            created: 0,
            scenario,
            naming,
            pods: BTreeMap::new(),
            workload: None,
            version: 1,
        }
    }

    pub fn len(&self) -> usize {
        self.pods.len()
    }

    /// How many pods are yet to register an executor.
    pub fn pending(&self, driver: &Driver<'_>) -> u32 {
        let is_pending = |pod: &&Pod| {
            let is_known = pod
                .seen
                .id
                .is_some_and(|id| driver.states.contains_key(&id));
            pod.seen.phase < Phase::Leaving && !is_known
        };
        self.pods.values().filter(is_pending).count() as u32
    }

    /// Whether there are as many pods as expected, and each runs an executor if there is room.
    pub fn is_at_rest(&self, expected: u32, driver: &Driver<'_>) -> bool {
        let possible = self.quota().min(expected as usize);
        self.pods.len() == possible
            && driver.executors() as usize == possible.min(self.scenario.room)
    }

    pub fn list(&self) -> News {
        let pods = self.pods.values().map(|pod| pod.seen.clone());
        News::Listed(pods.collect(), self.version)
    }

    pub fn serve(&mut self, request: &Request, now_ms: u64, driver: &mut Driver<'_>) -> Outcome {
        match request {
            Request::Create(id, wanted) => {
                return self.create(self.naming.pod_name(*id), Some(*id), wanted, now_ms);
            }
            Request::Delete(name) | Request::Patch(name, _) if !self.pods.contains_key(name) => {
                return Outcome::Abandoned;
            }
            Request::Delete(name) => {
                if self.busy_executor(name, driver).is_some() {
                    self.faults.insert(BUSY_REMOVED.to_owned());
                }
                self.delete(name, now_ms, driver);
            }
            Request::Patch(name, patch) => {
                let cost = text(&patch["metadata"]["annotations"][DELETION_COST]).parse();
                self.change(name, |pod| {
                    pod.deletion_cost = cost.unwrap_or(pod.deletion_cost)
                });
            }
            Request::Scale(workload) => self.workload = Some(workload.clone()),
        }
        Outcome::Done
    }

    /// Returns whether there was a pod to lose.
    pub fn lose(&mut self, pick: usize, now_ms: u64, driver: &mut Driver<'_>) -> bool {
        let index = pick % self.pods.len().max(1);
        let Some(name) = self.pods.keys().nth(index).cloned() else {
            return false;
        };
        self.delete(&name, now_ms, driver);
        true
    }

    pub fn advance(&mut self, now_ms: u64, driver: &mut Driver<'_>) {
        self.run_controller(now_ms, driver);
        let placed = self.pods.values().filter(|pod| pod.is_placed).count();
        let mut room = self.scenario.room.saturating_sub(placed);
        let mut due = Vec::new();
        for (name, pod) in &mut self.pods {
            let wants_node =
                !pod.is_placed && !pod.fits_nowhere && pod.seen.phase == Phase::Pending;
            let is_dismissed = pod.seen.id.is_some_and(|id| driver.has_dismissed(id));
            if wants_node && room > 0 {
                room -= 1;
                pod.is_placed = true;
                pod.next_ms = Some(now_ms + self.scenario.startup_ms / 2);
            } else if pod.next_ms.is_none() && pod.is_placed && is_dismissed {
                pod.next_ms = Some(now_ms + STOP_MS);
            } else if pod.next_ms.take_if(|at_ms| *at_ms <= now_ms).is_some() {
                due.push(name.clone());
            }
        }
        for name in due {
            self.move_on(&name, now_ms, driver);
        }
    }

    fn move_on(&mut self, name: &str, now_ms: u64, driver: &mut Driver<'_>) {
        let seen = &self.pods[name].seen;
        match seen.phase {
            Phase::Pending => {
                self.set_phase(name, Phase::Starting, now_ms + self.scenario.startup_ms / 2);
            }
            // A workload's container asks for an id, and for a new one each time it is restarted.
            Phase::Starting if !self.naming.is_own(name) => {
                let id = driver.give_id();
                driver.register(id, now_ms);
                self.change(name, |pod| pod.seen.id = Some(id));
            }
            Phase::Starting => {
                let is_let_in = seen.id.is_some_and(|id| driver.register(id, now_ms));
                if !is_let_in {
                    self.set_phase(name, Phase::Ended, now_ms + STOP_MS);
                }
            }
            // It has stopped after its deletion, or it has ended and Spark's driver deletes it.
            _ => self.remove(name),
        }
    }

    fn quota(&self) -> usize {
        self.scenario.quota.unwrap_or(usize::MAX)
    }

    fn create(&mut self, name: String, id: Option<u64>, wanted: &NewPod, now_ms: u64) -> Outcome {
        if let Some(pod) = self.pods.get(&name) {
            return Outcome::Created(pod.seen.clone());
        }
        if self.pods.len() >= self.quota() {
            return Outcome::Later("exceeded quota".to_owned());
        }
        let claim_set = self.claim_set(id, wanted);
        if let Some(set) = claim_set {
            self.claim_sets.insert(set);
            if self
                .pods
                .values()
                .any(|pod| pod.seen.claim_set == claim_set)
            {
                self.faults
                    .insert("a claim went to two executors".to_owned());
            }
        }
        let selector = &wanted.patch["spec"]["nodeSelector"];
        let mut unmet_terms = self.scenario.no_room_for.iter();
        let pod = Pod {
            seen: Observation {
                name: name.clone(),
                id,
                phase: Phase::Pending,
                created_ms: now_ms,
                claim_set,
                tag: wanted.tag.clone(),
                ..Observation::default()
            },
            fits_nowhere: unmet_terms.any(|(label, value)| selector[label] == *value),
            is_placed: false,
            next_ms: None,
            deletion_cost: 0,
        };
        self.created += 1;
        self.pods.insert(name.clone(), pod);
        self.change(&name, |_| {});
        Outcome::Created(self.pods[&name].seen.clone())
    }

    /// The claims that a new pod mounts.
    fn claim_set(&self, id: Option<u64>, wanted: &NewPod) -> Option<u64> {
        if self.naming.claims.is_empty() {
            return None;
        }
        let claim_set_of = |volume: &Value| {
            self.naming
                .claim_set(text(&volume["persistentVolumeClaim"]["claimName"]))
        };
        let patched_volumes = items(&wanted.patch["spec"]["volumes"]);
        let patched = patched_volumes.iter().find_map(claim_set_of);
        patched.or(wanted.claim_set).or(id)
    }

    /// Gives the pod a new resource version, and the watch an event.
    fn change(&mut self, name: &str, change: impl FnOnce(&mut Pod)) {
        let Some(pod) = self.pods.get_mut(name) else {
            return;
        };
        change(pod);
        self.version += 1;
        pod.seen.version = self.version;
        self.news.push(News::Changed(pod.seen.clone()));
    }

    fn set_phase(&mut self, name: &str, phase: Phase, until_ms: u64) {
        self.change(name, |pod| {
            pod.seen.phase = phase;
            pod.next_ms = Some(until_ms);
        });
    }

    fn busy_executor(&self, name: &str, driver: &Driver<'_>) -> Option<u64> {
        self.pods[name].seen.id.filter(|id| driver.is_busy(*id))
    }

    /// The pod stays until its container has stopped.
    fn delete(&mut self, name: &str, now_ms: u64, driver: &mut Driver<'_>) {
        self.change(name, |pod| {
            if let Some(id) = pod.seen.id {
                driver.drop_executor(id);
            }
            if pod.seen.phase != Phase::Leaving {
                let stop_ms = if pod.is_placed { STOP_MS } else { 0 };
                pod.seen.phase = Phase::Leaving;
                pod.next_ms = Some(now_ms + stop_ms);
            }
        });
    }

    fn remove(&mut self, name: &str) {
        if let Some(mut pod) = self.pods.remove(name) {
            self.version += 1;
            pod.seen.version = self.version;
            self.news.push(News::Gone(pod.seen));
        }
    }

    fn run_controller(&mut self, now_ms: u64, driver: &mut Driver<'_>) {
        let Some(workload) = &self.workload else {
            return;
        };
        let difference = controller::reconcile(workload, &self.pods, self.version);
        for name in difference.surplus {
            // A controller asks nobody, so an allocator answers only for what the agent had heard.
            match self.busy_executor(&name, driver) {
                Some(id)
                    if self.heard.executors.contains(&id) || self.heard.pods.contains(&name) =>
                {
                    self.faults.insert(BUSY_REMOVED.to_owned());
                }
                Some(_) => self.races += 1,
                None => {}
            }
            self.delete(&name, now_ms, driver);
        }
        for name in difference.missing {
            self.create(name, None, &NewPod::default(), now_ms);
        }
    }
}
