//! `firesteel agent`: runs an allocator for the driver at the other end of the standard streams.

use std::collections::{BTreeSet, HashMap};
use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use firesteel_cluster::{Api, Client, Patience};
use firesteel_core::{Error, Result};
use firesteel_job::objects::{items, text};
use firesteel_job::{Application, Environment, Problems, ProfileRequests, Severity};
use firesteel_loader::Registry;
use firesteel_plan::Plan;
use firesteel_storage::read_and_plan;
use http::Method;
use serde_json::Value;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::endings::Endings;
use crate::ledger::{Ledger, News, Outcome, Request};
use crate::messages::{FromDriver, PROTOCOL, Start, Target, ToDriver};
use crate::prototype::Prototype;
use crate::requests::Executors;
use crate::watcher::{self, Seen};

enum Input {
    Line(String),
    News(News),
    Ending(Value),
    Concluded(Request, Outcome),
    Broken(Error),
}

/// Returns when the driver says so, or is gone. An error has been passed on to the driver.
pub async fn run(registry: &Registry, environment: &Environment) -> Result<()> {
    let (sender, mut inputs) = unbounded_channel();
    let (first, started) = tokio::sync::oneshot::channel();
    let lines = sender.clone();
    std::thread::spawn(move || {
        let mut input = std::io::stdin().lines().map_while(|line| line.ok());
        let _ = first.send(input.next().unwrap_or_default());
        input.for_each(|line| drop(lines.send(Input::Line(line))));
        // The driver is gone, and whatever this process is waiting for no longer matters.
        std::process::exit(0);
    });
    let outcome = async {
        let start = parse_start(&started.await.unwrap_or_default())?;
        Agent::start(start, registry, environment, sender)
            .await?
            .serve(&mut inputs)
            .await
    };
    outcome
        .await
        .inspect_err(|error| drop(tell(&[ToDriver::Fail(1, error.to_string())])))
}

/// The line holds secrets, so the parser's account of it is left out.
fn parse_start(line: &str) -> Result<Start> {
    serde_json::from_str(line).ok().filter(|start: &Start| start.protocol == PROTOCOL).ok_or_else(|| {
        Error::new("the agent was not started by the firesteel.jar of its own release")
            .fix("install the jar and the binary from one archive; to start a job, use `firesteel submit`")
    })
}

fn tell(messages: &[ToDriver]) -> Result<()> {
    let mut lines = Vec::new();
    for message in messages {
        serde_json::to_writer(&mut lines, message)?;
        lines.push(b'\n');
    }
    Ok(std::io::stdout().write_all(&lines)?)
}

#[derive(PartialEq, Eq)]
enum Phase {
    Listening,
    Deciding,
    Ending,
}

struct Agent {
    plan: Plan,
    ledger: Ledger,
    executors: Arc<Executors>,
    prototypes: HashMap<u32, Prototype>,
    /// By their paths.
    workloads: BTreeSet<String>,
    sender: UnboundedSender<Input>,
    requests: JoinSet<()>,
    phase: Phase,
    /// The wall clock is read once, so that setting it cannot stall or hurry the timers.
    epoch: (Instant, u64),
}

