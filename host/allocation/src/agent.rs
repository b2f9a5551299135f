//! `firesteel agent`: runs an allocator for the driver at the other end of the standard streams.

use std::collections::{BTreeSet, HashMap};
use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use firesteel_cluster::{Api, Client, EarlyExecutors, Patience};
use firesteel_core::{Conf, Error, Result, keys};
use firesteel_job::objects::{apply_patch, items, text};
use firesteel_job::{Application, Environment, Problems, ProfileRequests, RunningDriver, Severity};
use firesteel_loader::Registry;
use firesteel_plan::Plan;
use firesteel_storage::read_and_plan;
use http::Method;
use serde_json::{Value, json};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::endings::Endings;
use crate::ledger::{Ledger, News, Outcome, Request};
use crate::messages::{FromDriver, PROTOCOL, Start, Target, ToDriver};
use crate::prototype::{EXECUTOR_ID_LABEL, Prototype};
use crate::requests::Executors;
use crate::watcher::{self, Seen};
use crate::{early, gang, waits};

/// The key under which the driver remembers the paths of the workloads.
const WORKLOADS: &str = "workloads";
const READINESS_INTERVAL: Duration = Duration::from_millis(200);
const RECONNECT_PAUSE: Duration = Duration::from_secs(5);
/// How long a stop waits for the requests in flight.
const LANDING_TIME: Duration = Duration::from_secs(5);

enum Input {
    /// From the driver.
    Line(String),
    News(News),
    Ending(Value),
    Concluded(Request, Outcome),
    /// The API server refuses the watch.
    Broken(Error),
}

/// Returns when the driver says so, or is gone. An error has been passed on to the driver.
pub async fn run(registry: &Registry, environment: &Environment) -> Result<()> {
    let (sender, mut inputs) = unbounded_channel();
    let first_line = read_standard_input(sender.clone());
    let outcome = async {
        let start = parse_start(&first_line.await.unwrap_or_default())?;
        let agent = Agent::start(start, registry, environment, sender).await?;
        agent.serve(&mut inputs).await
    }
    .await;
    if let Err(error) = &outcome {
        let _ = tell(&[ToDriver::Fail(1, error.to_string())]);
    }
    outcome
}

/// Returns the first line, and sends the others on. The end of the input ends the process.
fn read_standard_input(sender: UnboundedSender<Input>) -> oneshot::Receiver<String> {
    let (first_sender, first_line) = oneshot::channel();
    std::thread::spawn(move || {
        let mut lines = std::io::stdin().lines().map_while(|line| line.ok());
        let _ = first_sender.send(lines.next().unwrap_or_default());
        for line in lines {
            let _ = sender.send(Input::Line(line));
        }
        // The driver is gone, and whatever this process is waiting for no longer matters.
        std::process::exit(0);
    });
    first_line
}

/// The line holds secrets, so the parser's account of it is left out.
fn parse_start(line: &str) -> Result<Start> {
    if let Ok(start) = serde_json::from_str::<Start>(line)
        && start.protocol == PROTOCOL
    {
        return Ok(start);
    }
    let message = "the agent was not started by the firesteel.jar of its own release";
    let fix = "install the jar and the binary from one archive; to start a job, use \
               `firesteel submit`";
    Err(Error::new(message).fix(fix))
}

fn tell(messages: &[ToDriver]) -> Result<()> {
    let mut lines = Vec::new();
    for message in messages {
        serde_json::to_writer(&mut lines, message)?;
        lines.push(b'\n');
    }
    Ok(std::io::stdout().write_all(&lines)?)
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    /// The driver is still repeating what it told earlier agents.
    Listening,
    Deciding,
    /// The application is ending, or has been told to.
    Ending,
    /// The driver has asked for the executors to be deleted.
    Stopping,
}

/// The wall clock is read once, so that setting it cannot stall or hurry the timers.
struct Clock {
    started: Instant,
    started_ms: u64,
}

impl Clock {
    fn start() -> Self {
        Self {
            started: Instant::now(),
            started_ms: jiff::Timestamp::now().as_millisecond() as u64,
        }
    }

