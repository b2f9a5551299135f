//! What `firesteel gc` leaves alone.
//! The end-to-end tests kill a submission at each of its requests.

use firesteel_sandbox::Node;
use firesteel_tests::proxy::{Fault, Proxy};
use firesteel_tests::{Cluster, Process, Run, eventually};
use serde_json::json;

/// A submission that has created all but its pod.
fn stalled(cluster: &Cluster, timeout: &str) -> (Proxy, Process) {
    let proxy = Proxy::start_at(cluster, "pods", Fault::Delay);
    let job = Run::job("submit")
        .on(cluster)
        .flags(&format!("--master k8s://{}", proxy.url))
        .conf("spark.firesteel.submission.timeout", timeout);
    let submission = job
        .confs(
            "spark.kubernetes.submission.requestTimeout=0 \
             spark.kubernetes.submission.waitAppCompletion=false",
        )
        .start();
    proxy.wait_for_fault();
    (proxy, submission)
}

#[test]
fn it_removes_only_what_a_dead_submission_left_and_a_dry_run_removes_nothing() {
    let cluster = Cluster::sandbox(Node::Absent);
    let gc = Run::new("gc").env("KUBECONFIG", cluster.kubeconfig());
    for (name, labels) in [
        ("plain", json!({})),
        ("alike", json!({"firesteel-pending": "mine.0"})),
    ] {
        cluster.must(
            "POST",
            "configmaps",
            &json!({"metadata": {"name": name, "labels": labels}}),
        );
    }
    let (proxy, at_work) = stalled(&cluster, "1h");
    let kept = cluster.contents();
    let (_never_released, killed) = stalled(&cluster, "5s");
    drop(killed);
    let all = cluster.contents();

    eventually("the lifetime to pass", || {
        (gc.clone()
            .flags("--dry-run")
            .run()
            .ok()
            .stdout
            .matches("Would delete")
            .count()
            == 3)
            .then_some(())
    });
    gc.clone()
        .flags("--namespace other")
        .run()
        .ok()
        .says(&["No submission has left anything in other"]);
    assert_eq!(cluster.contents(), all);
    gc.flags("--all-namespaces")
        .run()
        .ok()
        .says(&["Deleted services/", "may still be at work"]);
    assert_eq!(cluster.contents(), kept);
    proxy.release();
    at_work.finish().ok();
}

#[test]
fn a_submission_that_outlasts_its_time_takes_back_its_objects() {
    let cluster = Cluster::sandbox(Node::Absent);
    let (_proxy, submission) = stalled(&cluster, "5s");
    submission
        .finish()
        .refused(&["spark.firesteel.submission.timeout"]);
    assert_eq!(cluster.contents(), [""; 0]);
}