impl Agent {
    async fn start(
        start: Start,
        registry: &Registry,
        environment: &Environment,
        sender: UnboundedSender<Input>,
    ) -> Result<Self> {
        let mut problems = Problems::default();
        let application = Application::of_running_driver(
            start.conf,
            &start.spark_version,
            start.driver,
            environment,
            &mut problems,
        )?;
        // The driver runs with these values, so Spark either takes them or never reads them.
        for problem in problems.take() {
            if problem.severity == Severity::Error {
                let key = problem.key.unwrap_or_default();
                tracing::warn!("the allocator ignores {key}: {}", problem.message);
            }
        }
        let plan = read_and_plan(application, registry, &mut problems).await;
        let errors: Vec<String> = problems
            .take()
            .iter()
            .filter(|problem| problem.severity == Severity::Error)
            .map(ToString::to_string)
            .collect();
        if !errors.is_empty() {
            return Err(Error::new(errors.join("\n")));
        }
        let (conf, driver) = (
            plan.effective_conf(),
            plan.application
                .running
                .as_ref()
                .and_then(|running| running.pod.clone()),
        );
        let (url, client) = Client::of_driver(conf);
        let executors = Arc::new(Executors {
            api: Api::connect(&url, client, conf, environment, None).await?,
            namespace: plan.application.namespace().to_owned(),
            app_id: plan.application.id.clone(),
            naming: Prototype::new(&plan, 0, &ProfileRequests::new())?.naming()?,
            driver_owns_claims: driver.is_some()
                && conf.flag("spark.kubernetes.driver.ownPersistentVolumeClaim")? != Some(false),
            driver,
        });
        let epoch = (
            Instant::now(),
            jiff::Timestamp::now().as_millisecond() as u64,
        );
        let mut ledger = Ledger::new(
            plan.allocator()?,
            conf,
            executors.naming.clone(),
            executors.claim_sets().await?,
            fastrand::u64(..),
        )?;
        ledger.recall(&start.memory, epoch.1)?;
        // Until then the driver's Service has no address for executors to find.
        if conf.flag("spark.kubernetes.driver.service.publishNotReadyAddresses")? != Some(true) {
            let patience = conf.duration(
                "spark.kubernetes.allocation.driver.readinessTimeout",
                Duration::from_secs(1),
            )?;
            let _ = timeout(
                patience.unwrap_or(Duration::from_secs(1)),
                driver_is_ready(&executors),
            )
            .await;
        }
        let (watched, news) = (executors.clone(), sender.clone());
        let endings = Endings::new(conf, &executors.naming)?;
        tokio::spawn(async move {
            let pass_on = |seen: Seen| match seen {
                Seen::News(item) => drop(news.send(Input::News(item))),
                Seen::Ending(pod) => {
                    if let Some(pod) = endings.for_driver(pod) {
                        let _ = news.send(Input::Ending(pod));
                    }
                }
            };
            let error = watcher::watch(&watched, pass_on).await;
            let _ = news.send(Input::Broken(error));
        });
        let (prototypes, workloads, requests) = (HashMap::new(), BTreeSet::new(), JoinSet::new());
        Ok(Self {
            plan,
            ledger,
            executors,
            prototypes,
            workloads,
            sender,
            requests,
            phase: Phase::Listening,
            epoch,
        })
    }

    fn now_ms(&self) -> u64 {
        self.epoch.1 + self.epoch.0.elapsed().as_millis() as u64
    }

    async fn serve(mut self, inputs: &mut UnboundedReceiver<Input>) -> Result<()> {
        let (mut batch, mut now_ms) = (Vec::new(), self.now_ms());
        loop {
            let wake_at = self
                .ledger
                .wake_at_ms(now_ms)
                .filter(|_| self.phase == Phase::Deciding);
            let wake_at = wake_at.map(|at_ms| {
                self.epoch.0 + Duration::from_millis(at_ms.saturating_sub(self.epoch.1))
            });
            // All the news that is there goes into one decision.
            tokio::select! {
                _ = inputs.recv_many(&mut batch, usize::MAX) => {}
                () = sleep_until(wake_at.unwrap_or(self.epoch.0)), if wake_at.is_some() => {}
            }
            now_ms = self.now_ms();
            for input in batch.drain(..) {
                match input {
                    Input::Line(line) => match serde_json::from_str(&line)? {
                        FromDriver::Targets(targets) => targets
                            .into_iter()
                            .try_for_each(|target| self.aim(target))?,
                        FromDriver::Executor(id, state) => {
                            self.ledger.set_executor_state(id, state)
                        }
                        FromDriver::Replayed if self.phase == Phase::Listening => {
                            self.phase = Phase::Deciding
                        }
                        FromDriver::Replayed => {}
                        FromDriver::Ending => self.phase = Phase::Ending,
                        FromDriver::Stop => {
                            self.stop().await;
                            return Ok(());
                        }
                    },
                    Input::News(news) => self.ledger.learn(news, now_ms),
                    Input::Ending(pod) => tell(&[ToDriver::Ending(pod)])?,
                    Input::Concluded(request, outcome) => {
                        self.ledger.conclude(request, outcome, now_ms)
                    }
                    Input::Broken(error) => return Err(error),
                }
            }
            if self.phase == Phase::Deciding {
                self.take_turn(now_ms)?;
            }
        }
    }