    fn now_ms(&self) -> u64 {
        self.started_ms + self.started.elapsed().as_millis() as u64
    }

    /// Never returns for `None`.
    async fn sleep_until(&self, at_ms: Option<u64>) {
        let Some(at_ms) = at_ms else {
            return std::future::pending().await;
        };
        let since_start = Duration::from_millis(at_ms.saturating_sub(self.started_ms));
        sleep_until(self.started + since_start).await;
    }
}

struct Agent {
    plan: Plan,
    ledger: Ledger,
    executors: Arc<Executors>,
    prototypes: HashMap<u32, Prototype>,
    /// For each new pod.
    gang_patch: Value,
    /// By their paths.
    workloads: BTreeSet<String>,
    sender: UnboundedSender<Input>,
    requests: JoinSet<()>,
    /// For each pod whose creation is in flight, by its id. Dropping one ends that request.
    creations: HashMap<u64, oneshot::Sender<()>>,
    phase: Phase,
    clock: Clock,
    lacks_executors: Arc<AtomicBool>,
}

impl Agent {
    async fn start(
        start: Start,
        registry: &Registry,
        environment: &Environment,
        sender: UnboundedSender<Input>,
    ) -> Result<Self> {
        let application =
            application_of(start.conf, &start.spark_version, start.driver, environment)?;
        let plan = plan_executors(application, registry).await?;
        let conf = plan.effective_conf();
        let is_successor = !start.memory.is_empty();
        let executors = Arc::new(connect(&plan, environment, is_successor).await?);
        let clock = Clock::start();
        let mut ledger = Ledger::new(
            plan.allocator()?,
            conf,
            executors.naming.clone(),
            executors.claim_sets().await?,
            fastrand::u64(..),
        )?;
        ledger.recall(&start.memory, clock.now_ms())?;
        let early_count = firesteel_plan::early::count(conf);
        if early_count > 0 {
            let adoption = early::adoption(&plan, environment);
            if adoption.is_none() {
                let unwanted = EarlyExecutors::of_plan(&plan);
                tokio::spawn(early::delete_claims(unwanted, executors.clone()));
            }
            ledger.expect_early(early_count.into(), adoption);
        }
        let workloads = match start.memory.get(WORKLOADS) {
            Some(paths) => serde_json::from_value(paths.clone())?,
            None => BTreeSet::new(),
        };
        let gang_patch = gang::loosen(&executors.api, conf).await;
        wait_for_driver(&executors, conf).await?;
        let endings = Endings::new(conf, &executors.naming)?;
        tokio::spawn(watch(executors.clone(), endings, sender.clone()));
        let lacks_executors = Arc::<AtomicBool>::default();
        tokio::spawn(waits::explain(executors.clone(), lacks_executors.clone()));
        Ok(Self {
            plan,
            ledger,
            executors,
            prototypes: HashMap::new(),
            gang_patch,
            workloads,
            sender,
            requests: JoinSet::new(),
            creations: HashMap::new(),
            phase: Phase::Listening,
            clock,
            lacks_executors,
        })
    }

    async fn serve(mut self, inputs: &mut UnboundedReceiver<Input>) -> Result<()> {
        let mut batch = Vec::new();
        let mut wake_at_ms = None;
        loop {
            // All the news that is there goes into one decision.
            tokio::select! {
                _ = inputs.recv_many(&mut batch, usize::MAX) => {}
                () = self.clock.sleep_until(wake_at_ms), if self.phase == Phase::Deciding => {}
            }
            let now_ms = self.clock.now_ms();
            for input in batch.drain(..) {
                if let Err(error) = self.take_in(input, now_ms) {
                    self.fail(&error)?;
                }
            }
            if self.phase == Phase::Deciding
                && let Err(error) = self.take_turn(now_ms)
            {
                self.fail(&error)?;
            }
            if self.phase == Phase::Stopping {
                self.stop().await;
                return Ok(());
            }
            let is_short = self.phase == Phase::Deciding && self.ledger.lacks_executors();
            self.lacks_executors.store(is_short, Ordering::Relaxed);
            wake_at_ms = self.ledger.wake_at_ms(now_ms);
        }
    }

