//! One pod for each executor.

use std::time::Duration;

use firesteel_core::allocator::{Decision, NewPod, ObservedPod, Phase, PodAllocator, Snapshot};
use firesteel_core::{Conf, Job, Result, keys};

const MILLISECOND: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);

/// A request that has not landed by then is taken to be held up by its profile's quota.
const HELD_UP_MS: u64 = 5000;

/// Spark's way of asking for pods: so many for each profile, then a delay.
struct Batches {
    size: usize,
    delay_ms: u64,
    next_ms: u64,
}

impl Batches {
    /// `None` unless the job sets a batch key.
    fn new(job: &Job) -> Result<Option<Self>> {
        let size = count(&job.conf, keys::ALLOCATION_BATCH_SIZE)?;
        let delay_ms = millis(&job.conf, keys::ALLOCATION_BATCH_DELAY, MILLISECOND)?;
        if size.is_none() && delay_ms.is_none() {
            return Ok(None);
        }
        let sparks_size = if job.spark_is_at_least(4, 2) {
            20
        } else if job.spark_is_at_least(4, 0) {
            10
        } else {
            5
        };
        Ok(Some(Self {
            size: size.unwrap_or(sparks_size),
            delay_ms: delay_ms.unwrap_or(1000),
            next_ms: 0,
        }))
    }
}

pub struct Direct {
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
        let reuses_claims = conf.flag(keys::REUSE_CLAIMS)? != Some(false);
        let waits_for_claims = reuses_claims
            && conf.flag(keys::OWN_CLAIMS)? != Some(false)
            && conf.flag(keys::WAIT_TO_REUSE_CLAIMS)? == Some(true);
        let most_executors = if conf.flag(keys::DYNAMIC_ALLOCATION)? == Some(true) {
            count(conf, keys::MAX_EXECUTORS)?
        } else {
            count(conf, keys::EXECUTOR_INSTANCES)?.or(Some(2))
        };
        let most_pending = count(conf, keys::MAX_PENDING_PODS)?;
        let most_pending_per_profile = count(conf, keys::MAX_PENDING_PODS_PER_PROFILE)?;
        let creation_timeout_ms = millis(conf, keys::ALLOCATION_EXECUTOR_TIMEOUT, MILLISECOND)?;
        let idle_timeout_ms = millis(conf, keys::EXECUTOR_IDLE_TIMEOUT, SECOND)?;
        Ok(Self {
            batches: Batches::new(job)?,
            most_pending: most_pending.unwrap_or(usize::MAX),
            most_pending_per_profile: most_pending_per_profile.unwrap_or(usize::MAX),
            creation_timeout_ms: creation_timeout_ms.unwrap_or(600_000),
            idle_timeout_ms: idle_timeout_ms.unwrap_or(60_000),
            deletes_ended: conf.flag(keys::EXECUTOR_DELETE_ON_TERMINATION)? != Some(false),
            reuses_claims,
            most_claim_sets: most_executors.filter(|_| waits_for_claims),
        })
    }

    /// A pending pod keeps its place in the scheduler's queue for a while, since targets come back.
    fn shrink(&self, live: &[&ObservedPod], excess: usize, now_ms: u64, decision: &mut Decision) {
        let due_ms = |pod: &ObservedPod| match pod.phase {
            Phase::Requested => 0,
            _ => pod.created_ms + self.idle_timeout_ms,
        };
        let mut pending: Vec<_> = live.iter().filter(|pod| is_pending(pod)).collect();
        pending.sort_by_key(|pod| due_ms(pod));
        for pod in pending.into_iter().take(excess) {
            delete_at(pod, due_ms(pod), now_ms, decision);
        }
    }

    /// Deletes the pods that have ended, and gives up on requests that never land.
    fn clean_up(&self, snapshot: &Snapshot, decision: &mut Decision) {
        for pod in &snapshot.pods {
            if pod.phase == Phase::Requested {
                let due_ms = pod.created_ms + self.creation_timeout_ms;
                delete_at(pod, due_ms, snapshot.now_ms, decision);
            } else if pod.phase == Phase::Ended && self.deletes_ended {
                decision.delete.push(pod.name.clone());
            }
        }
    }

    /// How many pods one profile may add.
    fn room_in_profile(&self, live: &[&ObservedPod]) -> usize {
        let pending = live.iter().filter(|pod| is_pending(pod)).count();
        let most = self.most_pending_per_profile.min(self.most_pending);
        let room = most.saturating_sub(pending);
        match &self.batches {
            Some(batches) => room.min(batches.size),
            None => room,
        }
    }

    /// How many pods all profiles together may add. A request that is held up counts only against
    /// its own profile, which would otherwise starve the rest.
    fn room(&self, snapshot: &Snapshot) -> usize {
        let counts = |pod: &&ObservedPod| {
            is_pending(pod) && held_up_at_ms(pod).is_none_or(|at_ms| at_ms > snapshot.now_ms)
        };
        let pending = snapshot.pods.iter().filter(counts).count();
        let room = self.most_pending.saturating_sub(pending);
        let mut profiles = snapshot.profiles.values();
        let has_claims = profiles.any(|profile| !profile.claims.is_empty());
        match self.most_claim_sets {
            // Every pod holds a set of claims until it is gone.
            Some(most) if has_claims => room.min(most.saturating_sub(snapshot.pods.len())),
            _ => room,
        }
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
        let now_ms = snapshot.now_ms;
        let mut decision = Decision::default();
        let mut shortfalls = Vec::new();
        for (&profile, wanted) in &snapshot.profiles {
            let live: Vec<&ObservedPod> = snapshot.live_pods(profile).collect();
            let target = wanted.target as usize;
            if live.len() > target {
                self.shrink(&live, live.len() - target, now_ms, &mut decision);
            }
            let missing = target.saturating_sub(live.len());
            let pods = missing.min(self.room_in_profile(&live));
            if pods > 0 {
                shortfalls.push(Shortfall { profile, pods });
            }
        }
        self.clean_up(snapshot, &mut decision);
        if shortfalls.is_empty() {
            return Ok(decision);
        }

        if self.room(snapshot) == 0 {
            let times = snapshot.pods.iter().filter_map(held_up_at_ms);
            if let Some(at_ms) = times.filter(|at_ms| *at_ms > now_ms).min() {
                decision.wake_at(at_ms);
            }
        }
        let next_batch_ms = self.batches.as_ref().map_or(0, |batches| batches.next_ms);
        if next_batch_ms <= now_ms {
            self.grow(snapshot, shortfalls, &mut decision);
        }
        if let Some(batches) = &mut self.batches {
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

/// A requested pod counts too.
fn is_pending(pod: &ObservedPod) -> bool {
    pod.phase <= Phase::Pending
}

fn held_up_at_ms(pod: &ObservedPod) -> Option<u64> {
    (pod.phase == Phase::Requested).then_some(pod.created_ms + HELD_UP_MS)
}

fn delete_at(pod: &ObservedPod, due_ms: u64, now_ms: u64, decision: &mut Decision) {
    if due_ms <= now_ms {
        decision.delete.push(pod.name.clone());
    } else {
        decision.wake_at(due_ms);
    }
}

fn count(conf: &Conf, key: &str) -> Result<Option<usize>> {
    Ok(conf.count(key)?.map(|count| count as usize))
}

/// `bare` is the unit of a number that has none.
fn millis(conf: &Conf, key: &str, bare: Duration) -> Result<Option<u64>> {
    Ok(conf
        .duration(key, bare)?
        .map(|time| time.as_millis() as u64))
}
