//! A StatefulSet removes its highest ordinals, so it shrinks only past those that hold no executor.

use firesteel_core::allocator::{Decision, ObservedPod, PodAllocator, Snapshot};
use firesteel_core::{Error, Extras, Job, Result, Value, json, keys};

use crate::workload::{Workloads, is_occupied};

pub struct StatefulSet(Workloads);

impl StatefulSet {
    pub fn new(job: &Job) -> Result<Self> {
        Ok(Self(Workloads::new("StatefulSet", 's', job)))
    }
}

pub fn configure(job: &Job, extras: &mut Extras) -> Result<()> {
    if job.conf.flag(keys::DYNAMIC_ALLOCATION)? == Some(true) {
        let message =
            "a StatefulSet restarts an idle executor for as long as a higher ordinal is busy";
        let fix = "use the allocator direct or deployment, which can remove any executor";
        let warning = Error::at(keys::DYNAMIC_ALLOCATION, message);
        extras.warnings.push(warning.fix(fix));
    }
    Ok(())
}

impl PodAllocator for StatefulSet {
    fn decide(&mut self, snapshot: &Snapshot) -> Result<Decision> {
        let mut decision = Decision::default();
        for (&id, profile) in &snapshot.profiles {
            let occupied = snapshot.live_pods(id).filter(|pod| is_occupied(pod));
            let highest = occupied.filter_map(ordinal).max();
            let replicas = profile.target.max(highest.map_or(0, |ordinal| ordinal + 1));
            if let Some(mut set) = self.0.resized(snapshot, id, replicas) {
                set["spec"]["podManagementPolicy"] = json!("Parallel");
                use_claim_templates(&mut set["spec"], &profile.claims);
                decision.scale.push(set);
            }
        }
        Ok(decision)
    }
}

fn ordinal(pod: &ObservedPod) -> Option<u32> {
    pod.name.rsplit('-').next()?.parse().ok()
}

/// A claim template takes the place, and the name, of the volume that it fills.
fn use_claim_templates(spec: &mut Value, claims: &[Value]) {
    let mut templates = Vec::new();
    if let Some(volumes) = spec["template"]["spec"]["volumes"].as_array_mut() {
        volumes.retain(|volume| {
            let mounted = &volume["persistentVolumeClaim"]["claimName"];
            let claim = claims
                .iter()
                .find(|claim| claim["metadata"]["name"] == *mounted);
            if let Some(claim) = claim {
                templates.push(claim_template(&volume["name"], claim));
            }
            claim.is_none()
        });
    }
    if !templates.is_empty() {
        spec["volumeClaimTemplates"] = json!(templates);
        spec["persistentVolumeClaimRetentionPolicy"] =
            json!({"whenDeleted": "Delete", "whenScaled": "Retain"});
    }
}

fn claim_template(name: &Value, claim: &Value) -> Value {
    json!({
        "metadata": {
            "name": name,
            "labels": claim["metadata"]["labels"],
            "annotations": claim["metadata"]["annotations"],
        },
        "spec": claim["spec"],
    })
}