    /// The agent stays, since the driver will ask it to delete the executors.
    fn fail(&mut self, error: &Error) -> Result<()> {
        self.phase = self.phase.max(Phase::Ending);
        tell(&[ToDriver::Fail(1, error.to_string())])
    }

    fn take_in(&mut self, input: Input, now_ms: u64) -> Result<()> {
        match input {
            Input::Line(line) => match serde_json::from_str(&line)? {
                FromDriver::Targets(targets) => self.set_targets(targets)?,
                FromDriver::Executor(id, state) => self.ledger.set_executor_state(id, state),
                FromDriver::Replayed => self.phase = self.phase.max(Phase::Deciding),
                FromDriver::Ending => self.phase = self.phase.max(Phase::Ending),
                FromDriver::Stop => self.phase = Phase::Stopping,
            },
            Input::News(news) => {
                self.ledger.learn(news, now_ms);
                for id in self.ledger.departed.drain(..) {
                    self.creations.remove(&id);
                }
            }
            Input::Ending(pod) => {
                let id = text(&pod["metadata"]["labels"][EXECUTOR_ID_LABEL])
                    .parse()
                    .ok();
                // Spark would count its end as a failure.
                if !self.ledger.is_unadmitted(id) {
                    tell(&[ToDriver::Ending(pod)])?;
                }
            }
            Input::Concluded(request, outcome) => {
                if let Request::Create(id, _) = &request {
                    self.creations.remove(id);
                }
                self.ledger.conclude(request, outcome, now_ms);
            }
            Input::Broken(error) => return Err(error),
        }
        Ok(())
    }

    fn take_turn(&mut self, now_ms: u64) -> Result<()> {
        let requests = self.ledger.turn(now_ms);
        let messages = std::mem::take(&mut self.ledger.outbox);
        // Requests that were sent side by side fail for one reason, which is told once.
        let is_failure = |message: &ToDriver| matches!(message, ToDriver::Fail(..));
        if let Some(first) = messages.iter().position(is_failure) {
            self.phase = Phase::Ending;
            return tell(&messages[..=first]);
        }
        tell(&messages)?;
        for request in requests {
            self.send(request)?;
        }
        Ok(())
    }

    fn set_targets(&mut self, targets: Vec<Target>) -> Result<()> {
        for target in targets {
            if !self.prototypes.contains_key(&target.profile) {
                let prototype = Prototype::new(&self.plan, target.profile, &target.resources)?;
                self.ledger
                    .add_profile(target.profile, prototype.profile()?);
                self.prototypes.insert(target.profile, prototype);
            }
            self.ledger.set_target(target.profile, target.count);
        }
        Ok(())
    }

    fn prototype(&self, profile: u32) -> Result<&Prototype> {
        let unknown = || Error::new(format!("the driver has no resource profile {profile}"));
        self.prototypes.get(&profile).ok_or_else(unknown)
    }

    /// It is to be deleted at the end, even by an agent that never scales it.
    fn note_workload(&mut self, workload: &Value) -> Result<()> {
        let collection = self.executors.place_of(workload);
        let path = collection.item(text(&workload["metadata"]["name"]));
        if self.workloads.insert(path) {
            tell(&[ToDriver::Remember(
                WORKLOADS.to_owned(),
                json!(self.workloads),
            )])?;
        }
        Ok(())
    }

