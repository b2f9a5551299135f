//! Real Spark jobs, placed by the real scheduler and controllers, under the driver's Role in
//! `deploy/rbac.yaml`.

use firesteel_tests::control_plane::ControlPlane;
use firesteel_tests::driver::Driver;
use firesteel_tests::spark::{self, Application, QUICK_JVM};
use firesteel_tests::tools::SPARKS;
use firesteel_tests::{Cluster, Run, eventually, name};
use serde_json::{Value, json};

use super::access::assert_role_is_exact;
use crate::allocators::{ALLOCATOR, DYNAMIC, NATIVE, on_demand_volume, run_sums, sums};

fn job(cluster: &Cluster, script: &str) -> Run {
    let job = spark::job(&cluster.as_account("spark-submitter"), SPARKS[1], script);
    job.conf(
        "spark.kubernetes.authenticate.driver.serviceAccountName",
        "spark-driver",
    )
}

/// Nothing here provisions volumes.
fn with_volume(cluster: &Cluster, name: &str) -> String {
    let spec = json!({
        "storageClassName": "gp",
        "capacity": {"storage": "1Gi"},
        "accessModes": ["ReadWriteOncePod"],
        "hostPath": {"path": "/unused"},
    });
    cluster.must(
        "POST",
        "/api/v1/persistentvolumes",
        &json!({"metadata": {"name": name}, "spec": spec}),
    );
    on_demand_volume("data", "/data")
}

fn delete_driver(cluster: &Cluster) {
    cluster.delete("pods/driver?gracePeriodSeconds=0");
    eventually("the garbage collector", || {
        cluster.contents().is_empty().then_some(())
    });
}

fn stock_driver(cluster: &Cluster) {
    run_sums(
        cluster,
        job(cluster, "sums.py").confs(&with_volume(cluster, "first")),
    );
    delete_driver(cluster);
}

fn direct_under_a_quota_for_half(cluster: &Cluster) {
    cluster.add_quota("half", json!({"hard": {"pods": 2}}));
    let job = job(cluster, "sums.py")
        .confs(NATIVE)
        .confs("spark.executor.instances=2 spark.scheduler.minRegisteredResourcesRatio=0.5");
    assert_eq!(run_sums(cluster, job).len(), 1);
    assert!(cluster.log("driver").contains("exceeded quota: half"));
    cluster.delete("resourcequotas/half");
    delete_driver(cluster);
}

fn stateful_set(cluster: &Cluster) {
    let job = job(cluster, "sums.py")
        .confs(NATIVE)
        .conf(ALLOCATOR, "statefulset")
        .confs(&with_volume(cluster, "second"));
    assert_eq!(
        run_sums(cluster, job)[0]["metadata"]["ownerReferences"][0]["kind"],
        "StatefulSet"
    );
    delete_driver(cluster);
}

fn deployment_that_scales(cluster: &Cluster) {
    let mut application = Application::start(
        cluster,
        &job(cluster, "elastic.py")
            .confs(NATIVE)
            .confs(DYNAMIC)
            .conf(ALLOCATOR, "deployment"),
    );
    for (pause, pods) in [("idle", 0), ("busy", 2), ("idle again", 0)] {
        application.at(pause, || {
            eventually(pause, || {
                (cluster.pods("executor").len() == pods).then_some(())
            })
        });
    }
    assert_eq!(application.finish(0), sums());
    delete_driver(cluster);
}

fn driver_that_is_deleted_at_work(cluster: &Cluster) {
    // No Volcano runs here, but the driver has its group to loosen.
    let whole_gang = "spark.firesteel.executor.startWithDriver=true
        spark.kubernetes.driver.pod.featureSteps=volcano
        spark.kubernetes.scheduler.name=default-scheduler";
    let job = job(cluster, "sums.py")
        .confs(whole_gang)
        .confs(&with_volume(cluster, "third"));
    let mut application = Application::start(cluster, &job);
    application.at("done", || {
        spark::crash(spark::process_of(&cluster.get("pods/app-exec-1")));
        eventually("a replacement", || {
            cluster
                .pods("executor")
                .iter()
                .map(name)
                .eq(["app-exec-2"])
                .then_some(())
        });
        // Killed first, so that the driver cannot clean up after itself.
        spark::crash(spark::process_of(&cluster.get("pods/driver")));
        assert!(
            cluster
                .contents()
                .iter()
                .any(|path| path.starts_with("persistentvolumeclaims/"))
        );
        delete_driver(cluster);
    });
}

/// No JVM runs: the test plays the driver, and the executor never gets its volume.
fn agent_that_says_why_executors_wait(cluster: &Cluster) {
    let account = cluster.as_account("spark-driver");
    let mut driver = Driver::on(&account, "spark.kubernetes.executor.secrets.db=/db");
    driver.want(1);
    let advice = driver
        .agent
        .wait_for("app-exec-1 is waiting: FailedMount: secret \"db\"");
    assert!(advice.contains("spark.kubernetes.executor.secrets.db"));

    let limits = json!([{"type": "Container", "max": {"memory": "1Gi"}}]);
    let range = json!({"metadata": {"name": "small"}, "spec": {"limits": limits}});
    cluster.must("POST", "limitranges", &range);
    driver.want(5);
    let refusal = driver
        .agent
        .wait_for("new executors must wait: spark.executor.memory: ");
    assert!(refusal.contains("the LimitRange small"), "{refusal}");
    assert_eq!(driver.die().stderr.matches("must wait").count(), 1);
    delete_driver(cluster);
}

#[test]
fn jobs_finish_and_the_driver_s_role_is_enough_and_no_more() {
    let plane = ControlPlane::start(spark::node(SPARKS[1], QUICK_JVM));
    let cluster = plane.namespace();
    cluster.install("rbac.yaml");
    stock_driver(&cluster);
    direct_under_a_quota_for_half(&cluster);
    stateful_set(&cluster);
    deployment_that_scales(&cluster);
    driver_that_is_deleted_at_work(&cluster);
    agent_that_says_why_executors_wait(&cluster);
    assert_role_is_exact(&plane, &cluster, "spark-driver", |_: &Value| false);
}
