//! A stand-in for the kubelet. It talks only to the Kubernetes API, so it serves a real server too.

mod client;
mod files;
mod pod;
mod process;
mod simulated;

use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::task::JoinSet;

use self::client::Client;
pub use self::client::Server;
use self::pod::Pod;
use crate::{items, text};

/// The node that pods must be bound to.
pub const NAME: &str = "sandbox";

/// What becomes of pods.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Node {
    /// They pretend to run, once the ConfigMaps, Secrets and claims that they mount exist.
    #[default]
    Simulated,
    /// They pretend to run at once. For a cluster that lives too briefly for anyone to fill it.
    Trusting,
    /// Spark's containers run as local processes.
    Spark(Installation),
    /// Nothing: some other client plays the node.
    Absent,
}

/// What stands in for the image.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Installation {
    pub spark_home: PathBuf,
    /// Variables that every container has, such as `PATH` and `JAVA_HOME`.
    pub variables: Vec<(String, String)>,
    /// Whether drivers write to this process's standard output, and not to their logs.
    pub shows_driver_output: bool,
}

/// Dropping it ends every process that it started.
pub struct Kubelet {
    _tasks: JoinSet<()>,
    directory: tempfile::TempDir,
}

impl Kubelet {
    /// Must be called inside a Tokio runtime.
    pub fn start(server: &Server, node: Node) -> io::Result<Self> {
        let directory = tempfile::Builder::new()
            .prefix("firesteel-node-")
            .tempdir()?;
        let mut tasks = JoinSet::new();
        if node != Node::Absent {
            tasks.spawn(run(Arc::new(Shared {
                client: Client::new(server)?,
                node,
                directory: directory.path().to_owned(),
            })));
        }
        Ok(Self {
            _tasks: tasks,
            directory,
        })
    }

    /// Holds `logs/NAMESPACE/POD`, and `claims/NAMESPACE/CLAIM/`. Both outlive their objects.
    pub fn directory(&self) -> &std::path::Path {
        self.directory.path()
    }

    pub fn log(&self, namespace: &str, pod: &str) -> String {
        let bytes = std::fs::read(log_file(&self.directory().join("logs"), namespace, pod))
            .unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }
}

struct Shared {
    client: Client,
    node: Node,
    directory: PathBuf,
}

/// By uid, the grace period of a deletion. Dropping a sender says that the pod is gone.
type Running = HashMap<String, watch::Sender<Option<Duration>>>;

async fn run(shared: Arc<Shared>) {
    let path = format!("/api/v1/pods?fieldSelector=spec.nodeName%3D{NAME}");
    let (mut running, mut tasks) = (Running::new(), JoinSet::new());
    loop {
        if let Ok(list) = shared.client.send("GET", &path, &Value::Null).await {
            running.retain(|uid, _| {
                items(&list["items"])
                    .iter()
                    .any(|pod| pod["metadata"]["uid"] == *uid)
            });
            items(&list["items"])
                .iter()
                .for_each(|pod| attend(&shared, pod, &mut running, &mut tasks));
            let watch = format!(
                "{path}&watch=true&resourceVersion={}",
                text(&list["metadata"]["resourceVersion"])
            );
            let on_event = |event: Value| match text(&event["type"]) {
                "ADDED" | "MODIFIED" => attend(&shared, &event["object"], &mut running, &mut tasks),
                _ => drop(running.remove(text(&event["object"]["metadata"]["uid"]))),
            };
            shared.client.watch(&watch, on_event).await;
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

fn attend(shared: &Arc<Shared>, object: &Value, running: &mut Running, tasks: &mut JoinSet<()>) {
    while tasks.try_join_next().is_some() {}
    let metadata = &object["metadata"];
    let deletion = running
        .entry(text(&metadata["uid"]).to_owned())
        .or_insert_with(|| {
            let (sender, deletion) = watch::channel(None);
            tasks.spawn(
                Pod {
                    shared: shared.clone(),
                    object: object.clone(),
                    deletion,
                }
                .live(),
            );
            sender
        });
    if metadata["deletionTimestamp"].is_string() {
        deletion.send_replace(Some(Duration::from_secs(
            metadata["deletionGracePeriodSeconds"].as_u64().unwrap_or(0),
        )));
    }
}

pub(crate) fn log_file(logs: &std::path::Path, namespace: &str, pod: &str) -> PathBuf {
    files::under(logs, &format!("{namespace}/{pod}"))
}

/// The Node object under which a real scheduler finds this node.
pub fn object(cpus: u32) -> Value {
    let room = json!({"cpu": cpus.to_string(), "memory": "100Ti", "ephemeral-storage": "100Ti", "pods": "100000"});
    json!({
        "apiVersion": "v1",
        "kind": "Node",
        "metadata": {"name": NAME, "labels": {"kubernetes.io/hostname": NAME}},
        "status": {"capacity": room, "allocatable": room, "conditions": [{"type": "Ready", "status": "True"}]},
    })
}
