//! `firesteel serve`: the REST submitter that the Kubeflow operator can call in place of `spark-submit`.

mod contract;
mod metrics;
mod submission;
mod tls;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::{Request, State};
use axum::http::{Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get};
use firesteel_cluster::Interrupt;
use firesteel_core::{Error, Result};
use firesteel_job::formats::text::MAX_FILE_BYTES;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use self::contract::{Code, Refusal, Submission};
use self::metrics::Metrics;

pub use self::submission::Submitter;
pub use self::tls::TlsFiles;

const BODY_TIMEOUT: Duration = Duration::from_secs(10);
/// After the last submission, how long its reply and other callers' half-sent requests may take.
const FAREWELL: Duration = Duration::from_secs(5);

pub struct Options {
    pub listen: SocketAddr,
    /// Serves health and metrics without TLS, for probes that have no certificate.
    pub health_listen: Option<SocketAddr>,
    pub tls: Option<TlsFiles>,
    pub allows_anyone: bool,
    pub most_in_flight: u32,
}

struct Server {
    submitter: Submitter,
    places: Arc<Semaphore>,
    most_in_flight: u32,
    metrics: Metrics,
    interrupt: Interrupt,
}

/// On a signal it takes no more, and returns once the submissions in flight have ended.
pub async fn run(submitter: Submitter, options: Options, interrupt: Interrupt) -> Result<()> {
    let Options {
        listen,
        health_listen,
        tls,
        allows_anyone,
        most_in_flight,
    } = options;
    if !listen.ip().is_loopback() && tls.is_none() && !allows_anyone {
        return Err(Error::new(format!("on {listen}, anyone who can connect could run pods as this server"))
            .fix("pass --tls-cert, --tls-key and --client-ca; or listen on loopback; or accept the risk with --allow-unauthenticated"));
    }
    let acceptor = tls.as_ref().map(TlsFiles::acceptor).transpose()?;
    let places = Arc::new(Semaphore::new(most_in_flight as usize));
    let server = Arc::new(Server {
        submitter,
        places,
        most_in_flight,
        metrics: Metrics::default(),
        interrupt: interrupt.clone(),
    });
    let health = Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(report));
    if let Some(address) = health_listen {
        let listener = bind(address).await?;
        tracing::info!(
            "Health and metrics are on http://{}",
            listener.local_addr()?
        );
        tokio::spawn(
            axum::serve(listener, health.clone().with_state(server.clone())).into_future(),
        );
    }
    let (router, listener) = (
        health
            .route(contract::PATH, any(submit))
            .with_state(server.clone()),
        bind(listen).await?,
    );
    tracing::info!(
        "Listening on {}://{}{}",
        if acceptor.is_some() { "https" } else { "http" },
        listener.local_addr()?,
        contract::PATH
    );

    let signal = interrupt.clone();
    let signal = async move { signal.wait().await };
    let serving = match acceptor {
        Some(acceptor) => tokio::spawn(
            axum::serve(tls_listener::TlsListener::new(acceptor, listener), router)
                .with_graceful_shutdown(signal)
                .into_future(),
        ),
        None => tokio::spawn(
            axum::serve(listener, router)
                .with_graceful_shutdown(signal)
                .into_future(),
        ),
    };
    interrupt.wait().await;
    tracing::info!("Stopping once the submissions in flight have ended");
    let _all = server.places.acquire_many(most_in_flight).await;
    let _ = tokio::time::timeout(FAREWELL, serving).await;
    Ok(())
}

async fn bind(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).await.map_err(|error| {
        Error::new(format!("cannot listen on {address}: {error}")).fix("choose another address")
    })
}

async fn readiness(State(server): State<Arc<Server>>) -> (StatusCode, &'static str) {
    if server.interrupt.signal().is_none() {
        (StatusCode::OK, "ok\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "stopping\n")
    }
}

async fn report(State(server): State<Arc<Server>>) -> impl IntoResponse {
    let in_flight = server.most_in_flight as usize - server.places.available_permits();
    (
        [(header::CONTENT_TYPE, "text/plain; version=0.0.4")],
        server.metrics.render(in_flight),
    )
}

async fn submit(State(server): State<Arc<Server>>, request: Request) -> Response {
    let (started, mut id) = (Instant::now(), String::new());
    let outcome = admit(&server, request, &mut id).await;
    let label = match &outcome {
        Ok(accepted) if accepted.duplicate_submission => "DUPLICATE",
        Ok(_) => "CREATED",
        Err(refusal) => refusal.code.name(),
    };
    server.metrics.count(label, started.elapsed());
    outcome.map_or_else(
        |refusal| refusal.into_response(&id),
        IntoResponse::into_response,
    )
}

async fn admit(
    server: &Arc<Server>,
    request: Request,
    id: &mut String,
) -> Result<contract::Accepted, Refusal> {
    let content_type = request
        .headers()
        .get(header::CONTENT_TYPE)
        .and_then(|value| value.to_str().ok()?.split(';').next());
    if request.method() != Method::POST {
        return Err(Code::MethodNotAllowed.because("use POST"));
    }
    if !content_type.is_some_and(|kind| kind.trim().eq_ignore_ascii_case("application/json")) {
        return Err(Code::UnsupportedMediaType.because("send application/json"));
    }
    // A page in a browser can reach loopback too.
    if request.headers().contains_key(header::ORIGIN) {
        return Err(Code::BadRequest.because("requests from browsers are refused"));
    }
    let place = server
        .places
        .clone()
        .try_acquire_owned()
        .ok()
        .filter(|_| server.interrupt.signal().is_none());
    let place = place.ok_or_else(|| {
        Code::Overloaded.because("too many submissions are in flight; try again shortly")
    })?;
    let body = tokio::time::timeout(
        BODY_TIMEOUT,
        axum::body::to_bytes(request.into_body(), MAX_FILE_BYTES),
    )
    .await
    .ok()
    .and_then(Result::ok);
    let body = body.ok_or_else(|| {
        Code::BadRequest.because(format!(
            "the body must arrive within {BODY_TIMEOUT:?}, and hold at most {} MiB",
            MAX_FILE_BYTES >> 20
        ))
    })?;
    let submission = Submission::parse(&body)?;
    id.clone_from(&submission.submission_id);
    // A task of its own, so that a caller who hangs up leaves nothing half-made.
    let server = server.clone();
    let task = tokio::spawn(async move { (server.submitter.submit(submission).await, place).0 });
    task.await.unwrap_or_else(|_| {
        Err(Code::Internal.because("the submission panicked; see the server's log"))
    })
}
