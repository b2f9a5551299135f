//! One pod for each executor.

use std::time::Duration;

use firesteel_core::allocator::{Decision, NewPod, ObservedPod, Phase, PodAllocator, Snapshot};
use firesteel_core::{Job, Result};

struct Batches {
    size: usize,
    delay_ms: u64,
    next_ms: u64,
}

pub struct Direct {
    /// Absent unless the job sets a batch key.
    batches: Option<Batches>,
    most_pending: usize,
    most_pending_per_profile: usize,
    creation_timeout_ms: u64,
    idle_timeout_ms: u64,
    deletes_ended: bool,
    reuses_claims: bool,
    /// Set if the job would rather wait for a claim than have more than this many.
    most_claim_sets: Option<usize>,
}

/// What one profile lacks.
struct Shortfall {
    profile: u32,
    pods: usize,
}

impl Direct {
    pub fn new(job: &Job) -> Result<Self> {
        let conf = &job.conf;
        let count = |key| {
            conf.count(key)
                .map(|count| count.map(|count| count as usize))
        };
        let millis = |key, bare| {
            conf.duration(key, bare)
                .map(|time| time.map(|time| time.as_millis() as u64))
        };
        let (millisecond, second) = (Duration::from_millis(1), Duration::from_secs(1));

        let size = count("spark.kubernetes.allocation.batch.size")?;
        let delay_ms = millis("spark.kubernetes.allocation.batch.delay", millisecond)?;
        let sparks_size = [((4, 2), 20), ((4, 0), 10)]
            .into_iter()
            .find(|((major, minor), _)| job.spark_is_at_least(*major, *minor));
        let batches = (size.is_some() || delay_ms.is_some()).then(|| Batches {
            size: size.unwrap_or(sparks_size.map_or(5, |(_, size)| size)),
            delay_ms: delay_ms.unwrap_or(1000),
            next_ms: 0,
        });
        let reuses_claims =
            conf.flag("spark.kubernetes.driver.reusePersistentVolumeClaim")? != Some(false);
        let most_executors = match conf.flag("spark.dynamicAllocation.enabled")? {
            Some(true) => count("spark.dynamicAllocation.maxExecutors")?,
            _ => count("spark.executor.instances")?.or(Some(2)),
        };
        let waits_for_claims = reuses_claims
            && conf.flag("spark.kubernetes.driver.ownPersistentVolumeClaim")? != Some(false)
            && conf.flag("spark.kubernetes.driver.waitToReusePersistentVolumeClaim")? == Some(true);
        Ok(Self {
            batches,
            most_pending: count("spark.kubernetes.allocation.maxPendingPods")?
                .unwrap_or(usize::MAX),
            most_pending_per_profile: count("spark.kubernetes.allocation.maxPendingPodsPerRp")?
                .unwrap_or(usize::MAX),
            creation_timeout_ms: millis(
                "spark.kubernetes.allocation.executor.timeout",
                millisecond,
            )?
            .unwrap_or(600_000),
            idle_timeout_ms: millis("spark.dynamicAllocation.executorIdleTimeout", second)?
                .unwrap_or(60_000),
            deletes_ended: conf.flag("spark.kubernetes.executor.deleteOnTermination")?
                != Some(false),
            reuses_claims,
            most_claim_sets: most_executors.filter(|_| waits_for_claims),
        })
    }

    /// A pending pod keeps its place in the scheduler's queue for a while, since targets come back.
    fn shed(&self, live: &[&ObservedPod], excess: usize, now_ms: u64, decision: &mut Decision) {
        let mut waiting: Vec<_> = live
            .iter()
            .filter(|pod| pod.phase <= Phase::Pending)
            .collect();
        let due_ms = |pod: &ObservedPod| {
            if pod.phase == Phase::Requested {
                0
            } else {
                pod.created_ms + self.idle_timeout_ms
            }
        };
        waiting.sort_by_key(|pod| due_ms(pod));
        for pod in waiting.into_iter().take(excess) {
            match due_ms(pod) {
                due_ms if due_ms <= now_ms => decision.delete.push(pod.name.clone()),
                due_ms => decision.wake_at(due_ms),
            }
        }
    }

    /// How many pods all profiles together may add.
    fn room(&self, snapshot: &Snapshot) -> usize {
        let pending = snapshot
            .pods
            .iter()
            .filter(|pod| pod.phase <= Phase::Pending)
            .count();
        let has_claims = snapshot
            .profiles
            .values()
            .any(|profile| !profile.claims.is_empty());
        // Every pod holds a set of claims until it is gone.
        let unheld = self
            .most_claim_sets
            .filter(|_| has_claims)
            .map(|most| most.saturating_sub(snapshot.pods.len()));
        self.most_pending
            .saturating_sub(pending)
            .min(unheld.unwrap_or(usize::MAX))
    }

    /// Takes the profiles in turn, so that none starves another of scarce room.
    fn grow(&self, snapshot: &Snapshot, mut shortfalls: Vec<Shortfall>, decision: &mut Decision) {
        let room = self.room(snapshot);
        let mut free_sets = snapshot
            .free_claim_sets
            .iter()
            .filter(|_| self.reuses_claims);
        while !shortfalls.is_empty() && decision.create.len() < room {
            for shortfall in shortfalls.iter_mut().take(room - decision.create.len()) {
                let mut pod = NewPod::of(shortfall.profile);
                pod.claim_set = free_sets.next().copied();
                decision.create.push(pod);
                shortfall.pods -= 1;
            }
            shortfalls.retain(|shortfall| shortfall.pods > 0);
        }
    }
}

impl PodAllocator for Direct {
    fn decide(&mut self, snapshot: &Snapshot) -> Result<Decision> {
        let (mut decision, now_ms) = (Decision::default(), snapshot.now_ms);
        let mut shortfalls = Vec::new();
        for (&profile, wanted) in &snapshot.profiles {
            let live: Vec<&ObservedPod> = snapshot.live_pods(profile).collect();
            let target = wanted.target as usize;
            if live.len() > target {
                self.shed(&live, live.len() - target, now_ms, &mut decision);
            }
            let pending = live
                .iter()
                .filter(|pod| pod.phase <= Phase::Pending)
                .count();
            let limits = [
                self.most_pending_per_profile.saturating_sub(pending),
                self.batches
                    .as_ref()
                    .map_or(usize::MAX, |batches| batches.size),
            ];
            let pods = limits
                .into_iter()
                .fold(target.saturating_sub(live.len()), usize::min);
            shortfalls.extend((pods > 0).then_some(Shortfall { profile, pods }));
        }
        for pod in &snapshot.pods {
            match (pod.phase, pod.created_ms + self.creation_timeout_ms) {
                (Phase::Requested, due_ms) if due_ms > now_ms => decision.wake_at(due_ms),
                (Phase::Requested, _) => decision.delete.push(pod.name.clone()),
                (Phase::Ended, _) if self.deletes_ended => decision.delete.push(pod.name.clone()),
                _ => {}
            }
        }

        let lacks_pods = !shortfalls.is_empty();
        if self
            .batches
            .as_ref()
            .is_none_or(|batches| batches.next_ms <= now_ms)
        {
            self.grow(snapshot, shortfalls, &mut decision);
        }
        if let Some(batches) = self.batches.as_mut().filter(|_| lacks_pods) {
            if !decision.create.is_empty() {
                batches.next_ms = now_ms + batches.delay_ms;
            }
            if batches.next_ms > now_ms {
                decision.wake_at(batches.next_ms);
            }
        }
        Ok(decision)
    }
}
