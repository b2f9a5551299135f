//! Jobs that go to Spark's own `spark-submit`.

use std::os::unix::fs::PermissionsExt;

use firesteel_tests::Run;

/// Prints its arguments, then the executor template, and exits with 7.
const SCRIPT: &str = r#"#!/bin/sh
printf '[%s]' "$@"
for word; do case $word in *.podTemplateFile=*) cat "${word#*=}";; esac; done
exit 7
"#;

fn with_spark(run: Run) -> Run {
    let run = run
        .file("spark/bin/spark-submit", SCRIPT)
        .env("SPARK_HOME", "spark");
    std::fs::set_permissions(
        run.path("spark/bin/spark-submit"),
        PermissionsExt::from_mode(0o755),
    )
    .unwrap();
    run
}

fn in_client_mode() -> Run {
    Run::job("submit").flags("--master k8s://127.0.0.1:1 --deploy-mode client")
}

#[test]
fn another_master_gets_the_command_line_unchanged() {
    let outcome = with_spark(
        Run::new("submit --master yarn --name")
            .word("a b")
            .application("app.py --x"),
    )
    .run()
    .exits(7);
    assert_eq!(outcome.stdout, "[--master][yarn][--name][a b][app.py][--x]");
}

#[test]
fn client_mode_without_spark_says_what_is_missing() {
    in_client_mode()
        .run()
        .refused(&["SPARK_HOME is not set", "--deploy-mode cluster"]);
}

#[test]
fn client_mode_carries_executor_steps_in_a_template_that_is_then_removed() {
    let job =
        with_spark(in_client_mode()).conf("spark.kubernetes.executor.pod.featureSteps", "yunikorn");
    job.run().exits(7).says(&[
        "[spark.kubernetes.executor.pod.featureSteps=]",
        "\"schedulerName\": \"yunikorn\"",
    ]);
    assert_eq!(std::fs::read_dir(job.path("")).unwrap().count(), 1);
}

#[test]
fn client_mode_refuses_a_step_that_needs_a_driver_pod() {
    let job =
        with_spark(in_client_mode()).conf("spark.kubernetes.driver.pod.featureSteps", "volcano");
    job.run()
        .refused(&["plugin volcano", "--deploy-mode cluster"]);
}