    fn send(&mut self, request: Request) -> Result<()> {
        if let Request::Scale(workload) = &request {
            self.note_workload(workload)?;
        }
        let (mut pod, claims) = match &request {
            Request::Create(id, wanted) => self.prototype(wanted.profile)?.stamp(*id, wanted)?,
            _ => Default::default(),
        };
        apply_patch(&mut pod, &self.gang_patch);
        // Tasks that have finished are kept until they are joined.
        while self.requests.try_join_next().is_some() {}
        let executors = self.executors.clone();
        let sender = self.sender.clone();
        let (while_wanted, has_come_and_gone) = oneshot::channel();
        if let Request::Create(id, _) = &request {
            self.creations.insert(*id, while_wanted);
        }
        self.requests.spawn(async move {
            let outcome = match &request {
                Request::Create(..) => tokio::select! {
                    created = executors.create(pod, claims) => match created {
                        Ok(outcome) | Err(outcome) => outcome,
                    },
                    _ = has_come_and_gone => Outcome::Done,
                },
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
        let _ = timeout(LANDING_TIME, self.requests.join_all()).await;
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

fn application_of(
    conf: Conf,
    spark_version: &str,
    driver: RunningDriver,
    environment: &Environment,
) -> Result<Application> {
    let mut problems = Problems::default();
    let application =
        Application::of_running_driver(conf, spark_version, driver, environment, &mut problems)?;
    // The driver runs with these values, so Spark either takes them or never reads them.
    for problem in problems.take() {
        if problem.severity == Severity::Error {
            let key = problem.key.unwrap_or_default();
            tracing::warn!("the allocator ignores {key}: {}", problem.message);
        }
    }
    Ok(application)
}

/// Fails only if no executor pod can be built.
async fn plan_executors(application: Application, registry: &Registry) -> Result<Plan> {
    let mut problems = Problems::default();
    let plan = read_and_plan(application, registry, &mut problems).await;
    let mut errors = problems.take();
    errors.retain(|problem| problem.severity == Severity::Error);
    if errors.is_empty() {
        return Ok(plan);
    }
    let lines: Vec<String> = errors.iter().map(ToString::to_string).collect();
    Err(Error::new(lines.join("\n")))
}

async fn connect(plan: &Plan, environment: &Environment, is_successor: bool) -> Result<Executors> {
    let conf = plan.effective_conf();
    let running = plan.application.running.as_ref();
    let driver = running.and_then(|running| running.pod.clone());
    let (url, client) = Client::of_driver(conf);
    let api = loop {
        match Api::connect(&url, client, conf, environment, None).await {
            // These settings have worked for an earlier agent, so the fault may pass.
            Err(error) if is_successor => {
                tracing::warn!("cannot connect to the API server; still trying: {error}");
                sleep(RECONNECT_PAUSE).await;
            }
            connected => break connected?,
        }
    };
    Ok(Executors {
        api,
        namespace: plan.application.namespace().to_owned(),
        app_id: plan.application.id.clone(),
        naming: Prototype::new(plan, 0, &ProfileRequests::new())?.naming()?,
        driver_owns_claims: driver.is_some() && conf.flag(keys::OWN_CLAIMS)? != Some(false),
        driver,
        conf: conf.clone(),
    })
}

/// Until the driver's pod is ready, its Service has no address for executors to find.
async fn wait_for_driver(executors: &Executors, conf: &Conf) -> Result<()> {
    let Some(driver) = &executors.driver else {
        return Ok(());
    };
    let publishes_at_once = conf.flag(keys::SERVICE_PUBLISH_NOT_READY)?;
    if publishes_at_once.or(conf.flag(keys::START_WITH_DRIVER)?) == Some(true) {
        return Ok(());
    }
    let second = Duration::from_secs(1);
    let patience = conf.duration(keys::DRIVER_READINESS_TIMEOUT, second)?;
    let path = executors.collection("pods").item(text(&driver["name"]));
    let readiness = async {
        while !executors.api.get(&path).await.is_ok_and(is_ready) {
            sleep(READINESS_INTERVAL).await;
        }
    };
    let _ = timeout(patience.unwrap_or(second), readiness).await;
    Ok(())
}

fn is_ready(pod: Value) -> bool {
    let mut conditions = items(&pod["status"]["conditions"]).iter();
    conditions.any(|condition| condition["type"] == "Ready" && condition["status"] == "True")
}

async fn watch(executors: Arc<Executors>, endings: Endings, sender: UnboundedSender<Input>) {
    let pass_on = |seen: Seen| {
        let input = match seen {
            Seen::News(news) => Some(Input::News(news)),
            Seen::Ending(pod) => endings.for_driver(pod).map(Input::Ending),
        };
        if let Some(input) = input {
            let _ = sender.send(input);
        }
    };
    let refusal = watcher::watch(&executors, pass_on).await;
    let _ = sender.send(Input::Broken(refusal));
}
