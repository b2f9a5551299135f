//! Real Spark jobs with every allocator.

use std::os::unix::fs::PermissionsExt;

use firesteel_tests::spark::{self, Application, QUICK_JVM};
use firesteel_tests::tools::{SPARKS, check, spark_home};
use firesteel_tests::{
    Cluster, Run, artifacts, block_on, eventually, items, jvm, name, named, text,
};
use nix::unistd::Pid;
use serde_json::{Value, json};
use wiremock::matchers::{any, path_regex};
use wiremock::{Mock, MockServer, ResponseTemplate};

pub const NATIVE: &str = "spark.firesteel.allocator.native=true";
pub const ALLOCATOR: &str = "spark.kubernetes.allocation.pods.allocator";
pub const DYNAMIC: &str = "spark.dynamicAllocation.enabled=true spark.executor.instances=0
    spark.dynamicAllocation.maxExecutors=2 spark.dynamicAllocation.executorIdleTimeout=2s
    spark.dynamicAllocation.shuffleTracking.timeout=2s";

pub fn sums() -> Value {
    json!([[0, 16_668_333], [1, 16_661_667], [2, 16_665_000]])
}

pub fn on_demand_volume(name: &str, path: &str) -> String {
    let options = [
        &format!("mount.path={path}"),
        "options.claimName=OnDemand",
        "options.storageClass=gp",
        "options.sizeLimit=1Gi",
    ];
    options
        .map(|option| {
            format!("spark.kubernetes.executor.volumes.persistentVolumeClaim.{name}.{option}")
        })
        .join(" ")
}

/// Runs the shuffle to the right answer, and returns the executor pods that it had.
pub fn run_sums(cluster: &Cluster, job: Run) -> Vec<Value> {
    let mut application = Application::start(cluster, &job);
    let executors = application.at("done", || cluster.pods("executor"));
    assert_eq!(application.finish(0), sums());
    eventually("the executors' deletion", || {
        cluster.pods("executor").is_empty().then_some(())
    });
    executors
}

fn run_with(version: &str, conf: &str) -> (Cluster, Value) {
    let cluster = spark::sandbox(version);
    let executor = run_sums(
        &cluster,
        spark::job(&cluster, version, "sums.py").confs(conf),
    )
    .remove(0);
    (cluster, executor)
}

on_each_spark!(
    stock_driver,
    direct,
    stateful_set,
    deployment,
    example_allocator,
    loss_reasons,
    contexts_of_a_notebook,
    conformance_through_the_bridge
);

fn stock_driver(version: &str) {
    let (cluster, executor) = run_with(
        version,
        "spark.kubernetes.driver.pod.featureSteps=volcano,spot-executors",
    );
    assert_eq!(executor["spec"]["schedulerName"], "volcano");
    assert_eq!(
        executor["metadata"]["annotations"]["scheduling.k8s.io/group-name"],
        name(&cluster.list("podgroups")[0])
    );
    assert_eq!(
        executor["spec"]["nodeSelector"]["karpenter.sh/capacity-type"],
        "spot"
    );
    assert!(
        text(&cluster.get("pods/driver/log"))
            .contains("ExecutorPodsAllocator: Going to request 1 executors")
    );
}

fn direct(version: &str) {
    let (cluster, executor) = run_with(version, &format!("{NATIVE} spark.authenticate=true"));
    let secret = text(
        &named(
            &executor["spec"]["containers"][0]["env"],
            "_SPARK_AUTH_SECRET",
        )["value"],
    );
    let log = cluster.log("driver");
    assert!(log.contains("firesteel: Requesting 1 executors") && !log.contains(secret));
}

fn stateful_set(version: &str) {
    let (cluster, executor) = run_with(
        version,
        &format!(
            "{NATIVE} {ALLOCATOR}=statefulset {}",
            on_demand_volume("data", "/data")
        ),
    );
    assert_eq!(
        executor["metadata"]["ownerReferences"][0]["kind"],
        "StatefulSet"
    );
    assert_eq!(
        named(&executor["spec"]["volumes"], "data")["persistentVolumeClaim"]["claimName"],
        format!("data-{}", name(&executor))
    );
    assert_eq!(
        cluster.list("statefulsets").len() + cluster.list("persistentvolumeclaims").len(),
        0
    );
}

