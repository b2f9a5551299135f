//! Drivers that fail within seconds, and what `submit` and `why` say of them.

use firesteel_tests::containers::{Image, Namespace, RealNode, restricted_template};
use firesteel_tests::tools::{SPARKS, spark_home};
use firesteel_tests::{Outcome, Run, eventually, items, text, why};
use serde_json::json;

use crate::steered::{self, NATIVE};

const PI: &str = "local:///opt/spark/examples/src/main/python/pi.py";

fn job(namespace: &Namespace, usual: &str, application: &str) -> Run {
    let image = RealNode::shared().load(&Image::spark(&steered::version(usual)));
    namespace.job(&image, application)
}

/// A job that runs this Python.
fn script(namespace: &Namespace, usual: &str, code: &str) -> Run {
    let map = json!({"metadata": {"name": "job"}, "data": {"job.py": code}});
    namespace.must("POST", "configmaps", &map);
    job(namespace, usual, "local:///job/job.py")
        .template("driver", steered::template().to_string())
        .template("executor", steered::template().to_string())
}

/// Both commands must find this cause, and no other.
#[track_caller]
fn fails(namespace: &Namespace, job: Run, finding: &str) -> Outcome {
    let outcome = job.run();
    let answer = why::ask(&namespace.submitter, "demo");
    assert_eq!(why::findings(&answer), [finding], "{answer:#}");
    assert_eq!(answer["exitCode"], outcome.code);
    let cause = &answer["findings"][0];
    outcome.says(&[text(&cause["message"]), text(&cause["fix"])])
}

#[test]
fn an_image_that_cannot_be_pulled() {
    let namespace = RealNode::shared().namespace();
    let job = namespace.job("localhost/absent:1", PI);
    let mut submission = job
        .conf("spark.firesteel.driver.startTimeout", "8s")
        .start();
    submission.wait_for("is waiting: cannot pull the image localhost/absent:1");
    let finding = "warning driver image-pull spark.kubernetes.container.image";
    why::finds(&namespace.submitter, "driver", &[finding]);
    let outcome = submission.finish();
    assert_eq!(outcome.stderr.matches("warning:").count(), 1);
    outcome.refused(&[
        "error: spark.kubernetes.container.image: ",
        "set by: --conf",
    ]);
}

#[test]
fn a_main_class_that_is_missing_from_a_job_that_spark_submitted() {
    let namespace = RealNode::shared().namespace();
    let home = spark_home(&steered::version(SPARKS[0]));
    let job = job(
        &namespace,
        SPARKS[0],
        "local:///opt/spark/python/lib/pyspark.zip",
    )
    .flags("--class com.example.Absent")
    .conf("spark.kubernetes.submission.waitAppCompletion", false)
    .env("SPARK_HOME", &home)
    .env("SPARK_LOCAL_IP", "127.0.0.1")
    .env("JAVA_TOOL_OPTIONS", firesteel_tests::spark::QUICK_JVM);
    job.command("")
        .program(home.join("bin/spark-submit"))
        .run()
        .ok();
    eventually("its end", || {
        (namespace.get("pods/driver")["status"]["phase"] == "Failed").then_some(())
    });
    let answer = why::finds(&namespace.submitter, "demo", &["error driver main-class"]);
    assert!(text(&answer["findings"][0]["message"]).contains("com.example.Absent"));
    assert_eq!(answer["exitCode"], 101);
}

#[test]
fn a_script_or_a_jar_that_is_missing() {
    for (usual, application) in [
        (SPARKS[0], "local:///opt/absent.py"),
        (SPARKS[1], "--class a.Main local:///opt/absent.jar"),
    ] {
        let namespace = RealNode::shared().namespace();
        let job = job(&namespace, usual, application);
        let outcome = fails(&namespace, job, "error driver missing-file");
        outcome.says(&["cannot find the file /opt/absent."]);
    }
}

