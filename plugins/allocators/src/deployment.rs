//! A Deployment removes its cheapest pods, so those without an executor are made cheap first.

use std::collections::HashMap;

use firesteel_core::allocator::{Decision, PodAllocator, Snapshot};
use firesteel_core::{Error, Extras, Job, Result, json, keys};

use crate::workload::{Workloads, is_occupied};

const COST: &str = "controller.kubernetes.io/pod-deletion-cost";

pub struct Deployment {
    workloads: Workloads,
    idle_cost: i32,
    /// What each pod was last given.
    costs: HashMap<String, i32>,
    has_shrunk: bool,
}

impl Deployment {
    pub fn new(job: &Job) -> Result<Self> {
        let idle_cost = job.conf.get(keys::POD_DELETION_COST).unwrap_or("-1");
        let Ok(idle_cost) = idle_cost.trim().parse() else {
            return Err(Error::at(keys::POD_DELETION_COST, "is not a whole number").fix("use -1"));
        };
        Ok(Self {
            workloads: Workloads::new("Deployment", 'd', job),
            idle_cost,
            costs: HashMap::new(),
            has_shrunk: false,
        })
    }
}

pub fn configure(job: &Job, extras: &mut Extras) -> Result<()> {
    let prefix = format!("{}persistentVolumeClaim.", keys::VOLUMES_PREFIX.executor);
    for (rest, _) in job.conf.with_prefix(&prefix) {
        if rest.ends_with(".options.storageClass") {
            let message = "asks for a claim for each executor, which a Deployment cannot make";
            let fix = "use the allocator direct or statefulset, or an ephemeral volume in the pod \
                       template";
            let error = Error::at(format!("{prefix}{rest}"), message);
            extras.errors.push(error.fix(fix));
        }
    }
    Ok(())
}

impl PodAllocator for Deployment {
    fn decide(&mut self, snapshot: &Snapshot) -> Result<Decision> {
        let mut decision = Decision::default();
        // The costs of pods that are gone are left behind.
        let mut old_costs = std::mem::take(&mut self.costs);
        for (&id, profile) in &snapshot.profiles {
            let pods: Vec<_> = snapshot
                .pods
                .iter()
                .filter(|pod| pod.profile == id)
                .collect();
            let occupied = pods.iter().filter(|pod| is_occupied(pod)).count() as u32;
            let replicas = profile.target.max(occupied);
            // The watch may be late, so the controller may have more pods than these.
            let shrinks =
                pods.len() > replicas as usize || self.workloads.has_more_than(id, replicas);
            self.has_shrunk |= shrinks;
            for pod in pods {
                let wanted = if is_occupied(pod) {
                    i32::MAX
                } else {
                    self.idle_cost
                };
                let mut cost = old_costs.remove(&pod.name);
                // An earlier wish to shrink may still be on its way.
                let matters = shrinks || (self.has_shrunk && is_occupied(pod));
                if matters && cost != Some(wanted) {
                    cost = Some(wanted);
                    let patch = json!({"metadata": {"annotations": {COST: wanted.to_string()}}});
                    decision.patch.insert(pod.name.clone(), patch);
                }
                if let Some(cost) = cost {
                    self.costs.insert(pod.name.clone(), cost);
                }
            }
            decision
                .scale
                .extend(self.workloads.resized(snapshot, id, replicas));
        }
        Ok(decision)
    }
}
