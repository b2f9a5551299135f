//! The HTTP that both proxies speak: one request to a connection, and a reply that ends with it.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::json;

use crate::{Cluster, block_on};

#[derive(Clone, PartialEq, Eq)]
pub struct Request {
    pub method: String,
    pub path: String,
    pub body: String,
    pub user_agent: String,
}

impl Request {
    pub fn is_watch(&self) -> bool {
        self.path.contains("watch=true")
    }

    fn read(stream: &TcpStream) -> Option<Self> {
        let mut reader = BufReader::new(stream);
        let lines = reader.by_ref().lines().map_while(Result::ok);
        let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
        let header = |wanted: &str| {
            let mut headers = head.iter().filter_map(|line| line.split_once(": "));
            let found = headers.find(|(name, _)| name.eq_ignore_ascii_case(wanted));
            found.map_or("", |(_, value)| value)
        };
        let length = header("content-length").parse().unwrap_or(0);
        let mut body = String::new();
        reader.take(length).read_to_string(&mut body).ok()?;
        let mut words = head.first()?.split(' ').map(str::to_owned);
        Some(Self {
            method: words.next()?,
            path: words.next()?,
            body,
            user_agent: header("user-agent").to_owned(),
        })
    }
}

/// Sends requests on to a cluster, with its token.
pub struct Upstream(Cluster);

impl Upstream {
    /// It does not keep the server alive, since a watch may outlast the test.
    pub fn new(cluster: &Cluster) -> Self {
        Self(Cluster::new(
            &cluster.url,
            &cluster.authority,
            &cluster.token,
            &cluster.namespace,
            Arc::new(()),
        ))
    }

    pub fn send(&self, request: &Request) -> Option<reqwest::Response> {
        let forwarded = self
            .0
            .request(&request.method, &request.path)
            .body(request.body.clone());
        block_on(async { forwarded.send().await }).ok()
    }
}

/// Accepts connections on loopback until it is dropped.
pub struct Listener {
    address: std::net::SocketAddr,
    is_closed: Arc<AtomicBool>,
}

impl Listener {
    /// `attend` gets each request on a thread of its own.
    pub fn start(
        attend: impl Fn(Request, &TcpStream) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        let socket = TcpListener::bind("127.0.0.1:0").unwrap();
        let listener = Self {
            address: socket.local_addr().unwrap(),
            is_closed: Arc::default(),
        };
        let is_closed = listener.is_closed.clone();
        let attend = Arc::new(attend);
        std::thread::spawn(move || {
            for stream in socket.incoming().flatten() {
                if is_closed.load(Ordering::SeqCst) {
                    break;
                }
                let attend = attend.clone();
                std::thread::spawn(move || attend(Request::read(&stream)?, &stream).ok());
            }
        });
        listener
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.is_closed.store(true, Ordering::SeqCst);
        // Wakes the thread that accepts.
        let _ = TcpStream::connect(self.address);
    }
}

pub fn response(code: u16, body: String) -> reqwest::Response {
    let response = http::Response::builder().status(code).body(body);
    response.unwrap().into()
}

/// A failure in the API server's own form.
pub fn status(code: u16) -> reqwest::Response {
    let status = json!({"apiVersion": "v1", "kind": "Status", "code": code, "message": "injected"});
    response(code, status.to_string())
}

pub fn write_head(mut stream: &TcpStream, response: &reqwest::Response) -> io::Result<()> {
    let mut head = format!("HTTP/1.1 {}\r\nconnection: close\r\n", response.status());
    for name in ["audit-id", "content-type", "date"] {
        if let Some(value) = response.headers().get(name) {
            head += &format!("{name}: {}\r\n", value.to_str().unwrap());
        }
    }
    stream.write_all((head + "\r\n").as_bytes())
}
