//! Follows a driver to its end, through expired watches and outages.

use std::time::Duration;

use firesteel_core::{Error, Result};
use firesteel_job::objects::{items, text};
use firesteel_plan::Plan;
use futures::StreamExt;
use http::Method;
use serde_json::{Value, json};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};

use crate::api::{Api, Collection, Failure, escape};
use crate::driver_state::{DriverPod, End, sentence};
use crate::{Interrupt, Submitted};

const START_TIMEOUT: &str = "spark.firesteel.driver.startTimeout";
/// The server ends a watch after this long. One that outlasts it has lost its connection.
const WATCH_SECONDS: u64 = 120;
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const FIRST_EVENT_CHECK: Duration = Duration::from_secs(3);
const EVENT_CHECKS: Duration = Duration::from_secs(15);

/// Returns the exit code for this process. A signal ends the wait and leaves the application running.
pub async fn follow(
    api: &Api,
    plan: &Plan,
    submitted: Submitted,
    interrupt: &Interrupt,
) -> Result<u8> {
    let application = &plan.application;
    let conf = &application.effective_conf;
    let id = format!(
        "{}:{}",
        application.namespace(),
        text(&submitted.pod["metadata"]["name"])
    );
    let title = format!(
        "{} with application ID {} and submission ID {id}",
        application.name, application.id
    );
    if conf.flag("spark.kubernetes.submission.waitAppCompletion")? == Some(false) {
        tracing::info!(
            "Deployed Spark application {title} into Kubernetes{}",
            DriverPod(&submitted.pod).describe()
        );
        return Ok(0);
    }
    tracing::info!("Waiting for application {title} to finish...");
    let follower = Follower {
        api,
        app_id: &application.id,
        pods: Collection::core("pods", Some(application.namespace())),
        name: text(&submitted.pod["metadata"]["name"]),
        uid: &submitted.pod["metadata"]["uid"],
        report_interval: conf
            .duration("spark.kubernetes.report.interval", Duration::from_millis(1))?
            .unwrap_or(Duration::from_secs(1))
            .max(Duration::from_millis(1)),
        start_timeout: conf
            .duration(START_TIMEOUT, Duration::from_secs(1))?
            .filter(|limit| !limit.is_zero()),
    };
    let still_running = |mut error: Error| {
        error.message += "; the application has not been stopped";
        error.fix(format!(
            "see it with --status {id}, or stop it with --kill {id}"
        ))
    };
    let end = interrupt
        .guard(Duration::ZERO, follower.run(submitted.pod.clone()))
        .await
        .flatten()
        .map_err(still_running)?;
    if conf.flag("spark.kubernetes.driver.service.deleteOnTermination")? != Some(false) {
        delete_service(&api.until(interrupt), plan).await;
    }
    tracing::info!(
        "Application {title} finished: {}\n\t exit code: {}",
        end.reason,
        end.exit_code
    );
    Ok(end.exit_code)
}

/// A driver that crashes leaves its Service, and thousands of those stop other containers from starting.
async fn delete_service(api: &Api, plan: &Plan) {
    let host = plan
        .effective_conf()
        .get("spark.driver.host")
        .unwrap_or_default();
    let is_drivers = |object: &&Value| {
        object["kind"] == "Service" && host.split('.').next() == object["metadata"]["name"].as_str()
    };
    if let Some(service) = plan.before.iter().find(is_drivers) {
        // The driver has usually done it, and deleting the pod will.
        let _ = api
            .send(
                Method::DELETE,
                &Collection::of(service).item(text(&service["metadata"]["name"])),
                &Value::Null,
            )
            .await;
    }
}

enum Update {
    Seen(Value),
    Gone(Option<Value>),
}

struct Follower<'a> {
    api: &'a Api,
    app_id: &'a str,
    pods: Collection,
    name: &'a str,
    uid: &'a Value,
    report_interval: Duration,
    start_timeout: Option<Duration>,
}

