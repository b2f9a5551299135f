//! What the real scheduler, controllers and admission plugins do to a job, and what is said of it.
//! No JVM runs: the drivers only pretend to, and the tests start their agents.

use firesteel_tests::driver::Driver;
use firesteel_tests::stage::Stage;
use firesteel_tests::{Process, eventually, items, text, why};
use serde_json::json;

use crate::allocators::{NATIVE, on_demand_volume};

const CLASS_KEY: &str =
    "spark.kubernetes.executor.volumes.persistentVolumeClaim.data.options.storageClass";

#[test]
fn each_obstacle_is_named_with_its_key() {
    let stage = Stage::simulated();
    drivers_without_a_node(&stage);
    executors_on_claims_that_nothing_binds(&stage);
    limit_ranges(&stage);
    quota(&stage);
    preemption(&stage);
    node_loss(&stage);
}

fn kill(stage: &Stage, driver: &str, submission: Process) -> String {
    stage.delete(&format!("pods/{driver}"));
    let outcome = submission.finish();
    eventually("the job to go", || {
        stage.list("pods").is_empty().then_some(())
    });
    outcome.says(&["was deleted, as by --kill"]).stderr
}

fn drivers_without_a_node(stage: &Stage) {
    let claim = "spark.kubernetes.driver.volumes.persistentVolumeClaim.data";
    let absent = format!("{claim}.options.claimName=absent {claim}.mount.path=/data");
    for (conf, cause, words) in [
        (
            "spark.kubernetes.driver.request.cores=64",
            "unschedulable",
            "Insufficient cpu",
        ),
        (
            "spark.kubernetes.node.selector.disk=ssd",
            "unschedulable",
            "node affinity/selector",
        ),
        (&absent, "unbound-claim", "\"absent\" not found"),
    ] {
        let (key, _) = conf.split_once('=').unwrap();
        let mut submission = stage.job("stuck", conf).start();
        let said = submission.wait_for(&format!("warning: {key}: the driver pod stuck is waiting"));
        assert!(said.contains(words), "{said}");
        why::finds(stage, "stuck", &[&format!("warning driver {cause} {key}")]);
        kill(stage, "stuck", submission);
    }
}

fn executors_on_claims_that_nothing_binds(stage: &Stage) {
    let volume = on_demand_volume("data", "/data");
    let mut submission = stage.start("app", &format!("{NATIVE} {volume}"));
    let mut driver = Driver::of_submission(stage, "");
    driver.want(2);
    let reason = "is not bound: ProvisioningFailed: storageclass.storage.k8s.io \"gp\" not found";
    assert!(driver.agent.wait_for(reason).contains(CLASS_KEY));
    submission.wait_for(&format!("warning: {CLASS_KEY}: the executor pod app-exec-"));
    let submitter = stage.as_account("spark-submitter");
    why::finds(
        &submitter,
        "app",
        &[&format!("warning executor unbound-claim {CLASS_KEY}")],
    );
    assert_eq!(driver.die().stderr.matches(reason).count(), 1);
    assert_eq!(kill(stage, "app", submission).matches(reason).count(), 1);
}

