//! One list, then a watch that resumes where it broke off. It lists again only if that has expired.

use std::time::Duration;

use firesteel_cluster::{Failure, escape};
use firesteel_core::Error;
use futures::StreamExt;
use http::Method;
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep, timeout};

use crate::ledger::News;
use crate::observation::{Metadata, Pod};
use crate::requests::Executors;

const PAGE: u32 = 250;
/// The server ends a watch after this long. One that outlasts it has lost its connection.
const WATCH_SECONDS: u64 = 300;
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

#[derive(Deserialize)]
struct List {
    metadata: Metadata,
    items: Option<Vec<Box<RawValue>>>,
}

#[derive(Deserialize)]
struct Event {
    r#type: String,
    object: Box<RawValue>,
}

pub enum Seen<'a> {
    News(News),
    /// The JSON of a pod that has ended or is leaving. It comes before the same news for the ledger.
    Ending(&'a str),
}

/// Returns only on a refusal that will not pass.
pub async fn watch(executors: &Executors, tell: impl Fn(Seen)) -> Error {
    let (mut version, mut pause) = (None, Duration::ZERO);
    loop {
        let started = Instant::now();
        let limit = Duration::from_secs(WATCH_SECONDS + 15);
        match timeout(limit, follow(executors, &mut version, &tell)).await {
            Ok(Err(failure))
                if failure.is(410) || failure.message.contains("Too large resource version") =>
            {
                version = None
            }
            Ok(Err(failure)) if !failure.may_pass() => {
                return failure.explain("watch the executor pods");
            }
            Ok(Err(failure)) => tracing::debug!("the watch broke off: {}", failure.message),
            _ => {}
        }
        let is_healthy = started.elapsed() > LONGEST_PAUSE;
        pause = if is_healthy {
            Duration::ZERO
        } else {
            (pause * 2).clamp(Duration::from_millis(50), LONGEST_PAUSE)
        };
        sleep(pause).await;
    }
}

async fn follow(
    executors: &Executors,
    version: &mut Option<String>,
    tell: &impl Fn(Seen),
) -> Result<(), Failure> {
    let path = format!(
        "{}?{}",
        executors.collection("pods").path(),
        executors.selector()
    );
    let version = match version {
        Some(version) => version,
        None => version.insert(list(executors, &path, tell).await?),
    };
    let query = format!(
        "watch=true&allowWatchBookmarks=true&timeoutSeconds={WATCH_SECONDS}&resourceVersion={}",
        escape(version)
    );
    let mut events = executors
        .api
        .watch::<Event>(&format!("{path}&{query}"))
        .await?;
    while let Some(event) = events.next().await.transpose()? {
        if event.r#type == "ERROR" {
            let status: Value = serde_json::from_str(event.object.get()).unwrap_or_default();
            return Err(Failure::from_status(
                status["code"].as_u64().unwrap_or(410) as u16,
                &status,
            ));
        }
        let pod = read(&event.object, tell)?;
        version.clone_from(&pod.metadata.resource_version);
        match event.r#type.as_str() {
            "BOOKMARK" => {}
            "DELETED" => tell(Seen::News(News::Gone(pod.observe(&executors.naming)))),
            _ => tell(Seen::News(News::Changed(pod.observe(&executors.naming)))),
        }
    }
    Ok(())
}

async fn list(executors: &Executors, path: &str, tell: &impl Fn(Seen)) -> Result<String, Failure> {
    let (mut pods, mut next) = (Vec::new(), String::new());
    loop {
        let page = format!("{path}&limit={PAGE}&continue={}", escape(&next));
        let List { metadata, items } = executors
            .api
            .exchange(Method::GET, &page, &Value::Null)
            .await?;
        for item in items.into_iter().flatten() {
            pods.push(read(&item, tell)?.observe(&executors.naming));
        }
        if metadata.r#continue.is_empty() {
            tell(Seen::News(News::Listed(
                pods,
                metadata.resource_version.parse().unwrap_or(0),
            )));
            return Ok(metadata.resource_version);
        }
        next = metadata.r#continue;
    }
}

fn read(json: &RawValue, tell: &impl Fn(Seen)) -> Result<Pod, Failure> {
    let unreadable = |error| {
        Failure::from_status(
            400,
            &json!({"message": format!("a pod cannot be read: {error}")}),
        )
    };
    let pod: Pod = serde_json::from_str(json.get()).map_err(unreadable)?;
    if pod.is_ending() {
        tell(Seen::Ending(json.get()));
    }
    Ok(pod)
}
