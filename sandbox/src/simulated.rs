//! A node that only pretends: pods pass through their phases, and no container runs.
//!
//! Annotations on a pod script its fate; see [`RUN_SECONDS`], [`EXIT_CODE`] and [`WAITING_REASON`].

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::catalog::{CLAIMS, CONFIG_MAPS, EVENTS, PODS, SECRETS};
use crate::selector::Selector;
use crate::store::{Key, Store};
use crate::watch::Watch;
use crate::{items, text, timestamp};

/// How long the containers run.
const RUN_SECONDS: &str = "sandbox.firesteel/run-seconds";
/// How they end.
const EXIT_CODE: &str = "sandbox.firesteel/exit-code";
/// Why they never start, such as `ImagePullBackOff`.
const WAITING_REASON: &str = "sandbox.firesteel/waiting-reason";
const STEP: Duration = Duration::from_millis(150);

pub async fn run(store: Arc<Store>, needs_mounts: bool) {
    let mut pods = JoinSet::new();
    loop {
        let mut watch = Watch::new(store.clone(), Selector::all(PODS), None);
        while let Ok((kind, object)) = watch.next().await {
            let pod = Pod { store: store.clone(), key: Key::of(PODS, &object), object };
            if kind != "DELETED" && pod.object["metadata"]["deletionTimestamp"].is_string() {
                pod.stop();
            } else if kind == "ADDED" && pod.object["status"]["conditions"].is_null() {
                pods.spawn(pod.live(needs_mounts));
            }
            while pods.try_join_next().is_some() {}
        }
    }
}

struct Pod {
    store: Arc<Store>,
    key: Key,
    object: Arc<Value>,
}

impl Pod {
    fn script(&self, annotation: &str) -> Option<&str> {
        self.object["metadata"]["annotations"][annotation].as_str()
    }

    /// Ends early if the pod is deleted.
    async fn live(self, needs_mounts: bool) -> Option<()> {
        sleep(STEP).await;
        self.set(
            "Pending",
            json!({"waiting": {"reason": self.script(WAITING_REASON).unwrap_or("ContainerCreating")}}),
        )?;
        if self.script(WAITING_REASON).is_some() {
            return None;
        }
        sleep(STEP).await;
        while let Some(missing) = self.missing_mount().filter(|_| needs_mounts) {
            self.warn(
                "FailedMount",
                &format!("{} {:?} not found", missing.resource.kind.to_lowercase(), missing.name),
            )?;
            sleep(STEP).await;
        }
        self.set("Running", json!({"running": {"startedAt": timestamp(0)}}))?;
        let seconds =
            self.script(RUN_SECONDS).and_then(|seconds| Duration::try_from_secs_f32(seconds.parse().ok()?).ok());
        sleep(seconds.unwrap_or(STEP * 2)).await;
        self.terminate(self.script(EXIT_CODE).and_then(|code| code.parse().ok()).unwrap_or(0))
    }

    fn stop(&self) {
        self.terminate(143);
        let options = json!({"gracePeriodSeconds": 0, "preconditions": {"uid": self.object["metadata"]["uid"]}});
        let _ = self.store.write(|state| state.delete(&self.key, &options));
    }

    fn terminate(&self, code: i32) -> Option<()> {
        let (phase, reason) = if code == 0 { ("Succeeded", "Completed") } else { ("Failed", "Error") };
        self.set(phase, json!({"terminated": {"exitCode": code, "reason": reason, "finishedAt": timestamp(0)}}))
    }

    fn current(&self, state: &crate::store::State) -> Option<Arc<Value>> {
        state.get(&self.key).ok().filter(|pod| pod["metadata"]["uid"] == self.object["metadata"]["uid"])
    }

    fn set(&self, phase: &str, container_state: Value) -> Option<()> {
        self.store.write(|state| {
            let mut pod = Value::clone(&*self.current(state)?);
            let is_ready = phase == "Running";
            let statuses = items(&pod["spec"]["containers"]).iter().map(|container| {
                json!({"name": container["name"], "image": container["image"], "imageID": "", "ready": is_ready, "restartCount": 0, "state": container_state})
            });
            let conditions = json!([{"type": "PodScheduled", "status": "True"}, {"type": "Ready", "status": if is_ready { "True" } else { "False" }}]);
            pod["status"] = json!({"phase": phase, "conditions": conditions, "containerStatuses": statuses.collect::<Value>()});
            pod["spec"]["nodeName"] = json!("sandbox");
            state.replace(&self.key, pod, false).ok().map(drop)
        })
    }

    fn missing_mount(&self) -> Option<Key> {
        let sources = [
            (CONFIG_MAPS, "configMap", "name"),
            (SECRETS, "secret", "secretName"),
            (CLAIMS, "persistentVolumeClaim", "claimName"),
        ];
        let mounted = items(&self.object["spec"]["volumes"]).iter().flat_map(|volume| {
            let present =
                sources.iter().filter(|(_, field, _)| volume[field].is_object() && volume[field]["optional"] != true);
            present.map(|(resource, field, name)| Key {
                resource: *resource,
                name: text(&volume[field][name]).to_owned(),
                ..self.key.clone()
            })
        });
        let state = self.store.read();
        mounted.into_iter().find(|key| state.get(key).is_err())
    }

    fn warn(&self, reason: &str, message: &str) -> Option<()> {
        let (Key { namespace, name, .. }, uid) = (&self.key, &self.object["metadata"]["uid"]);
        let event = json!({
            "metadata": {"name": uid, "namespace": namespace, "ownerReferences": [{"apiVersion": "v1", "kind": "Pod", "name": name, "uid": uid}]},
            "involvedObject": {"kind": "Pod", "namespace": namespace, "name": name, "uid": uid},
            "type": "Warning", "reason": reason, "message": message, "lastTimestamp": timestamp(0),
        });
        self.store.write(|state| self.current(state).map(|_| drop(state.create(EVENTS, event, false))))
    }
}
