//! Opens a stream to a server, directly or through its proxy.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use firesteel_core::Result;
use firesteel_job::Environment;
use futures::FutureExt;
use http::{HeaderMap, Response, StatusCode, header};

use super::fault::{Fault, Kind};
use super::proxy::Proxy;
use super::tcp::{self, Stream};
use super::tunnel;
use crate::connection::settings::Cluster;
use crate::connection::settings::address::Address;
use crate::connection::tls::Tls;

/// How long the way that is tried first has to itself.
const HEAD_START: Duration = Duration::from_secs(2);

pub struct Link {
    pub stream: Stream,
    /// Whether it ends at a proxy that passes plain requests on.
    pub is_forwarded: bool,
}

pub struct Route {
    pub server: Address,
    proxy: Option<Proxy>,
    /// Whether an optional proxy has failed where the direct way has not.
    avoids_proxy: AtomicBool,
    timeout: Option<Duration>,
}

impl Route {
    pub fn choose(
        server: Address,
        cluster: &Cluster,
        environment: &Environment,
        timeout: Option<Duration>,
    ) -> Result<Self> {
        let route = Self {
            proxy: Proxy::choose(&server, cluster, environment)?,
            server,
            avoids_proxy: AtomicBool::new(false),
            timeout,
        };
        tracing::debug!("connecting to {route}");
        Ok(route)
    }

    pub async fn connect(&self, tls: Option<&Tls>) -> Result<Link, Fault> {
        let Some(limit) = self.timeout else {
            return self.connect_some_way(tls).await;
        };
        let link = tokio::time::timeout(limit, self.connect_some_way(tls)).await;
        link.unwrap_or_else(|_| {
            let kind = self.proxy_in_use().map_or(Kind::Other, Proxy::fault_kind);
            let message = format!("no connection to {self} within {} ms", limit.as_millis());
            Err(Fault::unsent(kind, message))
        })
    }

    async fn connect_some_way(&self, tls: Option<&Tls>) -> Result<Link, Fault> {
        let Some(proxy) = &self.proxy else {
            return self.connect_by(None, tls).await;
        };
        if !proxy.is_optional {
            return self.connect_by(Some(proxy), tls).await;
        }
        let usual = self.proxy_in_use();
        let other = usual.is_none().then_some(proxy);
        let mut first = self.connect_by(usual, tls).boxed();
        let second = self.connect_by(other, tls);
        let (link, complaint) = match tokio::time::timeout(HEAD_START, &mut first).await {
            Ok(Ok(link)) => return Ok(link),
            Ok(Err(fault)) => match second.await {
                Ok(link) => (link, fault.message),
                Err(also) => return Err(more_telling(fault, also)),
            },
            Err(_) => tokio::select! {
                link = &mut first => return link,
                Ok(link) = second => (link, format!("{self} is slow to answer")),
            },
        };
        match other {
            Some(_) => self.avoids_proxy.store(false, Ordering::Relaxed),
            None => self.avoid_proxy(&complaint),
        }
        Ok(link)
    }

    async fn connect_by(&self, proxy: Option<&Proxy>, tls: Option<&Tls>) -> Result<Link, Fault> {
        let server = &self.server;
        let stream = match proxy {
            Some(proxy) => tunnel::open(proxy, server).await.map_err(|cause| {
                let message = format!("cannot reach {server} through {proxy}: {cause}");
                Fault::unsent(proxy.fault_kind(), message)
            })?,
            None => tcp::connect(server)
                .await
                .map_err(|error| Fault::of(&format!("cannot connect to {server}"), &error))?,
        };
        let stream: Stream = match tls {
            Some(tls) => Box::new(tls.connect(stream).await.map_err(|error| {
                let through = proxy.map(|proxy| format!(" through {proxy}"));
                let context = format!("no TLS with {server}{}", through.unwrap_or_default());
                Fault::of(&context, &error)
            })?),
            None => stream,
        };
        Ok(Link {
            stream,
            is_forwarded: proxy.is_some_and(|proxy| proxy.forwards_to(server)),
        })
    }

    pub fn proxy_headers(&self) -> HeaderMap {
        self.proxy.as_ref().map(Proxy::headers).unwrap_or_default()
    }

    /// Tells a forwarding proxy's own refusal from the server's, which is in JSON.
    pub fn check_forwarded<B>(&self, response: &Response<B>) -> Result<(), Fault> {
        let status = response.status();
        let content_type = response.headers().get(header::CONTENT_TYPE);
        let content_type = content_type.and_then(|value| value.to_str().ok());
        let is_json = content_type.is_some_and(|value| value.contains("json"));
        let is_refusal = match status.as_u16() {
            407 => true,
            403 | 502..=504 => !is_json,
            _ => false,
        };
        let Some(proxy) = self.proxy.as_ref().filter(|_| is_refusal) else {
            return Ok(());
        };
        let server = &self.server;
        let message = format!("cannot reach {server} through {proxy}: it answers {status}");
        if proxy.is_optional {
            self.avoid_proxy(&message);
        }
        Err(Fault {
            kind: proxy.fault_kind(),
            message,
            was_sent: status != StatusCode::PROXY_AUTHENTICATION_REQUIRED
                && status != StatusCode::FORBIDDEN,
        })
    }

    fn avoid_proxy(&self, complaint: &str) {
        if !self.avoids_proxy.swap(true, Ordering::Relaxed) {
            let host = &self.server.host;
            tracing::warn!("{complaint}; connecting directly, as NO_PROXY={host} would at once");
        }
    }

    fn proxy_in_use(&self) -> Option<&Proxy> {
        let is_avoided = self.avoids_proxy.load(Ordering::Relaxed);
        self.proxy.as_ref().filter(|_| !is_avoided)
    }
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.proxy_in_use() {
            Some(proxy) => write!(f, "{} through {proxy}", self.server),
            None => write!(f, "{}", self.server),
        }
    }
}

/// The way that got as far as a certificate knows best what to mend.
fn more_telling(first: Fault, second: Fault) -> Fault {
    let kind = match second.kind {
        Kind::Other | Kind::Proxy { .. } => first.kind,
        about_certificate => about_certificate,
    };
    Fault::unsent(kind, format!("{}; and {}", first.message, second.message))
}