fn deployment(version: &str) {
    let (_, executor) = run_with(version, &format!("{NATIVE} {ALLOCATOR}=deployment"));
    assert_eq!(
        executor["metadata"]["ownerReferences"][0]["kind"],
        "Deployment"
    );
}

fn example_allocator(version: &str) {
    let (_, executor) = run_with(version, &format!("{ALLOCATOR}=spot-first"));
    assert_eq!(
        executor["spec"]["nodeSelector"]["karpenter.sh/capacity-type"],
        "spot"
    );
}

/// With its polling off, Spark can only have them from the agent.
fn loss_reasons(version: &str) {
    let cluster = spark::sandbox(version);
    let job = spark::job(&cluster, version, "sums.py")
        .confs(NATIVE)
        .confs("spark.executor.instances=2 spark.kubernetes.executor.enableApiPolling=false");
    let mut application = Application::start(&cluster, &job);
    let wait_for =
        |line: &str| eventually(line, || cluster.log("driver").contains(line).then_some(()));
    application.at("done", || {
        wait_for("ID 1,");
        wait_for("ID 2,");
        spark::crash(spark::process_of(&cluster.get("pods/app-exec-1")));
        cluster.delete("pods/app-exec-2");
        wait_for("The executor with id 1 exited with exit code 137");
        wait_for("The executor with id 2 was deleted by a user or the framework");
    });
    assert_eq!(application.finish(0), sums());
}

fn conformance_through_the_bridge(version: &str) {
    let mut suite = std::process::Command::new("python3");
    suite
        .arg(artifacts::root().join("tests/conformance/conformance.py"))
        .arg("bridge")
        .arg(jvm::home().join("firesteel"));
    assert!(check(suite.arg("--home").arg(spark_home(version))).ends_with(" passed, 0 failed\n"));
}

#[test]
fn client_mode() {
    let version = SPARKS[1];
    let cluster = spark::sandbox(version);
    let job = Run::job("submit")
        .on(&cluster)
        .flags("--deploy-mode client --driver-class-path /absent");
    let job = job
        .application(&format!(
            "{}/tests/e2e/jobs/sums.py",
            artifacts::root().display()
        ))
        .confs(&format!(
            "{NATIVE} spark.driver.host=127.0.0.1 spark.ui.enabled=false spark.executor.instances=1
         spark.kubernetes.executor.pod.featureSteps=yunikorn"
        ));
    let job = job
        .env("SPARK_HOME", spark_home(version))
        .env("SPARK_LOCAL_IP", "127.0.0.1")
        .env("JAVA_TOOL_OPTIONS", QUICK_JVM);
    assert_eq!(
        run_sums(&cluster, job)[0]["spec"]["schedulerName"],
        "yunikorn"
    );
}

fn agent_of(driver: &Value) -> Option<Pid> {
    let threads = std::fs::read_dir(format!("/proc/{}/task", spark::process_of(driver)))
        .unwrap()
        .flatten();
    let children: String = threads
        .filter_map(|thread| std::fs::read_to_string(thread.path().join("children")).ok())
        .collect();
    let is_agent = |id: &&str| {
        std::fs::read(format!("/proc/{id}/cmdline"))
            .is_ok_and(|words| words.ends_with(b"\0agent\0"))
    };
    children
        .split_whitespace()
        .find(is_agent)
        .map(|id| Pid::from_raw(id.parse().unwrap()))
}

