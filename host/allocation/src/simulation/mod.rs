//! An allocator and the real ledger on a virtual clock, between models of the driver and the cluster.

mod cluster;
mod driver;

use std::collections::{BTreeMap, BTreeSet};

use firesteel_core::allocator::PodAllocator;
use firesteel_core::{Conf, Error, Result};
use firesteel_job::ProfileRequests;
use firesteel_plan::Plan;
use serde::Serialize;
use serde_json::Value;

use self::cluster::Cluster;
use self::driver::Driver;
use super::ledger::{Ledger, News, Outcome, Request};
use super::messages::{Standing, ToDriver};
use super::prototype::{Naming, Prototype};

pub use self::driver::Stage;

/// How often Spark's driver reconsiders its target.
const TICK_MS: u64 = 100;
const LONGEST_MS: u64 = 24 * 3600 * 1000;
/// A job is stuck if no task has ended or run for this long.
const STUCK_MS: u64 = 3600 * 1000;
/// After the last task, everything must have come to rest by this long past the idle timeout.
const AFTERMATH_MS: u64 = 120_000;

#[derive(Clone, Debug, Default)]
pub struct Scenario {
    pub stages: Vec<Stage>,
    /// How many executors the nodes have room for.
    pub room: usize,
    /// How many pods the namespace may hold.
    pub quota: Option<usize>,
    /// Node selector terms that no node meets.
    pub no_room_for: Vec<(String, String)>,
    pub startup_ms: u64,
    /// The mean time between lost pods.
    pub lose_every_ms: Option<u64>,
    /// Events are late, lost and repeated, replies are lost, and the agent is killed.
    pub is_unruly: bool,
    pub seed: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Sample {
    pub at_ms: u64,
    pub target: u32,
    pub pending: u32,
    pub running: u32,
}

#[derive(Debug, Default, Serialize)]
pub struct Report {
    /// When the last task ended.
    pub finished_ms: Option<u64>,
    /// When everything had come to rest.
    pub ended_ms: u64,
    pub pods_created: u32,
    pub pods_lost: u32,
    pub claim_sets: usize,
    pub requests: u32,
    pub agent_restarts: u32,
    pub executor_seconds: u64,
    /// What no allocator may do.
    pub faults: BTreeSet<String>,
    /// One for each change.
    pub samples: Vec<Sample>,
}

enum Event {
    Arrives(Request, u32),
    /// Those that are for the agent carry the number of the agent that they were meant for.
    Reply(Request, Outcome, u32),
    Watched(News, u32),
    Told(u64, Standing, u32),
    Relist(u32),
}

pub fn run(plan: &Plan, scenario: &Scenario) -> Result<Report> {
    let prototype = Prototype::new(plan, 0, &ProfileRequests::new())?;
    let naming = prototype.naming()?;
    let make = || plan.allocator();
    let mut world = World {
        scenario,
        conf: plan.effective_conf(),
        make: &make,
        ledger: Ledger::new(make()?, plan.effective_conf(), naming.clone(), None)?,
        cluster: Cluster::new(scenario, naming.clone()),
        driver: Driver::new(
            plan.effective_conf(),
            &scenario.stages,
            plan.initial_executors,
        )?,
        profile: prototype.profile()?,
        naming,
        memory: BTreeMap::new(),
        events: BTreeMap::new(),
        random: fastrand::Rng::with_seed(scenario.seed),
        report: Report::default(),
        now_ms: 0,
        sequence: 0,
        watch_ms: 0,
        pipe_ms: 0,
        is_watching: false,
    };
    world.run()?;
    Ok(world.report)
}

struct World<'a> {
    scenario: &'a Scenario,
    conf: &'a Conf,
    make: &'a dyn Fn() -> Result<Box<dyn PodAllocator>>,
    naming: Naming,
    profile: firesteel_core::allocator::Profile,
    ledger: Ledger,
    cluster: Cluster<'a>,
    driver: Driver<'a>,
    memory: BTreeMap<String, Value>,
    /// By time, then by order of scheduling.
    events: BTreeMap<(u64, u64), Event>,
    random: fastrand::Rng,
    report: Report,
    now_ms: u64,
    sequence: u64,
    /// When the latest item on each of the two ordered channels arrives.
    watch_ms: u64,
    pipe_ms: u64,
    is_watching: bool,
}

