//! What the ledger makes of the watch. Events may be late or repeated, so versions decide.

use std::collections::HashSet;

use firesteel_core::allocator::Phase;
use serde_json::json;

use super::{FAILURE_PREFIX, Ledger};
use crate::messages::{ExecutorState, ToDriver};
use crate::observation::Observation;

/// Spark's own exit code for too many failed executors.
const TOO_MANY_FAILURES: u8 = 11;

#[derive(Clone)]
pub enum News {
    /// Every pod at a resource version.
    Listed(Vec<Observation>, u64),
    Changed(Observation),
    Gone(Observation),
}

impl Ledger {
    pub fn learn(&mut self, news: News, now_ms: u64) {
        self.has_news = true;
        match news {
            News::Listed(pods, version) => self.learn_list(pods, version, now_ms),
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

    fn learn_list(&mut self, pods: Vec<Observation>, version: u64, now_ms: u64) {
        let listed: HashSet<&str> = pods.iter().map(|pod| pod.name.as_str()).collect();
        // A pod that is newer than the list is known from the reply to its creation.
        let is_gone =
            |pod: &&Observation| pod.version <= version && !listed.contains(pod.name.as_str());
        let gone: Vec<Observation> = self.pods.values().filter(is_gone).cloned().collect();
        for pod in &gone {
            self.forget(pod, now_ms);
        }
        for pod in pods {
            self.record(pod, now_ms);
        }
        self.known_version = Some(version);
    }

    pub(super) fn record(&mut self, mut pod: Observation, now_ms: u64) {
        let known = self.pods.get(&pod.name);
        if known.is_some_and(|known| known.version >= pod.version) {
            return;
        }
        let is_new = known.is_none();
        // A workload's container restarts under a new id.
        if let Some(old_id) = known.and_then(|known| known.id)
            && pod.id != Some(old_id)
            && self.state_of(Some(old_id)) == Some(ExecutorState::Registered)
        {
            self.outbox.push(ToDriver::Lost(old_id));
        }
        pod.ended_ms = match known {
            Some(known) if known.phase == Phase::Ended => known.ended_ms,
            _ => now_ms,
        };
        pod.created_ms = self.creation_time(&pod, now_ms);
        // An earlier context of this driver may have left pods, and their ids must not be repeated.
        self.highest_id = self.highest_id.max(pod.id.unwrap_or(0));
        self.count_failure(&pod, now_ms);
        if pod.is_archived {
            return self.forget(&pod, now_ms);
        }

        let name = pod.name.clone();
        let id = pod.id;
        let is_barred = self.state_of(id) == Some(ExecutorState::Barred);
        let must_go = is_new && is_barred && pod.phase != Phase::Leaving;
        self.pods.insert(name.clone(), pod);
        if let Some(id) = id
            && self.naming.is_own(&name)
        {
            self.close_request(id);
        }
        if must_go {
            self.delete(name);
        }
    }

    /// Our own clock is preferred, since the API server's may differ and counts whole seconds.
    fn creation_time(&self, pod: &Observation, now_ms: u64) -> u64 {
        if let Some(requested) = pod.id.and_then(|id| self.requested.get(&id)) {
            return requested.created_ms;
        }
        match self.pods.get(&pod.name) {
            Some(known) => known.created_ms,
            None => pod.created_ms.min(now_ms),
        }
    }

    fn count_failure(&mut self, pod: &Observation, now_ms: u64) {
        let Some(failure) = &pod.failure else {
            return;
        };
        let known = self.pods.get(&pod.name);
        let is_old = match known {
            Some(known) => known.failure == pod.failure,
            None => pod.is_archived,
        };
        // An executor that the driver turns away exits with an error.
        let state = self.state_of(pod.id);
        let is_dismissed =
            state == Some(ExecutorState::Barred) || self.unwanted.contains(&pod.name);
        if is_old || is_dismissed || self.failures.has(&failure.key) {
            return;
        }
        tracing::warn!("the executor pod {}", failure.cause);
        // Spark 3.5 counts none of a workload's failures, and Spark 4.3 keeps its own count.
        if !self.naming.is_own(&pod.name) {
            return;
        }
        // It never ran Spark, and its replacement shows whether executors can run.
        if self.is_unadmitted(pod.id) {
            return;
        }
        let pause_ms = self.failures.count(&failure.key, state.is_some(), now_ms);
        self.creations_of(pod.profile).hold_until(now_ms + pause_ms);
        self.remember(format!("{FAILURE_PREFIX}{}", failure.key), json!(now_ms));
        if let Err(error) = self.failures.check(&failure.cause, now_ms) {
            self.end_driver(TOO_MANY_FAILURES, &error);
        }
    }

    fn forget(&mut self, pod: &Observation, now_ms: u64) {
        // A workload may have a newer pod of the same name.
        let known = self.pods.get(&pod.name);
        if known.is_some_and(|known| known.version > pod.version) {
            return;
        }
        self.pods.remove(&pod.name);
        self.unwanted.remove(&pod.name);
        if let Some(id) = pod.id {
            self.close_request(id);
            self.departed.push(id);
        }
        // Its share of the quota is free now.
        for queue in self.creations.values_mut() {
            queue.hurry(now_ms);
        }
    }
}
