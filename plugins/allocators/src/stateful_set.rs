//! A StatefulSet removes its highest ordinals, so it shrinks only past those that hold no executor.

use firesteel_core::allocator::{Decision, PodAllocator, Snapshot};
use firesteel_core::{Error, Extras, Job, Result, Value, json};

use crate::workload::{Workloads, is_occupied};

pub struct StatefulSet(Workloads);

impl StatefulSet {
    pub fn new(job: &Job) -> Result<Self> {
        Ok(Self(Workloads::new("StatefulSet", 's', job)))
    }
}

pub fn configure(job: &Job, extras: &mut Extras) -> Result<()> {
    const DYNAMIC: &str = "spark.dynamicAllocation.enabled";
    if job.conf.flag(DYNAMIC)? == Some(true) {
        let warning = Error::at(
            DYNAMIC,
            "a StatefulSet restarts an idle executor for as long as a higher ordinal is busy",
        );
        extras.warnings.push(
            warning.fix("use the allocator direct or deployment, which can remove any executor"),
        );
    }
    Ok(())
}

impl PodAllocator for StatefulSet {
    fn decide(&mut self, snapshot: &Snapshot) -> Result<Decision> {
        let mut decision = Decision::default();
        for (&id, profile) in &snapshot.profiles {
            let ordinals = snapshot
                .live_pods(id)
                .filter(|pod| is_occupied(pod))
                .filter_map(|pod| pod.name.rsplit('-').next()?.parse::<u32>().ok());
            let replicas = ordinals
                .map(|ordinal| ordinal + 1)
                .fold(profile.target, u32::max);
            if let Some(mut set) = self.0.resized(snapshot, id, replicas) {
                set["spec"]["podManagementPolicy"] = json!("Parallel");
                use_claim_templates(&mut set["spec"], &profile.claims);
                decision.scale.push(set);
            }
        }
        Ok(decision)
    }
}

/// A claim template takes the place, and the name, of the volume that it fills.
fn use_claim_templates(spec: &mut Value, claims: &[Value]) {
    let mut templates = Vec::new();
    if let Some(volumes) = spec["template"]["spec"]["volumes"].as_array_mut() {
        volumes.retain(|volume| {
            let claim = claims.iter().find(|claim| claim["metadata"]["name"] == volume["persistentVolumeClaim"]["claimName"]);
            templates.extend(claim.map(|claim| {
                let (labels, annotations) = (&claim["metadata"]["labels"], &claim["metadata"]["annotations"]);
                json!({"metadata": {"name": volume["name"], "labels": labels, "annotations": annotations}, "spec": claim["spec"]})
            }));
            claim.is_none()
        });
    }
    if !templates.is_empty() {
        spec["volumeClaimTemplates"] = json!(templates);
        spec["persistentVolumeClaimRetentionPolicy"] =
            json!({"whenDeleted": "Delete", "whenScaled": "Retain"});
    }
}
