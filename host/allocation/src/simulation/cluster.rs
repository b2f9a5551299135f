//! A model of the API server, the nodes and the workload controllers. It notes what must never happen.

use std::collections::{BTreeMap, BTreeSet};

use firesteel_core::allocator::{NewPod, Phase};
use firesteel_job::objects::text;
use serde_json::Value;

use super::Scenario;
use super::driver::Driver;
use crate::ledger::{News, Outcome, Request};
use crate::observation::Observation;
use crate::prototype::Naming;

const STOP_MS: u64 = 1000;

struct Pod {
    seen: Observation,
    fits_nowhere: bool,
    is_placed: bool,
    /// When it moves on: to running, to registering, or out of the cluster.
    next_ms: Option<u64>,
    deletion_cost: i32,
}

pub struct Cluster<'a> {
    pub faults: BTreeSet<String>,
    /// Each with whether the pod is gone.
    pub news: Vec<(bool, Observation)>,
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
        let (faults, news, claim_sets, pods) = Default::default();
        Self {
            faults,
            news,
            claim_sets,
            created: 0,
            scenario,
            naming,
            pods,
            workload: None,
            version: 1,
        }
    }

    pub fn len(&self) -> usize {
        self.pods.len()
    }

    pub fn pending(&self, driver: &Driver<'_>) -> u32 {
        let is_known = |pod: &Pod| {
            pod.seen
                .id
                .is_some_and(|id| driver.standings.contains_key(&id))
        };
        self.pods
            .values()
            .filter(|pod| pod.seen.phase < Phase::Leaving && !is_known(pod))
            .count() as u32
    }

    /// Whether there are as many pods as expected, and each runs an executor if there is room.
    pub fn is_at_rest(&self, expected: u32, driver: &Driver<'_>) -> bool {
        let possible = (expected as usize).min(self.scenario.quota.unwrap_or(usize::MAX));
        self.pods.len() == possible
            && driver.executors() as usize == possible.min(self.scenario.room)
    }

    pub fn list(&self) -> News {
        News::Listed(
            self.pods.values().map(|pod| pod.seen.clone()).collect(),
            self.version,
        )
    }

    pub fn serve(&mut self, request: &Request, now_ms: u64, driver: &mut Driver<'_>) -> Outcome {
        match request {
            Request::Create(id, wanted) => {
                return self.create(self.naming.pod_name(*id), Some(*id), wanted, now_ms);
            }
            Request::Delete(name) | Request::Patch(name, _) if !self.pods.contains_key(name) => {
                return Outcome::Abandoned;
            }
            Request::Delete(name) => self.remove_on_purpose(name, now_ms, driver),
            Request::Patch(name, patch) => self.change(name, |pod| {
                let cost =
                    &patch["metadata"]["annotations"]["controller.kubernetes.io/pod-deletion-cost"];
                pod.deletion_cost = text(cost).parse().unwrap_or(pod.deletion_cost);
            }),
            Request::Scale(workload) => self.workload = Some(workload.clone()),
        }
        Outcome::Done
    }

    /// Returns whether there was a pod to lose.
    pub fn lose(&mut self, pick: usize, now_ms: u64, driver: &mut Driver<'_>) -> bool {
        let name = self.pods.keys().nth(pick % self.pods.len().max(1)).cloned();
        name.inspect(|name| self.remove(name, now_ms, driver))
            .is_some()
    }

    pub fn advance(&mut self, now_ms: u64, driver: &mut Driver<'_>) {
        self.reconcile(now_ms, driver);
        let mut room = self
            .scenario
            .room
            .saturating_sub(self.pods.values().filter(|pod| pod.is_placed).count());
        let mut due = Vec::new();
        for (name, pod) in &mut self.pods {
            let is_unwanted = pod
                .seen
                .id
                .is_some_and(|id| driver.standings.contains_key(&id) && !driver.is_registered(id));
            if !pod.is_placed && !pod.fits_nowhere && room > 0 && pod.seen.phase == Phase::Pending {
                (pod.is_placed, pod.next_ms, room) =
                    (true, Some(now_ms + self.scenario.startup_ms / 2), room - 1);
            } else if pod.next_ms.is_none() && pod.is_placed && is_unwanted {
                pod.next_ms = Some(now_ms + STOP_MS);
            } else if pod.next_ms.take_if(|at_ms| *at_ms <= now_ms).is_some() {
                due.push((name.clone(), pod.seen.phase, pod.seen.id, is_unwanted));
            }
        }
        let later = Some(now_ms + self.scenario.startup_ms / 2);
        for (name, phase, id, is_unwanted) in due {
            match phase {
                Phase::Pending => self.change(&name, |pod| {
                    (pod.seen.phase, pod.next_ms) = (Phase::Starting, later)
                }),
                // A workload's container is restarted, and comes back as a new executor.
                Phase::Starting if !self.naming.is_own(&name) => {
                    let id = driver.give_id();
                    driver.register(id, now_ms);
                    self.change(&name, |pod| pod.seen.id = Some(id));
                }
                Phase::Starting
                    if !is_unwanted && id.is_some_and(|id| driver.register(id, now_ms)) => {}
                Phase::Starting => self.change(&name, |pod| {
                    (pod.seen.phase, pod.next_ms) = (Phase::Ended, Some(now_ms + STOP_MS))
                }),
                // Spark's driver deletes a pod that has ended.
                _ => {
                    self.version += 1;
                    self.news.extend(self.pods.remove(&name).map(|pod| {
                        (
                            true,
                            Observation {
                                version: self.version,
                                ..pod.seen
                            },
                        )
                    }));
                }
            }
        }
    }

    fn create(&mut self, name: String, id: Option<u64>, wanted: &NewPod, now_ms: u64) -> Outcome {
        if let Some(pod) = self.pods.get(&name) {
            return Outcome::Created(pod.seen.clone());
        }
        if self
            .scenario
            .quota
            .is_some_and(|quota| self.pods.len() >= quota)
        {
            return Outcome::Later("exceeded quota".to_owned());
        }
        let claim_set = wanted
            .claim_set
            .or(id)
            .filter(|_| !self.naming.claims.is_empty());
        if claim_set.is_some()
            && self
                .pods
                .values()
                .any(|pod| pod.seen.claim_set == claim_set)
        {
            self.faults
                .insert("a claim went to two executors".to_owned());
        }
        self.claim_sets.extend(claim_set);
        self.created += 1;
        let selector = &wanted.patch["spec"]["nodeSelector"];
        let fits_nowhere = self
            .scenario
            .no_room_for
            .iter()
            .any(|(label, value)| selector[label] == *value);
        let (phase, tag) = (Phase::Pending, wanted.tag.clone());
        let seen = Observation {
            name: name.clone(),
            id,
            phase,
            created_ms: now_ms,
            claim_set,
            tag,
            ..Observation::default()
        };
        self.pods.insert(
            name.clone(),
            Pod {
                seen,
                fits_nowhere,
                is_placed: false,
                next_ms: None,
                deletion_cost: 0,
            },
        );
        self.change(&name, |_| {});
        Outcome::Created(self.pods[&name].seen.clone())
    }

    fn change(&mut self, name: &str, change: impl FnOnce(&mut Pod)) {
        let Some(pod) = self.pods.get_mut(name) else {
            return;
        };
        change(pod);
        self.version += 1;
        pod.seen.version = self.version;
        self.news.push((false, pod.seen.clone()));
    }

    fn remove_on_purpose(&mut self, name: &str, now_ms: u64, driver: &mut Driver<'_>) {
        if self.pods[name].seen.id.is_some_and(|id| driver.is_busy(id)) {
            self.faults.insert("a busy executor was removed".to_owned());
        }
        self.remove(name, now_ms, driver);
    }

    fn remove(&mut self, name: &str, now_ms: u64, driver: &mut Driver<'_>) {
        self.change(name, |pod| {
            pod.seen
                .id
                .into_iter()
                .for_each(|id| driver.drop_executor(id));
            if pod.seen.phase != Phase::Leaving {
                (pod.seen.phase, pod.next_ms) = (
                    Phase::Leaving,
                    Some(now_ms + if pod.is_placed { STOP_MS } else { 0 }),
                );
            }
        });
    }

    fn reconcile(&mut self, now_ms: u64, driver: &mut Driver<'_>) {
        let Some(workload) = &self.workload else {
            return;
        };
        let (prefix, replicas) = (
            text(&workload["metadata"]["name"]),
            workload["spec"]["replicas"].as_u64().unwrap_or(0) as usize,
        );
        let mut live: Vec<&Pod> = self
            .pods
            .values()
            .filter(|pod| pod.seen.phase != Phase::Leaving)
            .collect();
        let (missing, surplus): (Vec<String>, Vec<String>) = if workload["kind"] == "StatefulSet" {
            let wanted: BTreeSet<String> = (0..replicas)
                .map(|ordinal| format!("{prefix}-{ordinal}"))
                .collect();
            let surplus = live
                .iter()
                .map(|pod| pod.seen.name.clone())
                .filter(|name| !wanted.contains(name))
                .collect();
            (
                wanted
                    .into_iter()
                    .filter(|name| !self.pods.contains_key(name))
                    .collect(),
                surplus,
            )
        } else {
            live.sort_by_key(|pod| {
                std::cmp::Reverse((pod.is_placed, pod.seen.phase, pod.deletion_cost))
            });
            let missing = (live.len()..replicas)
                .map(|index| format!("{prefix}-{}-{index}", self.version))
                .collect();
            (
                missing,
                live.iter()
                    .skip(replicas)
                    .map(|pod| pod.seen.name.clone())
                    .collect(),
            )
        };
        surplus
            .iter()
            .for_each(|name| self.remove_on_purpose(name, now_ms, driver));
        missing
            .into_iter()
            .for_each(|name| drop(self.create(name, None, &NewPod::default(), now_ms)));
    }
}
