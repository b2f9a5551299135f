//! What the ledger makes of the API server's replies.

use firesteel_core::Error;
use firesteel_core::allocator::NewPod;

use super::{Ledger, Request, claim_set_of};
use crate::messages::ExecutorState;
use crate::observation::Observation;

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

impl Ledger {
    pub fn conclude(&mut self, request: Request, outcome: Outcome, now_ms: u64) {
        self.has_news = true;
        match request {
            Request::Create(id, wanted) => self.conclude_creation(id, &wanted, outcome, now_ms),
            change => self.conclude_change(change, outcome, now_ms),
        }
    }

    fn conclude_creation(&mut self, id: u64, wanted: &NewPod, outcome: Outcome, now_ms: u64) {
        if let Some(pod) = self.requested.get_mut(&id) {
            pod.is_in_flight = false;
        }
        match outcome {
            Outcome::Later(cause) => return self.postpone_creation(id, &cause, now_ms),
            Outcome::Never(error) => self.end_driver(1, &error),
            // A reply that the watch has overtaken is old news, and the pod may be gone already.
            Outcome::Created(pod) if Some(pod.version) < self.known_version => {}
            Outcome::Created(pod) => self.record(pod, now_ms),
            Outcome::Done => {}
            Outcome::Abandoned => {
                if let Some(sets) = &mut self.claim_sets {
                    sets.remove(&claim_set_of(id, wanted));
                }
            }
        }
        self.creations.accepted();
        self.close_request(id);
    }

    fn postpone_creation(&mut self, id: u64, cause: &str, now_ms: u64) {
        if self.creations.refused(now_ms) {
            tracing::warn!("new executors must wait: {cause}");
        }
        // The watch has shown that it landed after all.
        if !self.requested.contains_key(&id) {
            return;
        }
        match self.state_of(Some(id)) {
            Some(ExecutorState::Barred | ExecutorState::Dropped) => {
                self.delete(self.naming.pod_name(id));
            }
            _ => self.creations.waiting.push_front(id),
        }
    }

    fn conclude_change(&mut self, request: Request, outcome: Outcome, now_ms: u64) {
        if let Outcome::Later(cause) = outcome {
            if self.changes.refused(now_ms) {
                tracing::warn!("changes to executors must wait: {cause}");
            }
            return self.changes.waiting.push_front(request);
        }
        self.changes.accepted();
        match (outcome, request) {
            (Outcome::Never(error), _) => self.end_driver(1, &error),
            (Outcome::Abandoned, Request::Delete(name)) if !self.pods.contains_key(&name) => {
                if let Some(id) = self.id_of(&name) {
                    self.close_request(id);
                }
            }
            _ => {}
        }
    }
}
