//! What shortens a job's start: executors that start with the driver, and class-data archives.

use firesteel_tests::containers::{Image, Namespace, RealNode, restricted_template};
use firesteel_tests::{Run, artifacts, eventually, items, text};
use serde_json::{Value, json};

const EARLY: &str = "spark.firesteel.executor.startWithDriver=true";
const LOGGING: &str = "
rootLogger.level = info
rootLogger.appenderRef.console.ref = console
appender.console.type = Console
appender.console.name = console
appender.console.layout.type = PatternLayout
appender.console.layout.pattern = from the conf directory: %m%n
";

/// Its script travels in the conf directory.
fn job(namespace: &Namespace, image: &Image) -> Run {
    let image = RealNode::shared().load(image);
    let run = namespace.job(&image, "local:///opt/spark/conf/started.py");
    let directory = run.path("conf");
    run.file("conf/started.py", include_str!("jobs/started.py"))
        .env("SPARK_CONF_DIR", directory)
        .confs(EARLY)
        .conf("spark.kubernetes.executor.podNamePrefix", "app")
}

fn stock_job(namespace: &Namespace) -> Run {
    let own = RealNode::shared().load(&Image::firesteel());
    job(namespace, &Image::spark("4.3.0")).conf("spark.firesteel.image", own)
}

fn without_waiting(run: Run) -> Run {
    run.conf("spark.kubernetes.submission.waitAppCompletion", false)
}

#[test]
fn the_dockerfiles_image_uses_its_archives_behind_the_conf_directory() {
    let namespace = RealNode::shared().namespace();
    let run = job(&namespace, &Image::spark_with_firesteel("4.3.0"))
        .file("conf/log4j2.properties", LOGGING)
        .file("hadoop/core-site.xml", "<configuration/>")
        .conf("spark.authenticate", true);
    let hadoop = run.path("hadoop");
    run.env("HADOOP_CONF_DIR", hadoop).run().ok();

    let log = namespace.log("driver");
    let report = log.lines().find_map(|line| line.strip_prefix("report: "));
    let report: Value = serde_json::from_str(report.unwrap()).unwrap();
    let expected =
        json!({"driver": ["driver.jsa"], "executor": ["1", ["executor.jsa"]], "sum": 499_500});
    assert_eq!(report, expected);
    for pod in ["driver", "app-exec-1"] {
        assert!(
            namespace.log(pod).contains("from the conf directory: "),
            "{pod}"
        );
    }
}

#[test]
fn early_executors_go_when_the_driver_fails_before_its_jvm_and_the_submitter_is_gone() {
    let namespace = RealNode::shared().namespace();
    let mut template = restricted_template();
    let mut failing = template["spec"]["containers"][0].clone();
    failing["name"] = json!("failing");
    failing["image"] = json!(Image::toolbox().name());
    failing["command"] = json!([
        "sh",
        "-c",
        "until [ -s /told/fail ]; do sleep 0.2; done; exit 1"
    ]);
    failing["volumeMounts"] = json!([{"name": "told", "mountPath": "/told"}]);
    let annotation =
        json!({"path": "fail", "fieldRef": {"fieldPath": "metadata.annotations['fail']"}});
    template["spec"]["volumes"] = json!([{"name": "told", "downwardAPI": {"items": [annotation]}}]);
    template["spec"]["initContainers"] = json!([failing]);
    let run = stock_job(&namespace).template("driver", template.to_string());
    without_waiting(run).run().ok();

    eventually("the executor to run", || {
        (namespace.get("pods/app-exec-1")["status"]["phase"] == "Running").then_some(())
    });
    namespace.must(
        "PATCH",
        "pods/driver",
        &json!({"metadata": {"annotations": {"fail": "now"}}}),
    );
    eventually("its end", || {
        namespace.pods("executor").is_empty().then_some(())
    });
}

#[test]
fn early_executors_get_no_node_before_their_driver_and_a_full_quota_only_warns() {
    let namespace = RealNode::shared().namespace();
    namespace.add_quota("two", json!({"hard": {"pods": "2"}}));
    let run = stock_job(&namespace).confs(
        "spark.executor.instances=2 spark.kubernetes.driver.request.cores=1000
         spark.firesteel.allocator.concurrency=1",
    );
    without_waiting(run)
        .run()
        .ok()
        .says(&["Created 1 of 2", "exceeded quota"]);

    let condition = eventually("the scheduler's verdict", || {
        items(&namespace.get("pods/app-exec-1")["status"]["conditions"])
            .first()
            .cloned()
    });
    assert!(
        text(&condition["message"]).contains("pod affinity"),
        "{condition}"
    );
    namespace.delete("pods/driver");
    eventually("its end", || {
        namespace.pods("executor").is_empty().then_some(())
    });
}

#[test]
fn an_image_that_lacks_the_jobs_plugin_says_so_at_once() {
    let namespace = RealNode::shared().namespace();
    let run = stock_job(&namespace)
        .plugin(&artifacts::library("spot_first"))
        .conf("spark.kubernetes.allocation.pods.allocator", "spot-first");
    run.run()
        .refused(&["spark.firesteel.image", "has no allocator named spot-first"]);
}
