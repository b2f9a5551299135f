//! A test double for a Kubernetes cluster, inside the process.
//!
//! It stores objects, serves watches, collects garbage by owner, and moves pods through their
//! phases. It has no admission, RBAC or scheduler, and every namespace exists.

mod api;
mod catalog;
mod selector;
mod simulated;
mod status;
mod store;
mod tls;
mod watch;

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::store::Store;

/// What becomes of pods.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Node {
    /// They pretend to run, once the ConfigMaps, Secrets and claims that they mount exist.
    #[default]
    Simulated,
    /// They pretend to run at once. For a cluster that lives too briefly for anyone to fill it.
    Trusting,
    /// Nothing: some other client plays the node.
    Absent,
}

/// A running sandbox. Dropping it stops it.
pub struct Sandbox {
    address: SocketAddr,
    token: String,
    certificate: String,
    _tasks: JoinSet<()>,
}

impl Sandbox {
    /// Listens on loopback, on any free port if `port` is 0. It serves TLS, since `kubectl` sends
    /// no token without it.
    pub async fn start(port: u16, node: Node) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
        let address = listener.local_addr()?;
        let (listener, certificate) = tls::Listener::self_signed(listener)?;
        let (store, token) = (Arc::new(Store::default()), uuid::Uuid::new_v4().simple().to_string());
        let router = api::router(store.clone(), &token);
        let mut tasks = JoinSet::new();
        tasks.spawn(async { drop(axum::serve(listener, router).await) });
        if node != Node::Absent {
            tasks.spawn(simulated::run(store, node == Node::Simulated));
        }
        Ok(Self { address, token, certificate, _tasks: tasks })
    }

    pub fn url(&self) -> String {
        format!("https://{}", self.address)
    }

    /// Holds the token that every request must carry.
    pub fn kubeconfig(&self) -> String {
        let cluster =
            json!({"server": self.url(), "certificate-authority-data": BASE64_STANDARD.encode(&self.certificate)});
        let kubeconfig = json!({
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "firesteel-sandbox",
            "contexts": [{"name": "firesteel-sandbox", "context": {"cluster": "firesteel-sandbox", "user": "firesteel-sandbox"}}],
            "clusters": [{"name": "firesteel-sandbox", "cluster": cluster}],
            "users": [{"name": "firesteel-sandbox", "user": {"token": self.token}}],
        });
        format!("{kubeconfig:#}\n")
    }
}

fn items(list: &serde_json::Value) -> &[serde_json::Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn text(value: &serde_json::Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// In whole seconds, as the API writes times.
fn timestamp(seconds_from_now: i64) -> String {
    jiff::Timestamp::from_second(jiff::Timestamp::now().as_second().saturating_add(seconds_from_now))
        .unwrap_or_default()
        .to_string()
}
