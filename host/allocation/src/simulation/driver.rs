//! A model of Spark's driver: stages of equal tasks, under static or dynamic allocation.

use std::collections::BTreeMap;
use std::time::Duration;

use firesteel_core::{Conf, Result};

use crate::messages::Standing;

/// Tasks that read the previous stage's shuffle. Without tasks it is a pause between two jobs.
#[derive(Clone, Copy, Debug)]
pub struct Stage {
    pub tasks: u32,
    pub each_ms: u64,
}

#[derive(Default)]
struct Executor {
    /// When each of its tasks will end.
    tasks: Vec<u64>,
    idle_since_ms: u64,
    has_shuffle: bool,
}

struct Policy {
    least: u32,
    most: u32,
    backlog_ms: u64,
    sustained_backlog_ms: u64,
    /// How long shuffle data that a job still needs keeps an idle executor.
    shuffle_timeout_ms: u64,
}

pub struct Driver<'a> {
    pub target: u32,
    pub standings: BTreeMap<u64, Standing>,
    pub news: Vec<(u64, Standing)>,
    pub finished_ms: Option<u64>,
    /// When the job last made progress.
    pub active_ms: u64,
    pub idle_timeout_ms: u64,
    policy: Option<Policy>,
    slots: u32,
    stages: &'a [Stage],
    stage_since_ms: u64,
    waiting: u32,
    executors: BTreeMap<u64, Executor>,
    next_round_ms: Option<u64>,
    round_size: u32,
    highest_given_id: u64,
}

impl<'a> Driver<'a> {
    pub fn new(conf: &Conf, stages: &'a [Stage], initial_executors: u32) -> Result<Self> {
        let key = |name: &str| format!("spark.dynamicAllocation.{name}");
        let millis = |name| {
            conf.duration(&key(name), Duration::from_secs(1))
                .map(|time| time.map(|time| time.as_millis() as u64))
        };
        let backlog_ms = millis("schedulerBacklogTimeout")?.unwrap_or(1000);
        let is_tracking = conf.flag(&key("shuffleTracking.enabled"))? != Some(false);
        let policy = Policy {
            least: conf.count(&key("minExecutors"))?.unwrap_or(0),
            most: conf.count(&key("maxExecutors"))?.unwrap_or(u32::MAX),
            backlog_ms,
            sustained_backlog_ms: millis("sustainedSchedulerBacklogTimeout")?.unwrap_or(backlog_ms),
            shuffle_timeout_ms: if is_tracking {
                millis("shuffleTracking.timeout")?.unwrap_or(u64::MAX)
            } else {
                0
            },
        };
        let task_cores = conf.number("spark.task.cpus")?.unwrap_or(1.0);
        Ok(Self {
            target: initial_executors,
            standings: BTreeMap::new(),
            news: Vec::new(),
            finished_ms: None,
            active_ms: 0,
            idle_timeout_ms: millis("executorIdleTimeout")?.unwrap_or(60_000),
            policy: (conf.flag(&key("enabled"))? == Some(true)).then_some(policy),
            slots: ((f64::from(conf.count("spark.executor.cores")?.unwrap_or(1)) / task_cores)
                as u32)
                .max(1),
            stages,
            stage_since_ms: 0,
            waiting: stages.first().map_or(0, |stage| stage.tasks),
            executors: BTreeMap::new(),
            next_round_ms: None,
            round_size: 1,
            highest_given_id: 0,
        })
    }

    pub fn executors(&self) -> u32 {
        self.executors.len() as u32
    }

    /// How many executors there should be once the job is over.
    pub fn resting_count(&self) -> u32 {
        self.policy
            .as_ref()
            .map_or(self.target, |policy| policy.least)
    }

    pub fn is_registered(&self, id: u64) -> bool {
        self.executors.contains_key(&id)
    }

    pub fn is_busy(&self, id: u64) -> bool {
        self.executors
            .get(&id)
            .is_some_and(|executor| !executor.tasks.is_empty())
    }