#[test]
fn a_job_scales_from_nothing_and_back_through_a_killed_agent_and_executor() {
    let cluster = spark::sandbox(SPARKS[0]);
    let mut application = Application::start(
        &cluster,
        &spark::job(&cluster, SPARKS[0], "elastic.py")
            .confs(NATIVE)
            .confs(DYNAMIC),
    );
    let names = || {
        cluster
            .pods("executor")
            .iter()
            .map(|pod| name(pod).to_owned())
            .collect::<Vec<_>>()
    };
    application.at("idle", || assert_eq!(names().len(), 0));
    application.at("busy", || {
        assert_eq!(names(), ["app-exec-1", "app-exec-2"]);
        spark::crash(agent_of(&cluster.get("pods/driver")).unwrap());
        spark::crash(spark::process_of(&cluster.get("pods/app-exec-2")));
        eventually("a replacement under a new id", || {
            (names() == ["app-exec-1", "app-exec-3"]).then_some(())
        });
    });
    application.at("idle again", || {
        eventually("no executor pods", || names().is_empty().then_some(()))
    });
    assert_eq!(application.finish(0), sums());
    assert!(
        cluster
            .log("driver")
            .contains("The agent ended with status 137, and is restarted")
    );
}

#[test]
fn a_deployment_scales_from_nothing_and_back() {
    let cluster = spark::sandbox(SPARKS[1]);
    let job = spark::job(&cluster, SPARKS[1], "elastic.py")
        .confs(NATIVE)
        .confs(DYNAMIC)
        .conf(ALLOCATOR, "deployment");
    let mut application = Application::start(&cluster, &job);
    for (pause, pods) in [("idle", 0), ("busy", 2), ("idle again", 0)] {
        application.at(pause, || {
            eventually(pause, || {
                (cluster.pods("executor").len() == pods).then_some(())
            })
        });
    }
    assert_eq!(application.finish(0), sums());
}

#[test]
fn two_resource_profiles_get_the_pods_that_spark_would_give_them() {
    let sizes = |conf: &str| {
        let cluster = spark::sandbox(SPARKS[1]);
        let template =
            "spec: {containers: [{name: spark, resources: {limits: {ephemeral-storage: 1Gi}}}]}";
        let job = spark::job(&cluster, SPARKS[1], "profiles.py")
            .template("executor", template)
            .confs(conf)
            .confs(
                "spark.dynamicAllocation.enabled=true spark.dynamicAllocation.maxExecutors=1 \
                 spark.kubernetes.executor.limit.cores=3",
            );
        let size = |pod: &Value| {
            let spark = &pod["spec"]["containers"][0];
            let variables = [
                "SPARK_EXECUTOR_CORES",
                "SPARK_EXECUTOR_MEMORY",
                "SPARK_RESOURCE_PROFILE_ID",
            ]
            .map(|name| named(&spark["env"], name));
            json!([
                pod["metadata"]["labels"]["spark-exec-resourceprofile-id"],
                spark["resources"],
                variables
            ])
        };
        run_sums(&cluster, job).iter().map(size).collect::<Value>()
    };
    let ours = sizes(NATIVE);
    assert_eq!(items(&ours).len(), 2);
    assert_eq!(
        ours[1][1],
        json!({"requests": {"cpu": "2", "memory": "4156Mi"}, "limits": {"memory": "4156Mi"}})
    );
    assert_eq!(ours, sizes(""));
}

#[test]
fn spark_s_own_rolling_and_decommission_label_work_under_our_allocator() {
    let cluster = spark::sandbox(SPARKS[0]);
    let job = spark::job(&cluster, SPARKS[0], "sums.py")
        .confs(NATIVE)
        .confs(
            "spark.plugins=org.apache.spark.scheduler.cluster.k8s.ExecutorRollPlugin
             spark.decommission.enabled=true spark.kubernetes.executor.rollInterval=2s
             spark.kubernetes.executor.rollPolicy=ID
             spark.kubernetes.executor.minTasksPerExecutorBeforeRolling=6
             spark.kubernetes.executor.deleteOnTermination=false
             spark.kubernetes.executor.decommissionLabel=leaving
             spark.kubernetes.executor.decommissionLabelValue=soon",
        );
    let mut application = Application::start(&cluster, &job);
    application.at("done", || {
        eventually("a successor", || {
            (cluster.pods("executor").len() == 2).then_some(())
        })
    });
    assert_eq!(application.finish(0), sums());
    assert_eq!(
        cluster.get("pods/app-exec-1")["metadata"]["labels"]["leaving"],
        "soon"
    );
    assert_eq!(
        cluster.pods("executor").len(),
        2,
        "an executor was replaced while the application ended"
    );
}

