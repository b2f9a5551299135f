//! The one loop that keeps a view of some objects up to date.
//!
//! It reads the objects once, and then watches from that resource version.
//!
//! | What happens to the watch | What follows |
//! |---|---|
//! | The server ends it | It resumes |
//! | It breaks, or outlasts its time in silence | A warning and a pause, and it resumes |
//! | It stays broken or is refused | The objects are read again before each try, which is polling |
//! | Its version has expired | The objects are read again |
//!
//! Only the server's definite refusal to let them be read ends the loop.

use std::time::Duration;

use firesteel_job::problem::with_causes;
use futures::{AsyncBufReadExt, StreamExt, TryStreamExt};
use http::Method;
use http_body_util::BodyExt;
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;
use tokio::time::{Instant, sleep, timeout};

use super::retry::{Backoff, WARM_UP};
use super::{Api, Failure, escape};

/// The server is asked to end each watch after this long. A proxy that stalls keeps its connection
/// alive, so only the lack of that end shows that a quiet watch is dead.
const WATCH_SECONDS: u64 = 20;
const SILENCE_LIMIT: Duration = Duration::from_secs(WATCH_SECONDS + 5);
/// A watch that has lasted this long has worked, however it ended.
const STEADY: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum EventKind {
    Added,
    Modified,
    Deleted,
    /// Its object holds only a resource version.
    Bookmark,
    /// Its object is a `Status`. An [`Observer`] is never given one.
    Error,
}

#[derive(Deserialize)]
struct Event {
    #[serde(rename = "type")]
    kind: EventKind,
    object: Box<RawValue>,
}

/// Whoever keeps the view. Both methods return the resource version that it has then reached.
pub trait Observer {
    /// For how long a broken watch is only resumed, before the objects are read again as well.
    const POLL_AFTER: Duration;

    fn read(&mut self) -> impl Future<Output = Result<String, Failure>>;

    fn apply(&mut self, kind: EventKind, object: &RawValue) -> Result<String, Failure>;
}

impl Api {
    /// `path` is a collection with a selector as its query. Returns only on a definite refusal.
    pub async fn observe(&self, path: &str, observer: impl Observer) -> Failure {
        let mut watch = Watch {
            api: self,
            path,
            observer,
            version: None,
            last_read: None,
            last_working: Instant::now(),
            has_warned_of_polling: false,
        };
        let mut backoff = Backoff::default();
        loop {
            let started = Instant::now();
            let failure = watch.run_once().await.err();
            if let Some(failure) = &failure {
                // A list that has many pages can expire too.
                let is_final = !failure.may_pass() && !failure.is_expired();
                if is_final && !watch.may_be_allowed_again() {
                    return failure.clone();
                }
                self.warn_of_retry(failure);
            }
            if failure.is_none() && started.elapsed() > STEADY {
                backoff = Backoff::default();
            }
            sleep(backoff.next(failure.as_ref())).await;
        }
    }
}

struct Watch<'a, O> {
    api: &'a Api,
    path: &'a str,
    observer: O,
    /// Where to resume. `None` if the objects must be read first.
    version: Option<String>,
    /// When the server last let the objects be seen, by a read or a watch.
    last_read: Option<Instant>,
    /// When the watch last worked.
    last_working: Instant,
    has_warned_of_polling: bool,
}

impl<O: Observer> Watch<'_, O> {
    /// One watch, and the reading that it takes. Only a failure to read is an error.
    async fn run_once(&mut self) -> Result<(), Failure> {
        if self.version.is_none() {
            self.read().await?;
        }
        let Err(failure) = self.stream().await else {
            return Ok(());
        };
        if failure.is_expired() {
            self.version = None;
            return Ok(());
        }
        if failure.may_pass() {
            self.api.warn_of_retry(&failure);
        } else if !self.has_warned_of_polling {
            self.has_warned_of_polling = true;
            tracing::warn!(
                "pods cannot be watched, so they are polled: {}",
                failure.message
            );
        }
        // The version is kept if this fails. Only a resumed watch can tell how a pod ended that
        // has been deleted meanwhile.
        if !failure.may_pass() || self.last_working.elapsed() >= O::POLL_AFTER {
            self.read().await?;
        }
        Ok(())
    }

    async fn read(&mut self) -> Result<(), Failure> {
        self.version = Some(self.observer.read().await?);
        self.last_read = Some(Instant::now());
        Ok(())
    }

    /// A role that worked a moment ago may be in the middle of being replaced.
    fn may_be_allowed_again(&self) -> bool {
        self.last_read.is_some_and(|at| at.elapsed() < WARM_UP)
    }

    async fn stream(&mut self) -> Result<(), Failure> {
        let version = escape(self.version.as_deref().unwrap_or_default());
        let path = format!(
            "{}&watch=true&allowWatchBookmarks=true&timeoutSeconds={WATCH_SECONDS}\
             &resourceVersion={version}",
            self.path
        );
        let opening = self.api.open(&Method::GET, &path, &Value::Null);
        let body = self.api.timed(opening).await?.into_body();
        let opened = Instant::now();
        let mut lines = body.into_data_stream().into_async_read().lines();
        let mut has_had_an_event = false;
        while let Some(line) = timeout(SILENCE_LIMIT, lines.next())
            .await
            .map_err(silence)?
        {
            let line = line.map_err(|error| Failure::unanswered(with_causes(&error), false))?;
            self.apply(&line)?;
            has_had_an_event = true;
            self.note_working();
        }
        if !has_had_an_event && opened.elapsed() < STEADY {
            return Err(Failure::unanswered("a watch ended at once", false));
        }
        self.note_working();
        Ok(())
    }

    fn apply(&mut self, line: &str) -> Result<(), Failure> {
        let event: Event = serde_json::from_str(line).map_err(|_| Failure::unexpected_body())?;
        if event.kind == EventKind::Error {
            let status: Value = serde_json::from_str(event.object.get()).unwrap_or_default();
            let code = status["code"].as_u64().unwrap_or(410);
            return Err(Failure::from_status(code as u16, &status));
        }
        self.version = Some(self.observer.apply(event.kind, &event.object)?);
        Ok(())
    }

    fn note_working(&mut self) {
        self.last_working = Instant::now();
        self.last_read = Some(self.last_working);
        self.api.note_answer();
    }
}

fn silence(_: tokio::time::error::Elapsed) -> Failure {
    let seconds = SILENCE_LIMIT.as_secs();
    Failure::unanswered(format!("a watch has been silent for {seconds} s"), false)
}