impl World<'_> {
    fn run(&mut self) -> Result<()> {
        self.start_agent()?;
        let (mut executor_ms, mut target) = (0, self.driver.target);
        while !self.is_over() {
            self.now_ms += TICK_MS;
            while let Some(due) = self
                .events
                .first_entry()
                .filter(|next| next.key().0 <= self.now_ms)
            {
                let event = due.remove();
                self.deliver(event);
            }
            self.trouble()?;
            self.cluster.advance(self.now_ms, &mut self.driver);
            self.driver.advance(self.now_ms);
            if std::mem::replace(&mut target, self.driver.target) != target {
                self.ledger.set_target(0, target);
            }
            self.take_turn()?;
            self.broadcast();

            let (pending, running) = (self.cluster.pending(&self.driver), self.driver.executors());
            executor_ms += u64::from(running) * TICK_MS;
            let sample = Sample {
                at_ms: self.now_ms,
                target,
                pending,
                running,
            };
            if self.report.samples.last().is_none_or(|last| {
                Sample {
                    at_ms: self.now_ms,
                    ..*last
                } != sample
            }) {
                self.report.samples.push(sample);
            }
        }
        self.report.executor_seconds = executor_ms / 1000;
        (self.report.finished_ms, self.report.ended_ms) = (self.driver.finished_ms, self.now_ms);
        self.judge();
        Ok(())
    }

    fn is_at_rest(&self) -> bool {
        let expected = self.driver.resting_count();
        self.events.is_empty()
            && self.driver.target == expected
            && self.cluster.is_at_rest(expected, &self.driver)
    }

    fn is_over(&self) -> bool {
        match self.driver.finished_ms {
            Some(at_ms) => {
                self.is_at_rest()
                    || self.now_ms > at_ms + 2 * self.driver.idle_timeout_ms + AFTERMATH_MS
            }
            None => self.now_ms > LONGEST_MS.min(self.driver.active_ms + STUCK_MS),
        }
    }

    fn judge(&mut self) {
        let fault = match self.driver.finished_ms {
            None => Some("the job did not finish".to_owned()),
            Some(_) if self.is_at_rest() => None,
            Some(_) => Some(format!(
                "it ended with {} pods for a target of {}",
                self.cluster.len(),
                self.driver.target
            )),
        };
        self.report.faults = std::mem::take(&mut self.cluster.faults)
            .into_iter()
            .chain(fault)
            .collect();
        (self.report.pods_created, self.report.claim_sets) =
            (self.cluster.created, self.cluster.claim_sets.len());
    }

    fn start_agent(&mut self) -> Result<()> {
        let claim_sets = (!self.naming.claims.is_empty()).then(|| self.cluster.claim_sets.clone());
        self.ledger = Ledger::new((self.make)()?, self.conf, self.naming.clone(), claim_sets)?;
        self.ledger.recall(&self.memory, self.now_ms)?;
        self.driver
            .standings
            .iter()
            .for_each(|(id, standing)| self.ledger.set_standing(*id, *standing));
        self.ledger.add_profile(0, self.profile.clone());
        self.ledger.set_target(0, self.driver.target);
        self.break_watch();
        Ok(())
    }

    fn break_watch(&mut self) {
        self.is_watching = false;
        let at_ms = self.now_ms + self.delay_ms();
        self.schedule(at_ms, Event::Relist(self.report.agent_restarts));
    }

    fn happens(&mut self, one_in: u64) -> bool {
        self.scenario.is_unruly
            && self.driver.finished_ms.is_none()
            && self.random.u64(..one_in) == 0
    }

    fn delay_ms(&mut self) -> u64 {
        if self.happens(10) {
            self.random.u64(..8000)
        } else {
            0
        }
    }

    fn trouble(&mut self) -> Result<()> {
        let loses = self
            .scenario
            .lose_every_ms
            .is_some_and(|mean_ms| self.random.u64(..mean_ms.max(1)) < TICK_MS);
        if loses && self.driver.finished_ms.is_none() {
            self.report.pods_lost += u32::from(self.cluster.lose(
                self.random.usize(..),
                self.now_ms,
                &mut self.driver,
            ));
        }
        if self.happens(400) {
            self.report.agent_restarts += 1;
            self.start_agent()?;
        } else if self.is_watching && self.happens(200) {
            self.break_watch();
        }
        Ok(())
    }

    fn schedule(&mut self, at_ms: u64, event: Event) {
        self.sequence += 1;
        self.events.insert((at_ms, self.sequence), event);
    }

    fn deliver(&mut self, event: Event) {
        let current = self.report.agent_restarts;
        match event {
            Event::Arrives(request, agent) => {
                let mut outcome = self.cluster.serve(&request, self.now_ms, &mut self.driver);
                if self.happens(15) {
                    outcome = Outcome::Later("no reply".to_owned());
                }
                let at_ms = self.now_ms + self.delay_ms();
                self.schedule(at_ms, Event::Reply(request, outcome, agent));
            }
            Event::Reply(request, outcome, agent) if agent == current => {
                self.ledger.conclude(request, outcome, self.now_ms)
            }
            Event::Watched(news, agent) if agent == current => self.ledger.learn(news, self.now_ms),
            Event::Told(id, standing, agent) if agent == current => {
                self.ledger.set_standing(id, standing)
            }
            Event::Relist(agent) if agent == current => {
                self.is_watching = true;
                self.cluster.news.clear();
                self.watched(self.cluster.list());
            }
            _ => {}
        }
    }

    fn watched(&mut self, news: News) {
        self.watch_ms = self.watch_ms.max(self.now_ms + self.delay_ms());
        self.schedule(
            self.watch_ms,
            Event::Watched(news, self.report.agent_restarts),
        );
    }

    fn take_turn(&mut self) -> Result<()> {
        let requests = self.ledger.turn(self.now_ms);
        for message in std::mem::take(&mut self.ledger.outbox) {
            match message {
                ToDriver::Remember(key, Value::Null) => drop(self.memory.remove(&key)),
                ToDriver::Remember(key, value) => drop(self.memory.insert(key, value)),
                ToDriver::Bar(id) => self.driver.bar(id),
                ToDriver::Lost(id) => self.driver.drop_executor(id),
                ToDriver::Ending(_) => {}
                ToDriver::Fail(_, cause) => return Err(Error::new(cause)),
            }
        }
        for request in requests {
            self.report.requests += 1;
            self.schedule(
                self.now_ms,
                Event::Arrives(request, self.report.agent_restarts),
            );
        }
        Ok(())
    }

    fn broadcast(&mut self) {
        for (is_gone, pod) in std::mem::take(&mut self.cluster.news)
            .into_iter()
            .filter(|_| self.is_watching)
            .collect::<Vec<_>>()
        {
            let news = || {
                if is_gone {
                    News::Gone(pod.clone())
                } else {
                    News::Changed(pod.clone())
                }
            };
            self.watched(news());
            if self.happens(10) {
                let again_ms = self.watch_ms + self.random.u64(..5000);
                self.schedule(again_ms, Event::Watched(news(), self.report.agent_restarts));
            }
        }
        for (id, standing) in std::mem::take(&mut self.driver.news) {
            self.pipe_ms = self.pipe_ms.max(self.now_ms + self.delay_ms());
            self.schedule(
                self.pipe_ms,
                Event::Told(id, standing, self.report.agent_restarts),
            );
        }
    }
}