#[test]
fn a_driver_account_without_rights() {
    let namespace = RealNode::shared().namespace();
    let key = "spark.kubernetes.authenticate.driver.serviceAccountName";
    let code = "import pyspark; pyspark.SparkContext()";
    let job = script(&namespace, SPARKS[1], code).conf(key, "default");
    let outcome = fails(&namespace, job, &format!("error driver rights {key}"));
    outcome.says(&["default, which may not get pods"]);
}

#[test]
fn an_image_without_firesteel() {
    let namespace = RealNode::shared().namespace();
    let code = "import pyspark; pyspark.SparkContext()";
    let job = script(&namespace, SPARKS[0], code).confs(NATIVE);
    let finding = "error driver missing-firesteel spark.firesteel.image";
    fails(&namespace, job, finding);
}

#[test]
fn ivy_under_a_user_without_a_home() {
    let namespace = RealNode::shared().namespace();
    let mut template = restricted_template();
    template["spec"]["securityContext"]["runAsUser"] = json!(1_000_680_000);
    // As in images whose entry point gives such a user no name.
    let command = r#"shift; exec /opt/spark/bin/spark-submit --deploy-mode client "$@""#;
    template["spec"]["containers"][0]["command"] = json!(["bash", "-c", command, "bash"]);
    let job = job(&namespace, SPARKS[0], PI)
        .template("driver", template.to_string())
        .flags("--packages com.example:absent:1");
    let outcome = fails(&namespace, job, "error driver ivy-home spark.jars.ivy");
    outcome.says(&["basedir must be absolute"]);
}

#[test]
fn a_driver_s_heap_that_is_too_small() {
    let namespace = RealNode::shared().namespace();
    let code = "from pyspark.java_gateway import launch_gateway\n\
                  launch_gateway().jvm.java.nio.ByteBuffer.allocate(1 << 30)";
    let job = script(&namespace, SPARKS[1], code);
    fails(&namespace, job, "error driver heap spark.driver.memory");
}

#[test]
fn an_executor_s_heap_is_blamed_and_not_the_quota_that_held_another_back() {
    let namespace = RealNode::shared().namespace();
    namespace.add_quota("two", json!({"hard": {"pods": "2"}}));
    // Its reader makes room for one record of a gigabyte.
    let code = "import pyspark\n\
                pyspark.SparkContext()._jsc.binaryRecords('/job/job.py', 1 << 30).count()";
    let job = script(&namespace, SPARKS[0], code).confs(
        "spark.executor.instances=2 spark.scheduler.minRegisteredResourcesRatio=0.5
             spark.task.maxFailures=1",
    );
    let outcome = fails(&namespace, job, "error executor heap spark.executor.memory");
    let warning = "warning: spark.executor.instances: executors cannot be created: ";
    assert_eq!(outcome.stderr.matches(warning).count(), 1, "{outcome:?}");

    let answer = why::ask(&namespace.submitter, "demo");
    let steps: Vec<&str> = items(&answer["timeline"])
        .iter()
        .map(|it| text(&it["step"]))
        .collect();
    let last = "Spark starting, executors requested, first executor registered, \
                first task started, driver ended";
    assert!(steps.join(", ").ends_with(last), "{steps:?}");
}

#[test]
fn the_log_of_a_real_container_is_streamed_whole() {
    let node = RealNode::shared();
    let namespace = node.namespace();
    let script = r"seq 3; sleep 1; head -c 40000 /dev/zero | tr '\0' x; printf '\n\377\nlast'";
    let mut template = restricted_template();
    template["spec"]["containers"][0]["command"] = json!(["sh", "-c", script]);
    let job = namespace
        .job(&node.load(&Image::toolbox()), PI)
        .flags("--logs");
    let outcome = job.template("driver", template.to_string()).run().ok();
    let long = "x".repeat(40_000);
    assert!(
        outcome.stdout == format!("1\n2\n3\n{long}\n\u{fffd}\nlast\n"),
        "{outcome:?}"
    );
    outcome.never_says("warning");
}