fn limit_ranges(stage: &Stage) {
    for (name, limit) in [
        (
            "small",
            json!({"type": "Container", "max": {"memory": "2Gi"}}),
        ),
        (
            "thrifty",
            json!({"type": "Container", "default": {"cpu": "1"}}),
        ),
    ] {
        let range = json!({"metadata": {"name": name}, "spec": {"limits": [limit]}});
        stage.must("POST", "limitranges", &range);
    }
    let large = stage.job("large", "spark.driver.memory=4g");
    // The server remembers for half a minute that the namespace had none, unless it hears of one.
    eventually("the LimitRanges to count", || {
        let outcome = large.clone().command("check --server").run();
        outcome
            .stderr
            .contains("the max of the LimitRange small")
            .then_some(())
    });
    large
        .run()
        .refused(&[
            "error: spark.driver.memory: ",
            "LimitRange small",
            "set by: --conf",
        ])
        .never_says("render --explain");
    let fast = stage.job("fast", "spark.kubernetes.driver.request.cores=2");
    let key = "error: spark.kubernetes.driver.limit.cores: ";
    fast.run()
        .refused(&[key, "the default of the LimitRange thrifty"]);

    // An account with the rights of the first release.
    let role = stage.get("roles/spark-submitter");
    let mut rules = items(&role["rules"]).to_vec();
    rules.retain(|rule| !["events", "pods/log"].contains(&text(&rule["resources"][0])));
    rules.push(json!({"apiGroups": [""], "resources": ["events"], "verbs": ["list"]}));
    let new_right = json!({"apiGroups": [""], "resources": ["limitranges"], "verbs": ["list"]});
    stage.must("PATCH", "roles/spark-submitter", &json!({"rules": rules}));
    stage.wait_for_permission("spark-submitter", &new_right, false);
    fast.run()
        .refused(&[key, "a LimitRange of the namespace", "the right to list"]);
    let submission = stage.start("old", "");
    let answer = why::ask(&stage.as_account("spark-submitter"), "old");
    let note = "cannot read the driver's log without the right to get pods/log";
    assert_eq!(answer["notes"], json!([note]));
    stage.end("old", submission);
    stage.delete("pods/old");
    stage.must(
        "PATCH",
        "roles/spark-submitter",
        &json!({"rules": role["rules"]}),
    );
    stage.delete("limitranges");
}

fn quota(stage: &Stage) {
    let spec = json!({"hard": {"requests.cpu": "100m"}});
    stage.add_quota("tiny", spec);
    stage.job("any", "").run().refused(&[
        "error: spark.kubernetes.driver.request.cores: ",
        "have the ResourceQuota tiny raised",
    ]);
    stage.delete("resourcequotas/tiny");
}

/// The node has two CPUs.
fn preemption(stage: &Stage) {
    let class = json!({"metadata": {"name": "urgent"}, "value": 10});
    stage.must("POST", "/apis/scheduling.k8s.io/v1/priorityclasses", &class);
    let intrude = |name: &str, cpus: &str| {
        let resources = json!({"requests": {"cpu": cpus}});
        let container = json!({"name": "a", "image": "a", "resources": resources});
        let spec = json!({"priorityClassName": "urgent", "containers": [container]});
        stage.must(
            "POST",
            "pods",
            &json!({"metadata": {"name": name}, "spec": spec}),
        );
    };
    let submission = stage.start("victim", "");
    stage.wait_until_running(&stage.add_executor("victim", 1));
    intrude("first", "1400m");
    stage.wait_until_running("first");
    why::finds(stage, "victim", &["warning executor preempted"]);

    intrude("second", "500m");
    submission
        .finish()
        .says(&["error: the driver pod victim was preempted"]);
    stage.wait_until_running("second");
    let answer = why::finds(stage, "victim", &["error driver preempted"]);
    assert_eq!(answer["state"], "gone");
    stage.delete("pods");
}

/// The controller that notices a silent node is off, so the test puts its taint on the node.
fn node_loss(stage: &Stage) {
    let unreachable = "node.kubernetes.io/unreachable";
    let toleration = json!({
        "key": unreachable,
        "operator": "Exists",
        "effect": "NoExecute",
        "tolerationSeconds": 0,
    });
    let template = json!({"spec": {"tolerations": [toleration]}});
    let job = stage
        .job("lost", "")
        .template("driver", template.to_string());
    let mut submission = job.start();
    submission.wait_for("phase: Running");
    let taints = json!([{"key": unreachable, "effect": "NoExecute"}]);
    let node = format!("/api/v1/nodes/{}", stage.node_name);
    stage.must("PATCH", &node, &json!({"spec": {"taints": taints}}));
    submission
        .finish()
        .says(&["error: the driver pod lost lost its node"]);
    why::finds(stage, "lost", &["error driver node-lost"]);
}
