//! What firesteel and its tests assume of an API server.
//! The sandbox and the real one must both hold to it.

use firesteel_sandbox::Node;
use firesteel_tests::control_plane::ControlPlane;
use firesteel_tests::{Cluster, block_on, eventually, items, name, text};
use serde_json::{Value, json};

const CLAUSES: [fn(&Cluster); 9] = [
    creation,
    patches,
    selectors_and_pages,
    watches,
    deletion,
    graceful_deletion,
    ownership,
    workloads,
    discovery,
];

#[test]
fn the_sandbox_holds_to_it() {
    for clause in CLAUSES {
        clause(&Cluster::sandbox(Node::Absent));
    }
}

#[test]
fn the_real_server_holds_to_it() {
    let plane = ControlPlane::shared();
    for clause in CLAUSES {
        clause(&plane.namespace());
    }
}

fn pod(name: &str, labels: Value) -> Value {
    let spec = json!({"containers": [{"name": "main", "image": "image"}]});
    json!({
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": {"name": name, "labels": labels},
        "spec": spec,
    })
}

fn refusal(cluster: &Cluster, method: &str, path: &str, body: &Value) -> String {
    let (code, status) = cluster.send(method, path, body);
    assert_eq!(
        (&status["kind"], &status["code"]),
        (&json!("Status"), &json!(code)),
        "{method} {path}"
    );
    format!("{code} {}", text(&status["reason"]))
}

fn names(cluster: &Cluster, path: &str) -> String {
    cluster
        .list(path)
        .iter()
        .map(name)
        .collect::<Vec<_>>()
        .join(" ")
}

fn creation(cluster: &Cluster) {
    let sent = pod("a", json!({}));
    assert_eq!(cluster.send("POST", "pods?dryRun=All", &sent).0, 201);
    assert_eq!(
        refusal(cluster, "GET", "pods/a", &Value::Null),
        "404 NotFound"
    );
    let (code, stored) = cluster.send("POST", "pods", &sent);
    assert_eq!(
        (
            code,
            text(&stored["status"]["phase"]),
            text(&stored["metadata"]["namespace"])
        ),
        (201, "Pending", &*cluster.namespace)
    );
    assert!(
        ["uid", "resourceVersion", "creationTimestamp"]
            .iter()
            .all(|field| stored["metadata"][field].is_string())
    );
    assert_eq!(refusal(cluster, "POST", "pods", &sent), "409 AlreadyExists");
    assert_eq!(
        refusal(cluster, "POST", "pods", &pod("", json!({}))),
        "422 Invalid"
    );
    assert_eq!(
        refusal(
            &cluster.with("wrong", &cluster.namespace),
            "GET",
            "pods",
            &Value::Null
        ),
        "401 Unauthorized"
    );
}

fn patches(cluster: &Cluster) {
    let stored = cluster.must(
        "POST",
        "pods",
        &pod("a", json!({"kept": "1", "dropped": "1"})),
    );
    let patch = json!({
        "metadata": {"labels": {"dropped": null, "added": "1"}},
        "status": {"phase": "Failed"},
    });
    let patched = cluster.must("PATCH", "pods/a", &patch);
    assert_eq!(
        (
            &patched["metadata"]["labels"],
            text(&patched["status"]["phase"])
        ),
        (&json!({"kept": "1", "added": "1"}), "Pending")
    );
    assert_eq!(
        cluster.must(
            "PATCH",
            "pods/a/status",
            &json!({"status": {"phase": "Failed"}})
        )["status"]["phase"],
        "Failed"
    );
    assert_eq!(refusal(cluster, "PUT", "pods/a", &stored), "409 Conflict");
    assert_eq!(refusal(cluster, "PATCH", "pods/b", &patch), "404 NotFound");
}

fn selectors_and_pages(cluster: &Cluster) {
    for (name, labels) in [
        ("a", json!({"k": "1"})),
        ("b", json!({"k": "2"})),
        ("c", json!({})),
    ] {
        cluster.must("POST", "pods", &pod(name, labels));
    }
    for (selector, found) in [
        ("k%3D1", "a"),
        ("k!%3D1", "b c"),
        ("k", "a b"),
        ("!k", "c"),
        ("k+in+(2,3),k", "b"),
        ("k+notin+(2)", "a c"),
    ] {
        assert_eq!(
            names(cluster, &format!("pods?labelSelector={selector}")),
            found,
            "{selector}"
        );
    }
    assert_eq!(names(cluster, "pods?fieldSelector=metadata.name%3Db"), "b");
    let page = cluster.get("pods?limit=2");
    let token = text(&page["metadata"]["continue"]).replace('/', "%2F");
    assert_eq!(
        (
            items(&page["items"]).len(),
            &*names(cluster, &format!("pods?limit=2&continue={token}"))
        ),
        (2, "c")
    );
}