#[test]
fn a_crash_loop_ends_the_driver_at_the_limit_with_the_cause() {
    let cluster = spark::sandbox(SPARKS[0]);
    let job = spark::job(&cluster, SPARKS[0], "sums.py")
        .confs(NATIVE)
        .conf("spark.executor.extraJavaOptions", "-Xmse");
    Application::start(&cluster, &job).finish(11);
    assert!(cluster.log("driver").contains(
        "4 executors have failed, and the limit is 3; the last: app-exec-4 exited with 1"
    ));
}

/// An API server with a driver pod, behind a proxy that is in trouble at first.
fn troubled_api() -> MockServer {
    let server = block_on(MockServer::start());
    let page = |code| ResponseTemplate::new(code).set_body_raw("<html>no</html>", "text/html");
    let on_pod = || Mock::given(path_regex("/pods/driver$"));
    let pod = json!({
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": {"name": "driver", "uid": "1"},
    });
    for code in [401, 401, 404, 403, 503, 200] {
        let fault = on_pod().respond_with(page(code)).up_to_n_times(1).expect(1);
        block_on(fault.mount(&server));
    }
    let found = on_pod().respond_with(ResponseTemplate::new(200).set_body_json(pod));
    block_on(found.mount(&server));
    block_on(Mock::given(any()).respond_with(page(404)).mount(&server));
    server
}

fn contexts_of_a_notebook(version: &str) {
    const RELAY: &str = "#!/bin/sh
        cd \"$FIRESTEEL_HOME\"
        : > heard
        cat says &
        cat >> heard
        kill $!
        touch exited";
    let api = troubled_api();
    let run = Run::new("").file("firesteel", RELAY);
    let executable = std::fs::Permissions::from_mode(0o755);
    std::fs::set_permissions(run.path("firesteel"), executable).unwrap();
    check(std::process::Command::new("mkfifo").arg(run.path("says")));
    let script = artifacts::root().join("tests/e2e/jobs/contexts.py");
    let run = run
        .clone()
        .program(spark_home(version).join("bin/spark-submit"))
        .env("SPARK_HOME", spark_home(version))
        .env("FIRESTEEL_HOME", run.path(""))
        .env("SPARK_LOCAL_IP", "127.0.0.1")
        .env(
            "JAVA_TOOL_OPTIONS",
            format!("{QUICK_JVM} -Dtest.image=resolved"),
        )
        .flags(&format!("--master k8s://{}", api.uri()))
        .conf("spark.driver.extraClassPath", jvm::jar().display())
        .conf(ALLOCATOR, "firesteel.spark.AgentPodsAllocator")
        .confs(
            "spark.kubernetes.driver.pod.name=driver spark.ui.enabled=false
             spark.kubernetes.executor.deleteOnTermination=false
             spark.kubernetes.executor.disableConfigMap=true
             spark.kubernetes.executor.enableApiPolling=false
             spark.scheduler.minRegisteredResourcesRatio=0",
        )
        .application(&script.display().to_string());
    run.run()
        .ok()
        .says(&["Cannot read the driver's pod", "too many failures"]);
    let report = std::fs::read(run.path("report")).unwrap();
    assert_eq!(
        serde_json::from_slice::<Value>(&report).unwrap(),
        json!({
            "image": "resolved",
            "barred": [7, "barred"],
            "unheard removal": [[8, "registered"], [8, "dropped"]],
            "still barred": true,
            "stopped by a failure": true,
            "the JVM lives": true,
        })
    );
}
