//! HTTP/1.1 over connections that are used again while they prove healthy.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{HeaderValue, Request, Response, header};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;

use super::fault::{Fault, Kind};
use super::route::Route;
use crate::connection::tls::Tls;

/// Load balancers tend to drop a connection that is idle for a minute.
const LONGEST_IDLE: Duration = Duration::from_secs(50);

struct Connection {
    sender: SendRequest<Full<Bytes>>,
    /// Whether a proxy reads the requests, and passes them on.
    is_forwarded: bool,
    last_reply: Instant,
}

pub struct Pool {
    route: Arc<Route>,
    tls: Option<Tls>,
    /// Those that have given a reply. Some are still giving its body.
    connections: Mutex<Vec<Connection>>,
}

/// When a request fails or is given up, the other connections may be just as dead.
struct EmptyOnDrop<'a>(&'a Pool);

impl Drop for EmptyOnDrop<'_> {
    fn drop(&mut self) {
        self.0.connections().clear();
    }
}

impl Pool {
    pub fn new(route: Arc<Route>, tls: Option<Tls>) -> Self {
        Self {
            route,
            tls,
            connections: Mutex::default(),
        }
    }

    /// Dropping the future, or the reply before its end, closes the connection.
    pub async fn send(&self, request: Request<Vec<u8>>) -> Result<Response<Incoming>, Fault> {
        let mut connection = match self.take_idle() {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        let request = self.address(request, connection.is_forwarded);
        let request = request.map_err(|error| Fault::of("cannot form the request", &error))?;

        let unanswered = EmptyOnDrop(self);
        let reply = connection.sender.try_send_request(request).await;
        let response = reply.map_err(|mut error| Fault {
            was_sent: error.take_message().is_none(),
            ..Fault::of(
                &format!("no reply from {}", self.route),
                &error.into_error(),
            )
        })?;
        if connection.is_forwarded {
            self.route.check_forwarded(&response)?;
        }
        std::mem::forget(unanswered);

        connection.last_reply = Instant::now();
        self.connections().push(connection);
        Ok(response)
    }

    fn take_idle(&self) -> Option<Connection> {
        let mut connections = self.connections();
        connections
            .retain(|one| !one.sender.is_closed() && one.last_reply.elapsed() < LONGEST_IDLE);
        let newest = connections.iter().rposition(|one| one.sender.is_ready())?;
        Some(connections.remove(newest))
    }

    async fn connect(&self) -> Result<Connection, Fault> {
        let link = self.route.connect(self.tls.as_ref()).await?;
        let handshake = http1::handshake(TokioIo::new(link.stream)).await;
        let (sender, traffic) =
            handshake.map_err(|error| Fault::unsent(Kind::Other, error.to_string()))?;
        tokio::spawn(traffic);
        Ok(Connection {
            sender,
            is_forwarded: link.is_forwarded,
            last_reply: Instant::now(),
        })
    }

    fn address(
        &self,
        request: Request<Vec<u8>>,
        is_forwarded: bool,
    ) -> http::Result<Request<Full<Bytes>>> {
        let server = &self.route.server;
        let mut request = request.map(Full::from);
        let mut target = format!("{}{}", server.path, request.uri());
        let headers = request.headers_mut();
        headers.insert(header::HOST, HeaderValue::try_from(&server.authority)?);
        if is_forwarded {
            target = format!("http://{}{target}", server.authority);
            headers.extend(self.route.proxy_headers());
        }
        *request.uri_mut() = target.parse()?;
        Ok(request)
    }

    fn connections(&self) -> MutexGuard<'_, Vec<Connection>> {
        self.connections
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }
}
