//! Deletes and patches pods, and scales workloads.
//!
//! A job can run on without any of these but a workload's growth, so only that can end the driver.

use std::collections::{HashSet, VecDeque};

use firesteel_job::objects::text;
use serde_json::{Value, json};

use super::queue::Queue;
use super::{Ledger, Outcome, REPLICAS_PREFIX, Request};
use crate::messages::ExecutorState;

/// A StatefulSet or a Deployment.
#[derive(Default)]
pub struct Workload {
    /// The allocator's latest wish, until the API server has accepted it.
    wanted: Option<Value>,
    /// The most replicas that the API server may have, given that replies get lost.
    pub most_replicas: u64,
}

impl Workload {
    fn may_shrink(&self) -> bool {
        let wanted = self.wanted.as_ref().map(replicas);
        wanted.is_some_and(|replicas| replicas < self.most_replicas)
    }
}

impl Ledger {
    pub(super) fn delete(&mut self, name: String) {
        self.unwanted.insert(name.clone());
        self.deletions.push(name);
    }

    /// A pod's patches are sent one at a time, in order.
    pub(super) fn patch(&mut self, name: String, patch: Value) {
        let open = self.open_patches.entry(name.clone()).or_default();
        open.push_back(patch);
        if open.len() == 1 {
            self.patches.push(name);
        }
    }

    /// Replaces a wish for the same workload that has not been sent.
    pub(super) fn scale(&mut self, wanted: Value) {
        let name = name_of(&wanted);
        let workload = self.workloads.entry(name.clone()).or_default();
        if workload.wanted.replace(wanted).is_none() {
            self.scalings.push(name);
        }
    }

    pub(super) fn start_changes(&mut self, now_ms: u64) -> Vec<Request> {
        let mut requests = Vec::new();
        self.deletions.retain(|name| self.unwanted.contains(name));
        while let Some(name) = self.deletions.next(now_ms) {
            requests.push(Request::Delete(name));
        }
        while let Some(name) = self.patches.next(now_ms) {
            let patch = self.open_patches.get(&name).and_then(VecDeque::front);
            requests.extend(patch.map(|patch| Request::Patch(name, patch.clone())));
        }
        while let Some(name) = self.next_scaling(now_ms) {
            requests.extend(self.start_scaling(&name));
        }
        requests
    }

    /// A workload shrinks only once the patches that steer its controller have landed, and the
    /// allocator knows which pod each registered executor is in.
    fn next_scaling(&mut self, now_ms: u64) -> Option<String> {
        if !self.scalings.has_waiting() {
            return None;
        }
        let is_safe = self.open_patches.is_empty() && self.has_pod_of_every_executor();
        let is_ready = |name: &String| is_safe || !self.workloads[name].may_shrink();
        self.scalings.next_if(now_ms, is_ready)
    }

    fn has_pod_of_every_executor(&self) -> bool {
        let labelled: HashSet<u64> = self.pods.values().filter_map(|pod| pod.id).collect();
        let mut executors = self.executors.iter();
        executors.all(|(id, state)| *state != ExecutorState::Registered || labelled.contains(id))
    }

    fn start_scaling(&mut self, name: &str) -> Option<Request> {
        let workload = self.workloads.get(name)?;
        let wanted = workload.wanted.clone()?;
        self.set_most_replicas(name, replicas(&wanted).max(workload.most_replicas));
        Some(Request::Scale(wanted))
    }

    fn set_most_replicas(&mut self, name: &str, replicas: u64) {
        let workload = self.workloads.entry(name.to_owned()).or_default();
        if workload.most_replicas != replicas {
            workload.most_replicas = replicas;
            self.remember(format!("{REPLICAS_PREFIX}{name}"), json!(replicas));
        }
    }

    pub(super) fn conclude_deletion(&mut self, name: String, outcome: Outcome, now_ms: u64) {
        let is_unseen = !self.pods.contains_key(&name);
        match outcome {
            Outcome::Later(cause) => postpone(&mut self.deletions, name, &cause, now_ms),
            // Someone may yet grant the permission.
            Outcome::Never(error) => {
                postpone(&mut self.deletions, name, &error.to_string(), now_ms)
            }
            Outcome::Abandoned => {
                self.deletions.answered(&name);
                if is_unseen && let Some(id) = self.id_of(&name) {
                    self.close_request(id);
                }
            }
            // A watch that is broken may never show this pod, so only another try tells of its end.
            _ if is_unseen && self.unwanted.contains(&name) => self.deletions.refused(name, now_ms),
            _ => self.deletions.answered(&name),
        }
    }

    pub(super) fn conclude_patch(&mut self, name: String, outcome: Outcome, now_ms: u64) {
        match outcome {
            Outcome::Later(cause) => return postpone(&mut self.patches, name, &cause, now_ms),
            Outcome::Never(error) if self.patches.is_time_to_warn(now_ms) => {
                tracing::warn!("a change to an executor is left out: {error}");
            }
            _ => {}
        }
        self.patches.answered(&name);
        let mut open = self.open_patches.remove(&name).unwrap_or_default();
        open.pop_front();
        for patch in open {
            self.patch(name.clone(), patch);
        }
    }

    pub(super) fn conclude_scaling(&mut self, sent: &Value, outcome: Outcome, now_ms: u64) {
        let name = name_of(sent);
        let workload = self.workloads.entry(name.clone()).or_default();
        match outcome {
            Outcome::Later(cause) => postpone(&mut self.scalings, name, &cause, now_ms),
            Outcome::Never(error) if replicas(sent) < workload.most_replicas => {
                postpone(&mut self.scalings, name, &error.to_string(), now_ms);
            }
            Outcome::Never(error) => self.end_driver(1, &error),
            _ => {
                let newer = workload.wanted.take().filter(|wanted| wanted != sent);
                self.scalings.answered(&name);
                self.set_most_replicas(&name, replicas(sent));
                if let Some(wanted) = newer {
                    self.scale(wanted);
                }
            }
        }
    }
}

fn postpone(queue: &mut Queue<String>, name: String, cause: &str, now_ms: u64) {
    queue.refused(name, now_ms);
    if queue.is_time_to_warn(now_ms) {
        tracing::warn!("changes to executors must wait: {cause}");
    }
}

fn name_of(workload: &Value) -> String {
    text(&workload["metadata"]["name"]).to_owned()
}

fn replicas(workload: &Value) -> u64 {
    workload["spec"]["replicas"].as_u64().unwrap_or(0)
}
