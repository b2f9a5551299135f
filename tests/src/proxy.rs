//! Stands between the product and an API server, and does harm to one request.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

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
    /// The client gets this status, and the server nothing.
    Fail(u16),
    /// The network goes down for good, just after the server has acted.
    Partition,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Request {
    pub method: String,
    pub path: String,
    pub body: String,
}

struct Shared {
    cluster: Cluster,
    /// Only requests whose paths end so are counted.
    ending: &'static str,
    fault: Option<(usize, Fault)>,
    requests: Mutex<Vec<Request>>,
    has_struck: AtomicBool,
    is_released: AtomicBool,
    is_settled: AtomicBool,
    is_closed: AtomicBool,
}

/// Speaks plain HTTP on loopback, and adds the cluster's token.
pub struct Proxy {
    pub url: String,
    shared: Arc<Shared>,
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
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let [has_struck, is_released, is_settled, is_closed] = Default::default();
        // Without the handle that keeps the server alive, since a watch may outlast the test.
        let cluster = Cluster::new(
            &cluster.url,
            &cluster.authority,
            &cluster.token,
            &cluster.namespace,
            Arc::new(()),
        );
        let shared = Arc::new(Shared {
            cluster,
            ending,
            fault,
            requests: Mutex::default(),
            has_struck,
            is_released,
            is_settled,
            is_closed,
        });
        let proxy = Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            shared: shared.clone(),
        };
        std::thread::spawn(move || {
            for stream in listener
                .incoming()
                .flatten()
                .take_while(|_| !shared.is_closed.load(Ordering::SeqCst))
            {
                let shared = shared.clone();
                std::thread::spawn(move || shared.attend(&stream));
            }
        });
        proxy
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
        self.shared.is_closed.store(true, Ordering::SeqCst);
        let _ = TcpStream::connect(self.url.trim_start_matches("http://"));
    }
}

fn read_request(stream: &TcpStream) -> Option<Request> {
    let mut reader = BufReader::new(stream);
    let head: Vec<String> = reader
        .by_ref()
        .lines()
        .map_while(Result::ok)
        .take_while(|line| !line.is_empty())
        .collect();
    let length = head.iter().find_map(|line| {
        line.to_lowercase()
            .strip_prefix("content-length: ")?
            .parse()
            .ok()
    });
    let (mut words, mut body) = (head.first()?.split(' ').map(str::to_owned), String::new());
    reader
        .take(length.unwrap_or(0))
        .read_to_string(&mut body)
        .ok()?;
    Some(Request {
        method: words.next()?,
        path: words.next()?,
        body,
    })
}

impl Shared {
    fn attend(&self, mut stream: &TcpStream) -> io::Result<()> {
        let Some(request) = read_request(stream) else {
            return Ok(());
        };
        let number = {
            let mut requests = self.requests.lock().unwrap();
            requests.push(request.clone());
            requests
                .iter()
                .filter(|request| request.path.ends_with(self.ending))
                .count()
                .checked_sub(1)
                .filter(|_| request.path.ends_with(self.ending))
        };
        let forward = || {
            block_on(async {
                self.cluster
                    .request(&request.method, &request.path)
                    .body(request.body.clone())
                    .send()
                    .await
            })
            .ok()
        };
        let response = match self.fault {
            Some((harmed, fault)) if number == Some(harmed) => self.harm(fault, forward),
            Some((harmed, Fault::Partition)) if number > Some(harmed) => None,
            _ => forward(),
        };
        let Some(mut response) = response else {
            return Ok(());
        };
        let date = response
            .headers()
            .get("date")
            .and_then(|date| date.to_str().ok())
            .unwrap_or_default();
        stream.write_all(
            format!(
                "HTTP/1.1 {}\r\ndate: {date}\r\nconnection: close\r\n\r\n",
                response.status()
            )
            .as_bytes(),
        )?;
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
            Fault::Fail(code) => Some(
                http::Response::builder()
                    .status(code)
                    .body(r#"{"message": "injected"}"#)
                    .unwrap()
                    .into(),
            ),
        };
        self.is_settled.store(true, Ordering::SeqCst);
        response
    }
}
