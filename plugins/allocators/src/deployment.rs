//! A Deployment removes its cheapest pods, so those without an executor are made cheap first.

use std::collections::HashMap;

use firesteel_core::allocator::{Decision, PodAllocator, Snapshot};
use firesteel_core::{Error, Extras, Job, Result, json};

use crate::workload::{Workloads, is_occupied};

const COST: &str = "controller.kubernetes.io/pod-deletion-cost";
const IDLE_COST_KEY: &str = "spark.kubernetes.executor.podDeletionCost";

pub struct Deployment {
    workloads: Workloads,
    idle_cost: i32,
    /// What each pod was last given.
    costs: HashMap<String, i32>,
}

impl Deployment {
    pub fn new(job: &Job) -> Result<Self> {
        let idle_cost = job
            .conf
            .get(IDLE_COST_KEY)
            .map_or(Ok(-1), |cost| cost.trim().parse());
        let idle_cost = idle_cost
            .map_err(|_| Error::at(IDLE_COST_KEY, "is not a whole number").fix("use -1"))?;
        Ok(Self {
            workloads: Workloads::new("Deployment", 'd', job),
            idle_cost,
            costs: HashMap::new(),
        })
    }
}

pub fn configure(job: &Job, extras: &mut Extras) -> Result<()> {
    const CLAIMS: &str = "spark.kubernetes.executor.volumes.persistentVolumeClaim.";
    for (rest, _) in job
        .conf
        .with_prefix(CLAIMS)
        .into_iter()
        .filter(|(rest, _)| rest.ends_with(".options.storageClass"))
    {
        let error = Error::at(
            format!("{CLAIMS}{rest}"),
            "asks for a claim for each executor, which a Deployment cannot make",
        );
        extras.errors.push(error.fix(
            "use the allocator direct or statefulset, or an ephemeral volume in the pod template",
        ));
    }
    Ok(())
}

impl PodAllocator for Deployment {
    fn decide(&mut self, snapshot: &Snapshot) -> Result<Decision> {
        let (mut decision, mut costs) = (Decision::default(), HashMap::new());
        for (&id, profile) in &snapshot.profiles {
            let pods: Vec<_> = snapshot
                .pods
                .iter()
                .filter(|pod| pod.profile == id)
                .collect();
            let replicas = profile
                .target
                .max(pods.iter().filter(|pod| is_occupied(pod)).count() as u32);
            let resized = self.workloads.resized(snapshot, id, replicas);
            let shrinks = resized.is_some() && pods.len() > replicas as usize;
            for pod in pods {
                let wanted = if is_occupied(pod) {
                    i32::MAX
                } else {
                    self.idle_cost
                };
                let mut given = self.costs.remove(&pod.name);
                if shrinks && given.replace(wanted) != Some(wanted) {
                    decision.patch.insert(
                        pod.name.clone(),
                        json!({"metadata": {"annotations": {COST: wanted.to_string()}}}),
                    );
                }
                costs.extend(given.map(|cost| (pod.name.clone(), cost)));
            }
            decision.scale.extend(resized);
        }
        self.costs = costs;
        Ok(decision)
    }
}
