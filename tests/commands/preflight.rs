//! `check` and `render --explain`.

use firesteel_tests::{Run, items, text};
use serde_json::json;

#[test]
fn every_problem_is_reported_at_once_with_its_key_line_and_fix() {
    let conf = "\
spark.executor.memory 2.5g
spark.kubernetes.executor.limit.cores 500m
spark.kubernetes.executor.label.team data science
spark.kubernetes.executor.request.core 1
spark.kubernetes.pyspark.pythonVersion 3
";
    let job = Run::job("check -o json --properties-file job.conf").file("job.conf", conf);
    let report = job.run().exits(1).json();
    assert_eq!(
        (&report["ok"], items(&report["problems"]).len()),
        (&json!(false), 5),
        "{report:#}"
    );
    for (index, line) in conf.lines().enumerate() {
        let problem = items(&report["problems"])
            .iter()
            .find(|problem| problem["key"] == line.split(' ').next().unwrap())
            .unwrap();
        assert_eq!(
            problem["severity"],
            if index < 3 { "error" } else { "warning" }
        );
        assert!(
            text(&problem["origin"]).ends_with(&format!("job.conf:{}", index + 1))
                && problem["fix"].is_string()
        );
    }
    job.command("submit --master sandbox --properties-file job.conf")
        .run()
        .refused(&["did you mean spark.kubernetes.executor.request.cores?"])
        .never_says("Created");
}

#[test]
fn template_fields_that_are_overwritten_or_unknown_only_warn() {
    let job = Run::job("check").template(
        "driver",
        "spec: {restartPolicy: Always, nodeSelecter: {a: b}}",
    );
    job.run().ok().says(&[
        "Spark overwrites these fields of the template: spec.restartPolicy",
        "spec.nodeSelecter",
        "2 warnings",
    ]);
}

#[test]
fn a_clash_names_both_of_its_sources() {
    let template = "spec: {volumes: [{name: own, emptyDir: {}}], \
        containers: [{name: s, volumeMounts: [{name: own, mountPath: /data}]}]}";
    let job = Run::job("check")
        .template("executor", template)
        .conf("spark.kubernetes.executor.secrets.db", "/data");
    job.run().refused(&[
        "own from the pod template",
        "db-volume from spark.kubernetes.executor.secrets.db",
    ]);
}

#[test]
fn a_claim_with_a_fixed_name_cannot_be_made_for_each_executor() {
    let volume = "spark.kubernetes.executor.volumes.persistentVolumeClaim.data";
    let job = Run::job("check").confs(&format!(
        "{volume}.mount.path=/data {volume}.options.claimName=one \
         {volume}.options.storageClass=gp {volume}.options.sizeLimit=1Gi"
    ));
    job.run().refused(&["options.claimName", "OnDemand"]);
}

#[test]
fn emr_reports_every_violation_of_both_templates() {
    let job = Run::job("check").conf("spark.kubernetes.driver.pod.featureSteps", "emr");
    let job = job
        .template("driver", "spec: {hostNetwork: true}")
        .template("executor", "spec: {volumes: [{name: mnt-dir}]}");
    job.run().refused(&[
        "EMR does not allow spec.hostNetwork",
        "EMR reserves the volume name \"mnt-dir\"",
        "2 errors",
    ]);
}

#[test]
fn explain_shows_which_step_made_each_change() {
    let job =
        Run::job("render --explain").conf("spark.kubernetes.driver.pod.featureSteps", "yunikorn");
    let explanation = job.run().ok().stdout;
    let step_of = |change: &str| {
        explanation[..explanation.find(change).unwrap()]
            .lines()
            .rfind(|line| !line.starts_with(' '))
    };
    assert_eq!(
        step_of("+ spec.schedulerName: \"yunikorn\""),
        Some("yunikorn (plugin)")
    );
    assert_eq!(step_of("+ container.image"), Some("BasicDriverFeatureStep"));
}

#[test]
fn a_driver_that_would_fail_as_it_starts_is_refused() {
    let dynamic = "spark.dynamicAllocation.enabled=true spark.dynamicAllocation.maxExecutors=5";
    for pair in [
        "spark.executor.instances=6",
        "spark.dynamicAllocation.initialExecutors=6",
        "spark.executor.memory=4096",
        "spark.executor.maxNumFailures=x",
    ] {
        Run::job("check")
            .confs(dynamic)
            .confs(pair)
            .run()
            .refused(&[pair.split('=').next().unwrap(), "1 error"]);
    }
    Run::job("check")
        .confs(dynamic)
        .confs("spark.executor.instances=5 spark.executor.memory=4096m")
        .run()
        .ok();
}

#[test]
fn what_would_silently_do_something_else_gets_a_warning() {
    let job = Run::job("check");
    let volume = "spark.kubernetes.executor.volumes.emptyDir.d.mount";
    let sidecar_first = "spec: {containers: [{name: logs, image: logs}, \
        {name: spark-kubernetes-driver, image: spark}]}";
    for (run, words) in [
        (
            job.clone()
                .confs(&format!("{volume}.path=/d {volume}.readonly=true")),
            "the nearest that it reads is mount.readOnly",
        ),
        (
            job.clone().conf(
                "spark.kubernetes.driver.pod.featureSteps",
                "volcano,yunikorn",
            ),
            "pods go to yunikorn, and not to volcano",
        ),
        (
            job.clone()
                .conf("spark.kubernetes.container.image", "spark # prod"),
            "can never be pulled",
        ),
        (
            job.clone().conf("spark.firesteel.volcano.queue", "etl"),
            "name the plugin that reads it",
        ),
        (
            job.clone().flags("--master yarn"),
            "would only hand this job to Spark",
        ),
        (
            job.template("driver", sidecar_first),
            "Spark runs in the first container",
        ),
    ] {
        run.run().ok().says(&[words]);
    }
}

#[test]
fn under_the_operator_a_volume_may_come_from_its_webhook() {
    let template =
        "spec: {containers: [{name: spark, volumeMounts: [{name: logs, mountPath: /logs}]}]}";
    let job = Run::job("check").template("driver", template);
    job.run().refused(&["which the pod does not have"]);
    job.conf(
        "spark.kubernetes.driver.label.sparkoperator.k8s.io/launched-by-spark-operator",
        true,
    )
    .run()
    .ok();
}

#[test]
fn an_explanation_shows_no_credential() {
    let job = Run::job("render --explain --role executor").confs(
        "spark.executorEnv.DB_PASSWORD=hunter2 \
         spark.executor.extraJavaOptions=-Ddb.password=hunter2",
    );
    let job = job.template(
        "executor",
        "spec: {containers: [{name: spark, env: [{name: DB_PASSWORD, value: hunter3}]}]}",
    );
    job.run().ok().says(&["DB_PASSWORD"]).never_says("hunter");
    job.flags("--show-secrets").run().ok().says(&["hunter2"]);
}
