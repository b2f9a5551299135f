//! A third-party allocator: spot nodes first, and on-demand nodes for pods that stay pending.
//!
//! See it work with
//! `firesteel simulate --allocator spot-first --no-room-for karpenter.sh/capacity-type=spot`.

use std::time::Duration;

use firesteel_core::allocator::{Decision, NewPod, Phase, PodAllocator, Snapshot};
use firesteel_core::{Job, Plugin, Result, json};

const PATIENCE: &str = "spark.spotFirst.patience";
const SPOT: &str = "spot";

struct SpotFirst {
    patience_ms: u64,
    /// Spot capacity seldom returns at once, so it gets a rest after it has run out.
    on_demand_until_ms: u64,
}

impl SpotFirst {
    fn new(job: &Job) -> Result<Self> {
        let patience = job.conf.duration(PATIENCE, Duration::from_secs(1))?.unwrap_or(Duration::from_secs(30));
        Ok(Self { patience_ms: patience.as_millis() as u64, on_demand_until_ms: 0 })
    }
}

impl PodAllocator for SpotFirst {
    fn decide(&mut self, snapshot: &Snapshot) -> Result<Decision> {
        let mut decision = Decision::default();
        for (&profile, wanted) in &snapshot.profiles {
            let mut live = snapshot.live_pods(profile).count() as u32;
            let capacity = if snapshot.now_ms < self.on_demand_until_ms { "on-demand" } else { SPOT };
            for _ in live..wanted.target {
                let mut pod = NewPod::of(profile);
                pod.patch = json!({"spec": {"nodeSelector": {"karpenter.sh/capacity-type": capacity}}});
                pod.tag = capacity.to_owned();
                decision.create.push(pod);
            }
            for pod in snapshot.live_pods(profile).filter(|pod| pod.phase <= Phase::Pending) {
                let due_ms = pod.created_ms + self.patience_ms;
                if snapshot.now_ms < due_ms {
                    decision.wake_at(due_ms);
                } else if pod.tag == SPOT || live > wanted.target {
                    // The next decision finds it missing, and asks again if it is still wanted.
                    decision.delete.push(pod.name.clone());
                    live -= 1;
                    self.on_demand_until_ms = snapshot.now_ms + 10 * self.patience_ms;
                }
            }
        }
        Ok(decision)
    }
}

firesteel_core::export_plugins![
    Plugin::allocator("spot-first", SpotFirst::new)
        .about("Asks for spot nodes, and for on-demand nodes once a pod has waited too long")
        .reads_keys(&[PATIENCE])
];
