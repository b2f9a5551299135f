//! The HTTP routes: submission, health and metrics.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::{Body, Bytes};
use axum::extract::{Request, State};
use axum::http::{Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get};
use firesteel_cluster::Interrupt;
use firesteel_job::formats::text::MAX_FILE_BYTES;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};

use crate::Submitter;
use crate::contract::{self, Accepted, Code, Refusal, Submission};
use crate::metrics::Metrics;

const BODY_TIMEOUT: Duration = Duration::from_secs(10);

/// What all requests share.
pub(crate) struct Server {
    submitter: Submitter,
    /// Each submission in flight holds one of these permits.
    slots: Arc<Semaphore>,
    most_in_flight: u32,
    metrics: Metrics,
    interrupt: Interrupt,
}

impl Server {
    pub fn new(submitter: Submitter, most_in_flight: u32, interrupt: Interrupt) -> Self {
        Self {
            submitter,
            slots: Arc::new(Semaphore::new(most_in_flight as usize)),
            most_in_flight,
            metrics: Metrics::default(),
            interrupt,
        }
    }

    /// Waits until no submission is in flight.
    pub async fn take_all_slots(&self) -> Option<SemaphorePermit<'_>> {
        self.slots.acquire_many(self.most_in_flight).await.ok()
    }

    fn take_slot(&self) -> Result<OwnedSemaphorePermit, Refusal> {
        match self.slots.clone().try_acquire_owned() {
            Ok(slot) if !self.is_stopping() => Ok(slot),
            _ => {
                let message = "too many submissions are in flight; try again shortly";
                Err(Code::Overloaded.because(message))
            }
        }
    }

    fn is_stopping(&self) -> bool {
        self.interrupt.signal().is_some()
    }
}

pub(crate) fn health_only(server: &Arc<Server>) -> Router {
    health_routes().with_state(server.clone())
}

pub(crate) fn all(server: &Arc<Server>) -> Router {
    let routes = health_routes().route(contract::PATH, any(submit));
    routes.with_state(server.clone())
}

fn health_routes() -> Router<Arc<Server>> {
    Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(metrics))
}

async fn readiness(State(server): State<Arc<Server>>) -> (StatusCode, &'static str) {
    if server.is_stopping() {
        (StatusCode::SERVICE_UNAVAILABLE, "stopping\n")
    } else {
        (StatusCode::OK, "ok\n")
    }
}

async fn metrics(State(server): State<Arc<Server>>) -> impl IntoResponse {
    let in_flight = server.most_in_flight as usize - server.slots.available_permits();
    let headers = [(header::CONTENT_TYPE, "text/plain; version=0.0.4")];
    (headers, server.metrics.render(in_flight))
}

async fn submit(State(server): State<Arc<Server>>, request: Request) -> Response {
    let started = Instant::now();
    // A refusal quotes the id, if the request got as far as having one.
    let mut id = String::new();
    let outcome = match admit(&server, request).await {
        Ok((submission, slot)) => {
            id.clone_from(&submission.submission_id);
            submit_detached(server.clone(), submission, slot).await
        }
        Err(refusal) => Err(refusal),
    };
    let label = match &outcome {
        Ok(accepted) if accepted.duplicate_submission => "DUPLICATE",
        Ok(_) => "CREATED",
        Err(refusal) => refusal.code.name(),
    };
    server.metrics.count(label, started.elapsed());
    match outcome {
        Ok(accepted) => accepted.into_response(),
        Err(refusal) => refusal.into_response(&id),
    }
}

/// Gives a well-formed request a slot, and reads its body.
async fn admit(
    server: &Server,
    request: Request,
) -> Result<(Submission, OwnedSemaphorePermit), Refusal> {
    check_head(&request)?;
    let slot = server.take_slot()?;
    let body = read_body(request.into_body()).await?;
    Ok((Submission::parse(&body)?, slot))
}

fn check_head(request: &Request) -> Result<(), Refusal> {
    if request.method() != Method::POST {
        return Err(Code::MethodNotAllowed.because("use POST"));
    }
    if !media_type(request).is_some_and(|name| name.eq_ignore_ascii_case("application/json")) {
        return Err(Code::UnsupportedMediaType.because("send application/json"));
    }
    // A page in a browser can reach loopback too.
    if request.headers().contains_key(header::ORIGIN) {
        return Err(Code::BadRequest.because("requests from browsers are refused"));
    }
    Ok(())
}

/// The content type, without its parameters.
fn media_type(request: &Request) -> Option<&str> {
    let content_type = request.headers().get(header::CONTENT_TYPE)?.to_str().ok()?;
    content_type.split(';').next().map(str::trim)
}

async fn read_body(body: Body) -> Result<Bytes, Refusal> {
    let reading = axum::body::to_bytes(body, MAX_FILE_BYTES);
    if let Ok(Ok(bytes)) = tokio::time::timeout(BODY_TIMEOUT, reading).await {
        return Ok(bytes);
    }
    let mebibytes = MAX_FILE_BYTES >> 20;
    Err(Code::BadRequest.because(format!(
        "the body must arrive within {BODY_TIMEOUT:?}, and hold at most {mebibytes} MiB"
    )))
}

/// Submits in a task of its own, so that a caller who hangs up leaves nothing half-made.
async fn submit_detached(
    server: Arc<Server>,
    submission: Submission,
    slot: OwnedSemaphorePermit,
) -> Result<Accepted, Refusal> {
    let task = tokio::spawn(async move {
        let _held_until_done = slot;
        server.submitter.submit(submission).await
    });
    let panicked = || Code::Internal.because("the submission panicked; see the server's log");
    task.await.unwrap_or_else(|_| Err(panicked()))
}