impl Follower<'_> {
    async fn run(&self, pod: Value) -> Result<End> {
        let (sender, updates) = mpsc::unbounded_channel();
        tokio::select! {
            biased;
            end = self.report(pod, updates) => Ok(end),
            failure = self.observe(&sender) => Err(failure.explain("follow the driver")),
        }
    }

    /// Reads the pod, then watches from there, for ever. Reading again before every watch catches
    /// an end that fell in a gap. Returns only on a refusal that will not pass.
    async fn observe(&self, updates: &mpsc::UnboundedSender<Update>) -> Failure {
        let (mut pause, mut is_out) = (Duration::ZERO, false);
        loop {
            sleep(pause).await;
            let started = Instant::now();
            match self.api.get(&self.pods.item(self.name)).await {
                Ok(pod) => {
                    is_out = false;
                    let version = text(&pod["metadata"]["resourceVersion"]).to_owned();
                    let _ = updates.send(Update::Seen(pod));
                    let _ = timeout(
                        Duration::from_secs(WATCH_SECONDS + 15),
                        self.watch(&version, updates),
                    )
                    .await;
                }
                Err(failure) if failure.is(404) => drop(updates.send(Update::Gone(None))),
                Err(failure) if !failure.may_pass() => return failure,
                Err(failure) if !std::mem::replace(&mut is_out, true) => {
                    tracing::warn!(
                        "the API server does not answer; still trying: {}",
                        failure.message
                    )
                }
                Err(_) => {}
            }
            // A watch that is refused or ends at once turns this loop into polling.
            pause = if started.elapsed() > LONGEST_PAUSE {
                Duration::ZERO
            } else {
                (pause * 2).clamp(Duration::from_millis(50), LONGEST_PAUSE)
            };
        }
    }

    async fn watch(
        &self,
        version: &str,
        updates: &mpsc::UnboundedSender<Update>,
    ) -> Result<(), Failure> {
        let selector = escape(&format!("metadata.name={}", self.name));
        let query = format!(
            "watch=true&fieldSelector={selector}&resourceVersion={}&timeoutSeconds={WATCH_SECONDS}",
            escape(version)
        );
        let mut events = self
            .api
            .watch::<Value>(&format!("{}?{query}", self.pods.path()))
            .await?;
        while let Some(mut event) = events.next().await.transpose()? {
            let object = event["object"].take();
            let _ = match text(&event["type"]) {
                "ADDED" | "MODIFIED" => updates.send(Update::Seen(object)),
                "DELETED" => updates.send(Update::Gone(Some(object))),
                "ERROR" => break,
                _ => continue,
            };
        }
        Ok(())
    }

    async fn report(&self, mut pod: Value, mut updates: mpsc::UnboundedReceiver<Update>) -> End {
        let (mut shown, mut obstacle, mut start_deadline) = (String::new(), None, None);
        let (mut next_report, mut next_event_check) = (
            Instant::now() + self.report_interval,
            Instant::now() + FIRST_EVENT_CHECK,
        );
        loop {
            let driver = DriverPod(&pod);
            if std::mem::replace(&mut shown, driver.describe()) != shown {
                tracing::info!("State changed, new state:{shown}");
            }
            if let Some(end) = driver.end() {
                if driver.has_running_sidecars() {
                    tracing::warn!(
                        "Spark has ended, but a sidecar keeps the pod running; make it an init container with restartPolicy: Always"
                    );
                }
                return end;
            }
            self.announce(&mut obstacle, driver.obstacle());
            // Time in a scheduler's queue does not count.
            if driver.is_scheduled() && start_deadline.is_none() {
                start_deadline = self.start_timeout.map(|limit| Instant::now() + limit);
            }
            let is_waiting = !driver.has_started();
            tokio::select! {
                biased;
                update = updates.recv() => match update {
                    Some(Update::Seen(seen)) if seen["metadata"].get("uid").is_none_or(|uid| uid == self.uid) => pod = seen,
                    Some(Update::Gone(Some(last))) => return DriverPod(&last).end().unwrap_or_else(|| End::failure("the pod was deleted")),
                    _ => return End::failure("the pod was deleted"),
                },
                () = tokio::time::sleep_until(start_deadline.unwrap_or(next_report)), if is_waiting && start_deadline.is_some() => {
                    return self.give_up(obstacle).await;
                }
                () = tokio::time::sleep_until(next_event_check), if is_waiting && driver.obstacle().is_none() => {
                    let warning = self.latest_warning().await;
                    self.announce(&mut obstacle, warning);
                    next_event_check = Instant::now() + EVENT_CHECKS;
                }
                () = tokio::time::sleep_until(next_report) => {
                    tracing::info!("Application status for {} (phase: {})", self.app_id, driver.phase());
                    next_report = Instant::now() + self.report_interval;
                }
            }
        }
    }

    fn announce(&self, known: &mut Option<String>, found: Option<String>) {
        if let Some(why) = found.filter(|why| Some(why) != known.as_ref()) {
            tracing::warn!("the driver pod {} is waiting: {why}", self.name);
            *known = Some(why);
        }
    }

    /// A missing Secret or a full Volcano queue shows only in events, which not everyone may list.
    async fn latest_warning(&self) -> Option<String> {
        let events = Collection {
            plural: "events".to_owned(),
            ..self.pods.clone()
        };
        let selector = escape(&format!(
            "involvedObject.uid={},type=Warning",
            text(self.uid)
        ));
        let list = timeout(
            LONGEST_PAUSE,
            self.api
                .get(&format!("{}?fieldSelector={selector}", events.path())),
        )
        .await
        .ok()?
        .ok()?;
        let latest = items(&list["items"])
            .iter()
            .max_by_key(|event| text(&event["lastTimestamp"]).max(text(&event["eventTime"])))?;
        sentence(&latest["reason"], &latest["message"])
    }

    /// The pod is deleted so that it cannot start later, beside the job's next attempt.
    async fn give_up(&self, obstacle: Option<String>) -> End {
        let options = json!({"apiVersion": "v1", "kind": "DeleteOptions", "preconditions": {"uid": self.uid}});
        let outcome = match self
            .api
            .send(Method::DELETE, &self.pods.item(self.name), &options)
            .await
        {
            Ok(_) => "it has been deleted".to_owned(),
            Err(failure) => format!("it could not be deleted: {}", failure.message),
        };
        End::failure(format!(
            "the driver did not start within {START_TIMEOUT} ({}), and {outcome}",
            obstacle.as_deref().unwrap_or("no reason is given")
        ))
    }
}
