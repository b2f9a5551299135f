//! Waiting for a driver, `--status` and `--kill`.

use firesteel_sandbox::Node;
use firesteel_tests::{Cluster, Process, Run, name};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

/// A submission that waits for a pod whose status the test writes.
fn waiting(job: Run) -> (Cluster, Process, String) {
    let cluster = Cluster::sandbox(Node::Absent);
    let mut process = job.on(&cluster).start();
    process.wait_for("Waiting for application");
    let pod = format!("pods/{}", name(&cluster.wait_for_driver()));
    (cluster, process, pod)
}

#[test]
fn the_exit_code_is_the_driver_s_and_airflow_s_fields_are_printed() {
    let job = Run::job("submit --master sandbox").conf(
        "spark.kubernetes.driver.annotation.sandbox.firesteel/exit-code",
        52,
    );
    job.run().exits(52).says(&[
        "\t pod name: demo-",
        "spark-app-selector -> spark-",
        "\t exit code: 52",
    ]);
}

#[test]
fn sidecars_neither_hide_nor_falsify_the_result() {
    let ended = |code: i32| json!({"terminated": {"exitCode": code}});
    for (spark, sidecar, phase) in [
        (0, json!({"running": {}}), "Running"),
        (0, ended(1), "Failed"),
        (52, ended(0), "Failed"),
    ] {
        let template = "spec: {containers: [{name: main}, {name: mesh, image: mesh}]}";
        let (cluster, process, pod) = waiting(Run::job("submit").template("driver", template));
        let statuses =
            json!([{"name": "main", "state": ended(spark)}, {"name": "mesh", "state": sidecar}]);
        cluster.must(
            "PATCH",
            &format!("{pod}/status"),
            &json!({"status": {"phase": phase, "containerStatuses": statuses}}),
        );
        let outcome = process.finish().exits(spark);
        assert!(
            outcome
                .stderr
                .trim_end()
                .ends_with(&format!("exit code: {spark}"))
        );
        assert_eq!(cluster.list("services"), [Value::Null; 0]);
    }
}

#[test]
fn a_deleted_driver_is_a_failure() {
    let (cluster, process, pod) = waiting(Run::job("submit"));
    cluster.delete(&pod);
    process.finish().refused(&["the pod was deleted"]);
    assert_eq!(cluster.contents(), [""; 0]);
}

#[test]
fn a_signal_during_the_wait_leaves_the_application_running() {
    let (cluster, process, pod) = waiting(Run::job("submit"));
    process.signal(Signal::SIGTERM);
    process
        .finish()
        .exits(143)
        .says(&["has not been stopped", "--kill default:demo-"]);
    assert!(cluster.contents().contains(&pod));
}

#[test]
fn a_queued_pod_says_why_and_is_not_timed_out() {
    let (cluster, mut process, pod) =
        waiting(Run::job("submit").conf("spark.firesteel.driver.startTimeout", "1ms"));
    let condition = json!({
        "type": "PodScheduled",
        "status": "False",
        "reason": "Unschedulable",
        "message": "no cpu",
    });
    cluster.must(
        "PATCH",
        &format!("{pod}/status"),
        &json!({"status": {"conditions": [condition]}}),
    );
    assert_eq!(process.wait_for("is waiting: "), "Unschedulable: no cpu");
    process.wait_for("Application status for");
    assert!(!process.has_ended());
}

#[test]
fn a_bad_image_is_named_and_given_up_on() {
    let cluster = Cluster::sandbox(Node::Simulated);
    let job = Run::job("submit").on(&cluster).confs(
        "spark.kubernetes.driver.annotation.sandbox.firesteel/waiting-reason=ImagePullBackOff
         spark.firesteel.driver.startTimeout=4s",
    );
    job.run().refused(&[
        "did not start within",
        "ImagePullBackOff",
        "it has been deleted",
    ]);
}

#[test]
fn a_missing_secret_is_found_in_the_events() {
    let cluster = Cluster::sandbox(Node::Simulated);
    let mut process = Run::job("submit")
        .on(&cluster)
        .conf("spark.kubernetes.driver.secrets.db", "/db")
        .start();
    assert_eq!(
        process.wait_for("is waiting: "),
        "FailedMount: secret \"db\" not found"
    );
    cluster.must("POST", "secrets", &json!({"metadata": {"name": "db"}}));
    process.finish().ok();
}

#[test]
fn status_and_kill_take_globs_and_touch_only_drivers() {
    let cluster = Cluster::sandbox(Node::Absent);
    for pod in ["etl-1", "etl-2", "report"] {
        let job = Run::job("submit")
            .on(&cluster)
            .conf("spark.kubernetes.submission.waitAppCompletion", false);
        job.conf("spark.kubernetes.driver.pod.name", pod).run().ok();
    }
    cluster.must(
        "POST",
        "pods",
        &json!({"metadata": {"name": "etl-database"}}),
    );
    let submit = |flags: &str| Run::new("submit").on(&cluster).flags(flags).run();

    submit("--status default:etl-*")
        .ok()
        .says(&["pod name: etl-1", "pod name: etl-2"])
        .never_says("report");
    submit("--status other:etl-*")
        .ok()
        .says(&["No applications found"]);
    submit("--kill default:etl-*").ok();
    assert_eq!(
        cluster.list("pods").iter().map(name).collect::<Vec<_>>(),
        ["etl-database", "report"]
    );
    submit("--kill report --conf spark.kubernetes.appKillPodDeletionGracePeriod=0").ok();
    assert_eq!(cluster.contents(), ["pods/etl-database"]);
    submit("--kill default:").refused(&["NAMESPACE:POD"]);
}
