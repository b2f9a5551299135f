//! A model of Spark's driver: stages of equal tasks, under static or dynamic allocation.

use std::collections::BTreeMap;
use std::time::Duration;

use firesteel_core::{Conf, Result, keys};

use super::scenario::Stage;
use crate::messages::ExecutorState;

#[derive(Default)]
struct Executor {
    /// When each of its tasks will end.
    tasks: Vec<u64>,
    idle_since_ms: u64,
    has_shuffle: bool,
}

/// The settings of dynamic allocation.
#[derive(Clone, Copy)]
struct Policy {
    least: u32,
    most: u32,
    backlog_ms: u64,
    sustained_backlog_ms: u64,
    /// How long shuffle data that a job still needs keeps an idle executor.
    shuffle_timeout_ms: u64,
}

impl Policy {
    fn new(conf: &Conf) -> Result<Self> {
        let backlog_ms = millis(conf, keys::BACKLOG_TIMEOUT)?.unwrap_or(1000);
        let shuffle_timeout_ms = if conf.flag(keys::SHUFFLE_TRACKING)? == Some(false) {
            0
        } else {
            millis(conf, keys::SHUFFLE_TRACKING_TIMEOUT)?.unwrap_or(u64::MAX)
        };
        Ok(Self {
            least: conf.count(keys::MIN_EXECUTORS)?.unwrap_or(0),
            most: conf.count(keys::MAX_EXECUTORS)?.unwrap_or(u32::MAX),
            backlog_ms,
            sustained_backlog_ms: millis(conf, keys::SUSTAINED_BACKLOG_TIMEOUT)?
                .unwrap_or(backlog_ms),
            shuffle_timeout_ms,
        })
    }
}

/// A bare number is seconds.
fn millis(conf: &Conf, key: &str) -> Result<Option<u64>> {
    let time = conf.duration(key, Duration::from_secs(1))?;
    Ok(time.map(|time| time.as_millis() as u64))
}

pub struct Driver<'a> {
    pub target: u32,
    pub states: BTreeMap<u64, ExecutorState>,
    /// Changes of `states` that the agent is yet to be told.
    pub news: Vec<(u64, ExecutorState)>,
    pub finished_ms: Option<u64>,
    /// When the job last made progress.
    pub active_ms: u64,
    pub idle_timeout_ms: u64,
    policy: Option<Policy>,
    /// How many tasks an executor runs at once.
    slots: u32,
    /// The current stage and those after it.
    stages: &'a [Stage],
    stage_since_ms: u64,
    /// Tasks that have no executor.
    waiting: u32,
    executors: BTreeMap<u64, Executor>,
    /// While tasks wait, the target grows in rounds, each twice the size of the last.
    next_round_ms: Option<u64>,
    round_size: u32,
    highest_given_id: u64,
}

impl<'a> Driver<'a> {
    pub fn new(conf: &Conf, stages: &'a [Stage], initial_executors: u32) -> Result<Self> {
        let policy = Policy::new(conf)?;
        let is_dynamic = conf.flag(keys::DYNAMIC_ALLOCATION)? == Some(true);
        let cores = conf.count(keys::CORES.executor)?.unwrap_or(1);
        let task_cores = conf.number(keys::TASK_CPUS)?.unwrap_or(1.0);
        let slots = (f64::from(cores) / task_cores) as u32;
        Ok(Self {
            target: initial_executors,
            states: BTreeMap::new(),
            news: Vec::new(),
            finished_ms: None,
            active_ms: 0,
            idle_timeout_ms: millis(conf, keys::EXECUTOR_IDLE_TIMEOUT)?.unwrap_or(60_000),
            policy: is_dynamic.then_some(policy),
            slots: slots.max(1),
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
        self.policy.map_or(self.target, |policy| policy.least)
    }

    /// Whether it has dropped or barred the executor.
    pub fn has_dismissed(&self, id: u64) -> bool {
        self.states.contains_key(&id) && !self.executors.contains_key(&id)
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

    fn set(&mut self, id: u64, state: ExecutorState) {
        self.states.insert(id, state);
        self.news.push((id, state));
    }

    /// Returns whether the executor is let in.
    pub fn register(&mut self, id: u64, now_ms: u64) -> bool {
        if self.states.contains_key(&id) {
            return false;
        }
        let executor = Executor {
            idle_since_ms: now_ms,
            ..Executor::default()
        };
        self.executors.insert(id, executor);
        self.set(id, ExecutorState::Registered);
        true
    }

    pub fn bar(&mut self, id: u64) {
        let state = self.states.get(&id).copied();
        self.set(id, state.unwrap_or(ExecutorState::Barred));
    }

    pub fn drop_executor(&mut self, id: u64) {
        if let Some(executor) = self.executors.remove(&id) {
            self.waiting += executor.tasks.len() as u32;
            self.set(id, ExecutorState::Dropped);
        }
    }

    pub fn advance(&mut self, now_ms: u64) {
        self.run_tasks(now_ms);
        if let Some(policy) = self.policy {
            self.update_target(policy, now_ms);
            self.drop_idle_executors(policy, now_ms);
        }
    }

    fn update_target(&mut self, policy: Policy, now_ms: u64) {
        if self.waiting == 0 {
            self.next_round_ms = None;
            self.round_size = 1;
        } else {
            self.next_round_ms.get_or_insert(now_ms + policy.backlog_ms);
        }
        let running = self.executors.values().map(|executor| executor.tasks.len());
        let tasks = self.waiting + running.sum::<usize>() as u32;
        let needed = tasks.div_ceil(self.slots);
        if needed < self.target {
            self.target = needed.max(policy.least);
            self.round_size = 1;
        } else if self.next_round_ms.is_some_and(|at_ms| at_ms <= now_ms) {
            let unbounded = self.target.max(self.executors()) + self.round_size;
            let grown = unbounded.min(needed).min(policy.most).max(policy.least);
            let is_full_round = grown.saturating_sub(self.target) == self.round_size;
            self.round_size = if is_full_round {
                self.round_size * 2
            } else {
                1
            };
            self.target = grown;
            self.next_round_ms = Some(now_ms + policy.sustained_backlog_ms);
        }
    }

    fn drop_idle_executors(&mut self, policy: Policy, now_ms: u64) {
        let spare = self
            .executors()
            .saturating_sub(policy.least.max(self.target));
        let mut idle = Vec::new();
        for (&id, executor) in &self.executors {
            let mut timeout_ms = self.idle_timeout_ms;
            if executor.has_shuffle {
                timeout_ms = timeout_ms.max(policy.shuffle_timeout_ms);
            }
            if executor.tasks.is_empty() && now_ms - executor.idle_since_ms >= timeout_ms {
                idle.push(id);
            }
        }
        for id in idle.into_iter().take(spare as usize) {
            self.drop_executor(id);
        }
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
                for executor in self.executors.values_mut() {
                    executor.has_shuffle = false;
                }
            }
            self.stages = later;
            self.stage_since_ms = now_ms;
            self.waiting = later.first().map_or(0, |next| next.tasks);
            self.finished_ms = later.is_empty().then_some(now_ms);
        }
    }
}
