//! Requests to the API server, with timeouts, retries and errors that say what to do.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use firesteel_core::{Conf, Error};
use firesteel_job::Environment;
use firesteel_job::objects::{items, text};
use firesteel_job::problem::with_causes;
use futures::{AsyncBufReadExt, Stream, TryStreamExt};
use http::{Method, header};
use http_body_util::BodyExt;
use kube::core::{ApiResource, GroupVersionKind};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::Interrupt;
use crate::connection::{self, Body, CREDENTIALS, Client, NoReply, Transport};

const RETRIES: u32 = 3;
/// A server that asks for patience gets more of it than one that fails.
const RETRIES_WHEN_THROTTLED: u32 = 10;
const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const LONGEST_WAIT: Duration = Duration::from_secs(30);
/// After a signal a request in flight may still land, so its reply is worth a short wait.
const SIGNAL_GRACE: Duration = Duration::from_secs(2);
/// A server that has just restarted refuses everyone until it has read its roles and accounts.
const WARM_UP: Duration = Duration::from_secs(15);
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

pub fn escape(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

/// The objects of one kind, in a namespace or in all of them.
#[derive(Clone, Debug)]
pub struct Collection {
    pub api_version: String,
    pub plural: String,
    pub namespace: Option<String>,
}

impl Collection {
    pub fn core(plural: &str, namespace: Option<&str>) -> Self {
        Self {
            api_version: "v1".to_owned(),
            plural: plural.to_owned(),
            namespace: namespace.map(str::to_owned),
        }
    }

    /// Guesses the plural, which saves a request. [`Api::discover`] knows better.
    pub fn of(object: &Value) -> Self {
        Self {
            api_version: text(&object["apiVersion"]).to_owned(),
            plural: ApiResource::from_gvk(&GroupVersionKind::gvk("", "", text(&object["kind"])))
                .plural,
            namespace: object["metadata"]["namespace"].as_str().map(str::to_owned),
        }
    }

    pub fn group(&self) -> &str {
        self.api_version
            .split_once('/')
            .map_or("", |(group, _)| group)
    }

    pub fn root(&self) -> String {
        match self.api_version.split_once('/') {
            Some((group, version)) => format!("/apis/{}/{}", escape(group), escape(version)),
            None => format!("/api/{}", escape(&self.api_version)),
        }
    }

    pub fn path(&self) -> String {
        let namespace = self
            .namespace
            .as_ref()
            .map(|name| format!("/namespaces/{}", escape(name)))
            .unwrap_or_default();
        format!("{}{namespace}/{}", self.root(), escape(&self.plural))
    }

    pub fn item(&self, name: &str) -> String {
        format!("{}/{}", self.path(), escape(name))
    }
}

#[derive(Clone, Debug, Default)]
pub struct Failure {
    /// Absent if no reply came.
    pub code: Option<u16>,
    pub reason: String,
    pub message: String,
    fix: Option<String>,
    retry_after: Option<Duration>,
    /// Whether some attempt may have taken effect all the same.
    pub is_uncertain: bool,
    follows_outage: bool,
}

impl Failure {
    fn silent(message: String, is_uncertain: bool) -> Self {
        Self {
            message,
            is_uncertain,
            ..Self::default()
        }
    }

    pub fn from_status(code: u16, status: &Value) -> Self {
        let (reason, message) = (
            text(&status["reason"]).to_owned(),
            text(&status["message"]).to_owned(),
        );
        Self {
            code: Some(code),
            reason,
            message,
            is_uncertain: code >= 500,
            ..Self::default()
        }
    }

    pub fn is(&self, code: u16) -> bool {
        self.code == Some(code)
    }

    pub fn may_pass(&self) -> bool {
        self.code.is_none_or(|code| {
            matches!(code, 408 | 429 | 500 | 502..=504)
                || (self.follows_outage && matches!(code, 401 | 403))
        })
    }

    /// `action` completes "cannot …". The Kubeflow operator looks for `code=409` in the text.
    pub fn explain(&self, action: &str) -> Error {
        let Some(code) = self.code else {
            let error = Error::new(format!("cannot {action}: {}", self.message));
            if let Some(fix) = &self.fix {
                return error.fix(fix);
            }
            return match self.message.as_str() {
                message if message.contains("signal") => error,
                message if message.contains("certificate") => {
                    error.fix(format!("give the cluster's CA in the kubeconfig or in {CREDENTIALS}caCertFile"))
                }
                _ => error.fix("check --master, and spark.kubernetes.submission.connectionTimeout and requestTimeout"),
            };
        };
        let fix = match code {
            401 => format!("renew the credentials in the kubeconfig or in {CREDENTIALS}*"),
            403 if self.message.contains("quota") => "ask for less, or wait until the namespace's ResourceQuota has room".to_owned(),
            403 if self.message.contains("networkpolicies") => "grant that permission, or set spark.kubernetes.driver.pod.excludedFeatureSteps=\
                org.apache.spark.deploy.k8s.features.NetworkPolicyFeatureStep".to_owned(),
            403 => "grant the permission or meet the policy that the message names; `firesteel check --server` lists what is missing".to_owned(),
            404 => "create what is missing, or check spark.kubernetes.namespace and --master".to_owned(),
            409 => "delete the existing object, or choose another name, as with spark.kubernetes.driver.pod.name".to_owned(),
            400 | 422 => "change the conf key or template field that the message names; `firesteel render --explain` shows where it comes from".to_owned(),
            _ => "try again when the API server has recovered".to_owned(),
        };
        Error::new(format!(
            "cannot {action}: {} (code={code}, reason={})",
            self.message, self.reason
        ))
        .fix(fix)
    }
}

#[derive(Clone)]
pub struct Api {
    transport: Transport,
    interrupt: Interrupt,
    /// When the server was last out of reach.
    outage: Arc<Mutex<Option<Instant>>>,
    /// The namespace of the kubeconfig's context.
    pub namespace: Option<String>,
}

impl Api {
    /// Connects to `url`. `own_kubeconfig` replaces the user's kubeconfig and credential keys.
    pub async fn connect(
        url: &str,
        client: Client,
        conf: &Conf,
        environment: &Environment,
        own_kubeconfig: Option<&str>,
    ) -> firesteel_core::Result<Self> {
        let transport = connection::open(url, client, conf, environment, own_kubeconfig).await?;
        Ok(Self {
            namespace: transport.namespace.clone(),
            transport,
            interrupt: Interrupt::never(),
            outage: Arc::default(),
        })
    }

    /// A client whose requests stop on a signal.
    pub fn until(&self, interrupt: &Interrupt) -> Self {
        Self {
            interrupt: interrupt.clone(),
            ..self.clone()
        }
    }

    pub async fn get(&self, path: &str) -> Result<Value, Failure> {
        self.send(Method::GET, path, &Value::Null).await
    }

    pub async fn send(&self, method: Method, path: &str, body: &Value) -> Result<Value, Failure> {
        self.exchange(method, path, body).await
    }

    /// A null body is left out. `PATCH` is a merge patch.
    pub async fn exchange<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: &Value,
    ) -> Result<T, Failure> {
        let (mut is_uncertain, mut retries) = (false, 0);
        loop {
            let was_sent = self.interrupt.signal().is_none();
            let attempt = self
                .interrupt
                .guard(SIGNAL_GRACE, self.attempt(&method, path, body))
                .await;
            let failure = match attempt
                .unwrap_or_else(|interrupted| Err(Failure::silent(interrupted.message, was_sent)))
            {
                Ok(reply) => return Ok(reply),
                Err(failure) => failure,
            };
            is_uncertain |= failure.is_uncertain;
            // Quota accounting answers a creation with `Conflict` when it loses a race.
            let lost_race = method == Method::POST
                && failure.is(409)
                && failure.reason == "Conflict"
                && failure.message.contains("resourcequota");
            let most = if failure.is(429) {
                RETRIES_WHEN_THROTTLED
            } else {
                RETRIES
            };
            if !(failure.may_pass() || lost_race)
                || retries >= most
                || self.interrupt.signal().is_some()
            {
                return Err(Failure {
                    is_uncertain,
                    ..failure
                });
            }
            let wait = failure
                .retry_after
                .unwrap_or(FIRST_BACKOFF * 2u32.pow(retries.min(4)))
                .min(LONGEST_WAIT);
            tracing::debug!(
                "{method} {path} failed, and is repeated in {wait:?}: {}",
                failure.message
            );
            let _ = self
                .interrupt
                .guard(Duration::ZERO, tokio::time::sleep(wait))
                .await;
            retries += 1;
        }
    }

    async fn attempt<T: DeserializeOwned>(
        &self,
        method: &Method,
        path: &str,
        body: &Value,
    ) -> Result<T, Failure> {
        self.timed(async {
            let bytes = self
                .open(method, path, body)
                .await?
                .into_body()
                .collect()
                .await
                .map_err(|error| Failure::silent(with_causes(&error), true))?
                .to_bytes();
            serde_json::from_slice(&bytes).map_err(|_| {
                Failure::silent(
                    "the reply is not JSON, so this may not be an API server".to_owned(),
                    true,
                )
            })
        })
        .await
    }

    /// Objects' ages are measured against this, since this machine's clock may be wrong.
    pub async fn server_time(&self) -> Result<jiff::Timestamp, Failure> {
        let response = self
            .timed(self.open(&Method::GET, "/version", &Value::Null))
            .await?;
        let date = response.headers().get(header::DATE).and_then(|date| {
            jiff::fmt::rfc2822::DateTimeParser::new()
                .parse_timestamp(date.as_bytes())
                .ok()
        });
        date.ok_or_else(|| Failure::silent("the reply has no Date header".to_owned(), false))
    }

    /// The events of a watch, until the server or the network ends it.
    pub async fn watch<T: DeserializeOwned>(
        &self,
        path: &str,
    ) -> Result<impl Stream<Item = Result<T, Failure>> + Unpin + use<T>, Failure> {
        let body = self
            .timed(self.open(&Method::GET, path, &Value::Null))
            .await?;
        let lines = body
            .into_body()
            .into_data_stream()
            .into_async_read()
            .lines();
        let parsed = lines.and_then(|line| {
            std::future::ready(serde_json::from_str(&line).map_err(std::io::Error::other))
        });
        Ok(parsed.map_err(|error| Failure::silent(with_causes(&error), false)))
    }

    /// The collection that the server keeps a kind in, or `None` if it does not know the kind.
    pub async fn discover(&self, object: &Value) -> Result<Option<Collection>, Failure> {
        let guess = Collection::of(object);
        let listing = match self.get(&guess.root()).await {
            Err(failure) if failure.is(404) => return Ok(None),
            listing => listing?,
        };
        let found = items(&listing["resources"]).iter().find(|resource| {
            resource["kind"] == object["kind"] && !text(&resource["name"]).contains('/')
        });
        Ok(found.map(|resource| Collection {
            plural: text(&resource["name"]).to_owned(),
            ..guess
        }))
    }

    async fn timed<T>(&self, work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
        let Some(limit) = self.transport.request_timeout else {
            return work.await;
        };
        let late = || Failure::silent(format!("no reply within {} ms", limit.as_millis()), true);
        tokio::time::timeout(limit, work)
            .await
            .unwrap_or_else(|_| Err(late()))
    }

    async fn open(
        &self,
        method: &Method,
        path: &str,
        body: &Value,
    ) -> Result<http::Response<Body>, Failure> {
        let content_type = if method == Method::PATCH {
            "application/merge-patch+json"
        } else {
            "application/json"
        };
        let request = http::Request::builder()
            .method(method)
            .uri(path)
            .header(header::CONTENT_TYPE, content_type)
            .header(header::ACCEPT, "application/json")
            .header(
                header::USER_AGENT,
                concat!("firesteel/", env!("CARGO_PKG_VERSION")),
            )
            .body(if body.is_null() {
                Vec::new()
            } else {
                body.to_string().into_bytes()
            })
            .map_err(|error| Failure::silent(error.to_string(), false))?;
        let outage = || self.outage.lock().unwrap_or_else(PoisonError::into_inner);
        let response = self.transport.send(request).await.map_err(
            |NoReply {
                 message,
                 fix,
                 was_sent,
             }| {
                *outage() = Some(Instant::now());
                Failure {
                    fix,
                    ..Failure::silent(message, was_sent)
                }
            },
        )?;
        let code = response.status();
        tracing::debug!("{method} {path}: {code}");
        if code.is_success() {
            return Ok(response);
        }
        let retry_after = response
            .headers()
            .get(header::RETRY_AFTER)
            .and_then(|seconds| seconds.to_str().ok()?.trim().parse().ok());
        let bytes = response
            .into_body()
            .collect()
            .await
            .map(|body| body.to_bytes())
            .unwrap_or_default();
        let mut failure = Failure::from_status(
            code.as_u16(),
            &serde_json::from_slice(&bytes).unwrap_or_default(),
        );
        if failure.message.is_empty() {
            failure.message = code.to_string();
        }
        let follows_outage = outage().is_some_and(|at| at.elapsed() < WARM_UP);
        Err(Failure {
            retry_after: retry_after.map(Duration::from_secs),
            follows_outage,
            ..failure
        })
    }
}