    fn take_turn(&mut self, now_ms: u64) -> Result<()> {
        let requests = self.ledger.turn(now_ms);
        let mut messages = std::mem::take(&mut self.ledger.outbox);
        // Requests that were sent side by side fail for one reason.
        if let Some(first) = messages
            .iter()
            .position(|message| matches!(message, ToDriver::Fail(..)))
        {
            self.phase = Phase::Ending;
            messages.truncate(first + 1);
            return tell(&messages);
        }
        tell(&messages)?;
        requests
            .into_iter()
            .try_for_each(|request| self.send(request))
    }

    fn aim(
        &mut self,
        Target {
            profile,
            count,
            resources,
        }: Target,
    ) -> Result<()> {
        if !self.prototypes.contains_key(&profile) {
            let prototype = Prototype::new(&self.plan, profile, &resources)?;
            self.ledger.add_profile(profile, prototype.profile()?);
            self.prototypes.insert(profile, prototype);
        }
        self.ledger.set_target(profile, count);
        Ok(())
    }

    fn send(&mut self, request: Request) -> Result<()> {
        let (executors, sender) = (self.executors.clone(), self.sender.clone());
        let (pod, claims) = match &request {
            Request::Create(id, wanted) => {
                let unknown = || {
                    Error::new(format!(
                        "the driver has no resource profile {}",
                        wanted.profile
                    ))
                };
                self.prototypes
                    .get(&wanted.profile)
                    .ok_or_else(unknown)?
                    .stamp(*id, wanted)?
            }
            Request::Scale(workload) => {
                self.workloads.insert(
                    executors
                        .place_of(workload)
                        .item(text(&workload["metadata"]["name"])),
                );
                Default::default()
            }
            _ => Default::default(),
        };
        while self.requests.try_join_next().is_some() {}
        self.requests.spawn(async move {
            let outcome = match &request {
                Request::Create(..) => executors
                    .create(pod, claims)
                    .await
                    .unwrap_or_else(|outcome| outcome),
                Request::Delete(name) => executors.change(name, &Value::Null).await,
                Request::Patch(name, patch) => executors.change(name, patch).await,
                Request::Scale(workload) => executors.scale(workload).await,
            };
            let _ = sender.send(Input::Concluded(request, outcome));
        });
        Ok(())
    }

    /// Creations in flight are awaited, since they would land after the deletion.
    async fn stop(self) {
        let _ = timeout(Duration::from_secs(5), self.requests.join_all()).await;
        let pods = self.executors.pods_path();
        // The driver waits for half a minute, and its end ends this process too.
        let api = self.executors.api.with(Patience::Endless);
        for path in self.workloads.into_iter().chain([pods]) {
            if let Err(failure) = api
                .exchange::<serde::de::IgnoredAny>(Method::DELETE, &path, &Value::Null)
                .await
                && !failure.is(404)
            {
                tracing::warn!("{}", failure.explain("delete the executors"));
            }
        }
    }
}

async fn driver_is_ready(executors: &Executors) {
    let Some(driver) = &executors.driver else {
        return;
    };
    let is_ready = |pod: Value| {
        items(&pod["status"]["conditions"])
            .iter()
            .any(|condition| condition["type"] == "Ready" && condition["status"] == "True")
    };
    while !executors
        .api
        .get(&executors.collection("pods").item(text(&driver["name"])))
        .await
        .is_ok_and(is_ready)
    {
        sleep(Duration::from_millis(200)).await;
    }
}
