//! A scheduler that puts every pod on the one node, and the StatefulSet and Deployment controllers.

use std::cmp::Reverse;
use std::sync::Arc;

use serde_json::{Value, json};

use crate::catalog::{CLAIMS, DEPLOYMENTS, PODS, STATEFUL_SETS};
use crate::selector::Selector;
use crate::store::{Key, State, Store};
use crate::watch::Watch;
use crate::{items, node, text};

const DELETION_COST: &str = "controller.kubernetes.io/pod-deletion-cost";

pub async fn schedule(store: Arc<Store>) {
    loop {
        let mut watch = Watch::new(store.clone(), Selector::all(PODS), None);
        while let Ok((kind, pod)) = watch.next().await {
            let key = Key::of(PODS, &pod);
            if kind == "ADDED" && pod["spec"]["nodeName"].is_null() {
                let _ = store.write(|state| {
                    let mut pod = Arc::unwrap_or_clone(state.get(&key)?);
                    pod["spec"]["nodeName"] = json!(node::NAME);
                    state.replace(&key, pod, false)
                });
            }
        }
    }
}

pub async fn reconcile_workloads(store: Arc<Store>) {
    let mut changed = store.subscribe();
    while changed.changed().await.is_ok() {
        store.write(|state| {
            for set in state.list(&Selector::all(STATEFUL_SETS)) {
                reconcile_stateful_set(state, &set);
            }
            for deployment in state.list(&Selector::all(DEPLOYMENTS)) {
                reconcile_deployment(state, &deployment);
            }
        });
    }
}

fn replicas(workload: &Value) -> usize {
    workload["spec"]["replicas"].as_u64().unwrap_or(1) as usize
}

fn live_pods(state: &State, workload: &Value) -> Vec<Arc<Value>> {
    let mut pods = state.list(&Selector::all(PODS));
    pods.retain(|pod| {
        pod["metadata"]["ownerReferences"][0]["uid"] == workload["metadata"]["uid"]
            && pod["metadata"]["deletionTimestamp"].is_null()
    });
    pods
}

/// A pod or a claim from its template, with the workload as its owner.
fn instance(template: &Value, name: &str, workload: &Value) -> Value {
    let owner = json!({
        "apiVersion": "apps/v1",
        "kind": workload["kind"],
        "name": workload["metadata"]["name"],
        "uid": workload["metadata"]["uid"],
        "controller": true,
    });
    json!({
        "metadata": {
            "name": name,
            "namespace": workload["metadata"]["namespace"],
            "labels": template["metadata"]["labels"],
            "annotations": template["metadata"]["annotations"],
            "ownerReferences": [owner],
        },
        "spec": template["spec"].as_object().cloned().unwrap_or_default(),
    })
}

fn reconcile_stateful_set(state: &mut State, set: &Value) {
    let names: Vec<String> = (0..replicas(set))
        .map(|ordinal| format!("{}-{ordinal}", text(&set["metadata"]["name"])))
        .collect();
    for pod in live_pods(state, set) {
        let key = Key::of(PODS, &pod);
        if !names.contains(&key.name) {
            let _ = state.delete(&key, &Value::Null);
        }
    }
    for name in names {
        create_member(state, set, &name);
    }
}

/// Creates a StatefulSet's pod and its claims. Each is refused for as long as its name is taken.
fn create_member(state: &mut State, set: &Value, name: &str) {
    let mut pod = instance(&set["spec"]["template"], name, set);
    for template in items(&set["spec"]["volumeClaimTemplates"]) {
        let volume_name = &template["metadata"]["name"];
        let claim_name = format!("{}-{name}", text(volume_name));
        let mut volumes = items(&pod["spec"]["volumes"]).to_vec();
        volumes.push(json!({
            "name": volume_name,
            "persistentVolumeClaim": {"claimName": claim_name},
        }));
        pod["spec"]["volumes"] = Value::Array(volumes);
        let _ = state.create(CLAIMS, instance(template, &claim_name, set), false);
    }
    let _ = state.create(PODS, pod, false);
}

/// There is no ReplicaSet in between, and a changed template replaces no pod.
fn reconcile_deployment(state: &mut State, deployment: &Value) {
    let mut pods = live_pods(state, deployment);
    pods.sort_by_key(|pod| Reverse(priority_to_keep(pod)));
    for pod in pods.iter().skip(replicas(deployment)) {
        let _ = state.delete(&Key::of(PODS, pod), &Value::Null);
    }
    for _ in pods.len()..replicas(deployment) {
        let random = uuid::Uuid::new_v4().simple().to_string();
        let name = format!("{}-{}", text(&deployment["metadata"]["name"]), &random[..8]);
        let pod = instance(&deployment["spec"]["template"], &name, deployment);
        let _ = state.create(PODS, pod, false);
    }
}

/// A Deployment that shrinks deletes the pods with the lowest first.
fn priority_to_keep(pod: &Value) -> (bool, bool, i32) {
    let is_running = pod["status"]["phase"] == "Running";
    let is_ready = pod["status"]["containerStatuses"][0]["ready"] == true;
    let deletion_cost = text(&pod["metadata"]["annotations"][DELETION_COST]);
    (is_running, is_ready, deletion_cost.parse().unwrap_or(0))
}