    /// For a workload's executor.
    pub fn give_id(&mut self) -> u64 {
        self.highest_given_id += 1;
        self.highest_given_id
    }

    fn set(&mut self, id: u64, standing: Standing) {
        self.standings.insert(id, standing);
        self.news.push((id, standing));
    }

    /// Returns whether the executor is let in.
    pub fn register(&mut self, id: u64, now_ms: u64) -> bool {
        let is_welcome = !self.standings.contains_key(&id);
        if is_welcome {
            self.executors.insert(
                id,
                Executor {
                    idle_since_ms: now_ms,
                    ..Executor::default()
                },
            );
            self.set(id, Standing::Registered);
        }
        is_welcome
    }

    pub fn bar(&mut self, id: u64) {
        self.set(
            id,
            self.standings.get(&id).copied().unwrap_or(Standing::Barred),
        );
    }

    pub fn drop_executor(&mut self, id: u64) {
        if let Some(executor) = self.executors.remove(&id) {
            self.waiting += executor.tasks.len() as u32;
            self.set(id, Standing::Dropped);
        }
    }

    pub fn advance(&mut self, now_ms: u64) {
        self.run_tasks(now_ms);
        let Some(policy) = &self.policy else { return };
        let running: u32 = self
            .executors
            .values()
            .map(|executor| executor.tasks.len() as u32)
            .sum();
        let needed = (self.waiting + running).div_ceil(self.slots);
        self.next_round_ms =
            (self.waiting > 0).then(|| self.next_round_ms.unwrap_or(now_ms + policy.backlog_ms));
        if self.waiting == 0 {
            self.round_size = 1;
        }
        if needed < self.target {
            (self.target, self.round_size) = (needed.max(policy.least), 1);
        } else if self.next_round_ms.is_some_and(|at_ms| at_ms <= now_ms) {
            let grown = (self.target.max(self.executors()) + self.round_size)
                .min(needed)
                .min(policy.most)
                .max(policy.least);
            self.round_size = if grown.saturating_sub(self.target) == self.round_size {
                self.round_size * 2
            } else {
                1
            };
            (self.target, self.next_round_ms) = (grown, Some(now_ms + policy.sustained_backlog_ms));
        }

        let spare = self
            .executors()
            .saturating_sub(policy.least.max(self.target));
        let has_timed_out = |executor: &Executor| {
            let patience_ms = self.idle_timeout_ms.max(if executor.has_shuffle {
                policy.shuffle_timeout_ms
            } else {
                0
            });
            executor.tasks.is_empty() && now_ms - executor.idle_since_ms >= patience_ms
        };
        let idle = self
            .executors
            .iter()
            .filter(|(_, executor)| has_timed_out(executor))
            .map(|(id, _)| *id);
        idle.take(spare as usize)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|id| self.drop_executor(id));
    }

    fn run_tasks(&mut self, now_ms: u64) {
        let Some((stage, later)) = self.stages.split_first() else {
            return;
        };
        let is_read_later = later.first().is_some_and(|next| next.tasks > 0);
        let mut is_running = stage.tasks == 0 && now_ms < self.stage_since_ms + stage.each_ms;
        for executor in self.executors.values_mut() {
            if !executor.tasks.is_empty() {
                executor.idle_since_ms = now_ms;
                executor.has_shuffle |= is_read_later;
            }
            executor.tasks.retain(|end_ms| *end_ms > now_ms);
            let started = self.waiting.min(self.slots - executor.tasks.len() as u32);
            executor
                .tasks
                .extend((0..started).map(|_| now_ms + stage.each_ms));
            self.waiting -= started;
            is_running |= !executor.tasks.is_empty();
        }
        if is_running {
            self.active_ms = now_ms;
        } else if self.waiting == 0 {
            if !is_read_later {
                self.executors
                    .values_mut()
                    .for_each(|executor| executor.has_shuffle = false);
            }
            (self.stages, self.stage_since_ms) = (later, now_ms);
            self.waiting = later.first().map_or(0, |next| next.tasks);
            self.finished_ms = later.is_empty().then_some(now_ms);
        }
    }
}
