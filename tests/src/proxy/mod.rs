//! Stands between the product and an API server, and does harm to one request.

mod gateway;
mod relay;

use std::io::{self, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub use self::gateway::{Gateway, Harm};
pub use self::relay::Request;
use self::relay::{Listener, Upstream};
use crate::{Cluster, block_on, eventually};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The connection breaks before the server hears of the request.
    Drop,
    /// It breaks after the server has acted.
    LoseReply,
    /// The server gets it twice, and the client gets the second reply.
    Duplicate,
    /// The server gets it only on [`Proxy::release`].
    Delay,
    /// The server acts at once, and the reply comes on [`Proxy::release`].
    DelayReply,
    /// The client gets this status in the API server's form, and the server nothing.
    Fail(u16),
    /// The network goes down for good, just after the server has acted.
    Partition,
}

struct Shared {
    upstream: Upstream,
    /// Only requests whose paths end so are counted.
    ending: &'static str,
    fault: Option<(usize, Fault)>,
    requests: Mutex<Vec<Request>>,
    has_struck: AtomicBool,
    is_released: AtomicBool,
    is_settled: AtomicBool,
}

/// Speaks plain HTTP on loopback, and adds the cluster's token.
pub struct Proxy {
    pub url: String,
    shared: Arc<Shared>,
    _listener: Listener,
}

impl Proxy {
    /// Requests are counted from 0.
    pub fn start(cluster: &Cluster, fault: Option<(usize, Fault)>) -> Self {
        Self::counting(cluster, "", fault)
    }

    /// Harms the first request whose path ends so.
    pub fn start_at(cluster: &Cluster, ending: &'static str, fault: Fault) -> Self {
        Self::counting(cluster, ending, Some((0, fault)))
    }

    fn counting(cluster: &Cluster, ending: &'static str, fault: Option<(usize, Fault)>) -> Self {
        let shared = Arc::new(Shared {
            upstream: Upstream::new(cluster),
            ending,
            fault,
            requests: Mutex::default(),
            has_struck: AtomicBool::default(),
            is_released: AtomicBool::default(),
            is_settled: AtomicBool::default(),
        });
        let attending = shared.clone();
        let listener = Listener::start(move |request, stream| attending.attend(&request, stream));
        Self {
            url: listener.url(),
            shared,
            _listener: listener,
        }
    }

    pub fn requests(&self) -> Vec<Request> {
        self.shared.requests.lock().unwrap().clone()
    }

    pub fn has_seen_a_repeat(&self) -> bool {
        let requests = self.requests();
        requests
            .iter()
            .enumerate()
            .any(|(index, request)| requests[..index].contains(request))
    }

    #[track_caller]
    pub fn wait_for_fault(&self) {
        eventually("the request that is harmed", || {
            self.shared.has_struck.load(Ordering::SeqCst).then_some(())
        });
    }

    /// Returns once the server has dealt with the request that is harmed.
    #[track_caller]
    pub fn release(&self) {
        self.shared.is_released.store(true, Ordering::SeqCst);
        eventually("the harmed request's end", || {
            self.shared.is_settled.load(Ordering::SeqCst).then_some(())
        });
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.shared.is_released.store(true, Ordering::SeqCst);
    }
}

impl Shared {
    /// Notes the request. Returns its number, if it is of those that are counted.
    fn count(&self, request: &Request) -> Option<usize> {
        let is_counted = |request: &&Request| request.path.ends_with(self.ending);
        let mut requests = self.requests.lock().unwrap();
        let earlier = requests.iter().filter(is_counted).count();
        requests.push(request.clone());
        is_counted(&request).then_some(earlier)
    }

    fn attend(&self, request: &Request, mut stream: &TcpStream) -> io::Result<()> {
        let number = self.count(request);
        let forward = || self.upstream.send(request);
        let response = match self.fault {
            Some((harmed, fault)) if number == Some(harmed) => self.harm(fault, forward),
            Some((harmed, Fault::Partition)) if number > Some(harmed) => None,
            _ => forward(),
        };
        let Some(mut response) = response else {
            return Ok(());
        };
        relay::write_head(stream, &response)?;
        while let Ok(Some(chunk)) = block_on(response.chunk()) {
            stream.write_all(&chunk)?;
        }
        Ok(())
    }

    fn harm(
        &self,
        fault: Fault,
        forward: impl Fn() -> Option<reqwest::Response>,
    ) -> Option<reqwest::Response> {
        let early = if matches!(fault, Fault::Drop | Fault::Delay | Fault::Fail(_)) {
            None
        } else {
            forward()
        };
        self.has_struck.store(true, Ordering::SeqCst);
        while matches!(fault, Fault::Delay | Fault::DelayReply)
            && !self.is_released.load(Ordering::SeqCst)
        {
            std::thread::sleep(Duration::from_millis(2));
        }
        let response = match fault {
            Fault::Drop | Fault::LoseReply | Fault::Partition => None,
            Fault::Duplicate | Fault::Delay => forward(),
            Fault::DelayReply => early,
            Fault::Fail(code) => Some(relay::status(code)),
        };
        self.is_settled.store(true, Ordering::SeqCst);
        response
    }
}