fn watches(cluster: &Cluster) {
    let map = |name: &str| json!({"metadata": {"name": name, "labels": {"k": "1"}}});
    let events = |query: &str| {
        let request = cluster.request(
            "GET",
            &format!("configmaps?watch=true&timeoutSeconds=1&labelSelector=k&{query}"),
        );
        let lines = block_on(async { request.send().await?.text().await }).unwrap();
        let events = lines
            .lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap());
        events
            .map(|event| format!("{} {}", text(&event["type"]), name(&event["object"])))
            .collect::<Vec<_>>()
    };
    cluster.must("POST", "configmaps", &map("a"));
    let listed = cluster.get("configmaps");
    cluster.must("POST", "configmaps", &map("b"));
    cluster.must("PATCH", "configmaps/b", &json!({"data": {"k": "1"}}));
    cluster.must(
        "PATCH",
        "configmaps/a",
        &json!({"metadata": {"labels": null}}),
    );
    let since = format!(
        "resourceVersion={}",
        text(&listed["metadata"]["resourceVersion"])
    );
    assert_eq!(events(&since), ["ADDED b", "MODIFIED b", "DELETED a"]);
    assert_eq!(events(""), ["ADDED b"]);
}

fn deletion(cluster: &Cluster) {
    let stored = cluster.must("POST", "pods", &pod("a", json!({"k": "1"})));
    cluster.must("POST", "pods", &pod("b", json!({"k": "1"})));
    cluster.must("POST", "pods", &pod("c", json!({})));
    for stale in [json!({"uid": "other"}), json!({"resourceVersion": "0"})] {
        assert_eq!(
            refusal(
                cluster,
                "DELETE",
                "pods/a",
                &json!({"preconditions": stale})
            ),
            "409 Conflict"
        );
    }
    let last = cluster.must(
        "DELETE",
        "pods/a",
        &json!({"preconditions": {"uid": stored["metadata"]["uid"]}}),
    );
    assert!(
        last["metadata"]["deletionTimestamp"].is_string(),
        "Spark tells a deleted pod by this"
    );
    assert_eq!(
        refusal(cluster, "DELETE", "pods/a", &Value::Null),
        "404 NotFound"
    );
    cluster.delete("pods?labelSelector=k");
    assert_eq!(names(cluster, "pods"), "c");
}

fn graceful_deletion(cluster: &Cluster) {
    let mut bound = pod("a", json!({}));
    bound["spec"]["nodeName"] = json!("elsewhere");
    cluster.must("POST", "pods", &bound);
    let metadata = &cluster.must("DELETE", "pods/a", &Value::Null)["metadata"];
    assert!(
        metadata["deletionTimestamp"].is_string() && metadata["deletionGracePeriodSeconds"] == 30
    );
    cluster.must("DELETE", "pods/a", &json!({"gracePeriodSeconds": 0}));
    assert_eq!(names(cluster, "pods"), "");
}

fn ownership(cluster: &Cluster) {
    let owned = |child: &str, owner: &Value| {
        let reference = json!({
            "apiVersion": "v1",
            "kind": owner["kind"],
            "name": name(owner),
            "uid": owner["metadata"]["uid"],
        });
        cluster.must(
            "POST",
            "secrets",
            &json!({"metadata": {"name": child, "ownerReferences": [reference]}}),
        )
    };
    let [doomed, kept] = ["a", "b"].map(|name| cluster.must("POST", "pods", &pod(name, json!({}))));
    owned("grandchild", &owned("child", &doomed));
    owned("kept", &kept);
    cluster.delete("pods/a");
    owned("late", &doomed);
    eventually("the garbage collector", || {
        (names(cluster, "secrets") == "kept").then_some(())
    });
}

fn workloads(cluster: &Cluster) {
    for (plural, label) in [("statefulsets", "set"), ("deployments", "deployment")] {
        let template = pod("", json!({"k": label}));
        let spec = json!({
            "replicas": 2,
            "selector": {"matchLabels": {"k": label}},
            "podManagementPolicy": "Parallel",
            "template": {"metadata": {"labels": {"k": label}}, "spec": template["spec"]},
        });
        let pods = |count: usize| {
            eventually(plural, || {
                Some(cluster.list(&format!("pods?labelSelector=k%3D{label}")))
                    .filter(|pods| pods.len() == count)
            })
        };
        cluster.must(
            "POST",
            plural,
            &json!({"metadata": {"name": label}, "spec": spec}),
        );
        let [first, second] = <[Value; 2]>::try_from(pods(2)).unwrap();
        let cheap = json!({
            "metadata": {"annotations": {"controller.kubernetes.io/pod-deletion-cost": "-1"}},
        });
        cluster.must("PATCH", &format!("pods/{}", name(&first)), &cheap);
        cluster.must(
            "PATCH",
            &format!("{plural}/{label}"),
            &json!({"spec": {"replicas": 1}}),
        );
        assert_eq!(
            name(&pods(1)[0]),
            if label == "set" {
                "set-0"
            } else {
                name(&second)
            }
        );
        cluster.delete(&format!("{plural}/{label}"));
        pods(0);
    }
}

fn discovery(cluster: &Cluster) {
    assert!(
        items(&cluster.get("/apis")["groups"])
            .iter()
            .any(|group| group["preferredVersion"]["groupVersion"] == "apps/v1")
    );
    let policies = &cluster.get("/apis/networking.k8s.io/v1")["resources"];
    let policies = firesteel_tests::named(policies, "networkpolicies");
    assert!(
        policies["kind"] == "NetworkPolicy"
            && policies["namespaced"] == true
            && items(&policies["verbs"]).contains(&json!("list"))
    );
    assert_eq!(
        cluster
            .send("GET", "/apis/absent.example/v1", &Value::Null)
            .0,
        404
    );
}
