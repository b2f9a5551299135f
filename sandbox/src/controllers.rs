//! A scheduler that puts every pod on the one node, and the StatefulSet and Deployment controllers.

use std::sync::Arc;

use serde_json::{Value, json};

use crate::catalog::{CLAIMS, DEPLOYMENTS, PODS, STATEFUL_SETS};
use crate::selector::Selector;
use crate::store::{Key, State, Store};
use crate::watch::Watch;
use crate::{items, node, text};

pub async fn schedule(store: Arc<Store>) {
    loop {
        let mut watch = Watch::new(store.clone(), Selector::all(PODS), None);
        while let Ok((kind, pod)) = watch.next().await {
            let key = Key::of(PODS, &pod);
            if kind == "ADDED" && pod["spec"]["nodeName"].is_null() {
                let _ = store.write(|state| {
                    let mut pod = Value::clone(&*state.get(&key)?);
                    pod["spec"]["nodeName"] = json!(node::NAME);
                    state.replace(&key, pod, false)
                });
            }
        }
    }
}

pub async fn keep_workloads(store: Arc<Store>) {
    let mut changed = store.subscribe();
    while changed.changed().await.is_ok() {
        store.write(|state| {
            state
                .list(&Selector::all(STATEFUL_SETS))
                .iter()
                .for_each(|set| keep_stateful_set(state, set));
            state
                .list(&Selector::all(DEPLOYMENTS))
                .iter()
                .for_each(|deployment| keep_deployment(state, deployment));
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

/// A pod or a claim from its template, as the workload's own.
fn instance(template: &Value, name: &str, workload: &Value) -> Value {
    let (metadata, own) = (&workload["metadata"], &template["metadata"]);
    let owner = json!({"apiVersion": "apps/v1", "kind": workload["kind"], "name": metadata["name"], "uid": metadata["uid"], "controller": true});
    json!({
        "metadata": {"name": name, "namespace": metadata["namespace"], "labels": own["labels"], "annotations": own["annotations"], "ownerReferences": [owner]},
        "spec": template["spec"].as_object().cloned().unwrap_or_default(),
    })
}

fn keep_stateful_set(state: &mut State, set: &Value) {
    let names: Vec<String> = (0..replicas(set))
        .map(|ordinal| format!("{}-{ordinal}", text(&set["metadata"]["name"])))
        .collect();
    for pod in live_pods(state, set)
        .iter()
        .filter(|pod| !names.iter().any(|name| pod["metadata"]["name"] == *name))
    {
        let _ = state.delete(&Key::of(PODS, pod), &Value::Null);
    }
    for name in names {
        let mut pod = instance(&set["spec"]["template"], &name, set);
        for claim in items(&set["spec"]["volumeClaimTemplates"]) {
            let (volume, claim_name) = (
                &claim["metadata"]["name"],
                format!("{}-{name}", text(&claim["metadata"]["name"])),
            );
            let volume =
                json!({"name": volume, "persistentVolumeClaim": {"claimName": claim_name}});
            pod["spec"]["volumes"] = items(&pod["spec"]["volumes"])
                .iter()
                .cloned()
                .chain([volume])
                .collect();
            let _ = state.create(CLAIMS, instance(claim, &claim_name, set), false);
        }
        // It is refused for as long as a pod has the name.
        let _ = state.create(PODS, pod, false);
    }
}

/// There is no ReplicaSet in between, and a changed template replaces no pod.
fn keep_deployment(state: &mut State, deployment: &Value) {
    let mut pods = live_pods(state, deployment);
    pods.sort_by_key(|pod| {
        let cost =
            text(&pod["metadata"]["annotations"]["controller.kubernetes.io/pod-deletion-cost"])
                .parse()
                .unwrap_or(0);
        std::cmp::Reverse((
            pod["status"]["phase"] == "Running",
            pod["status"]["containerStatuses"][0]["ready"] == true,
            cost,
        ))
    });
    for pod in pods.iter().skip(replicas(deployment)) {
        let _ = state.delete(&Key::of(PODS, pod), &Value::Null);
    }
    for _ in pods.len()..replicas(deployment) {
        let name = format!(
            "{}-{}",
            text(&deployment["metadata"]["name"]),
            &uuid::Uuid::new_v4().simple().to_string()[..8]
        );
        let _ = state.create(
            PODS,
            instance(&deployment["spec"]["template"], &name, deployment),
            false,
        );
    }
}
