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
    assert_eq!((&report["ok"], items(&report["problems"]).len()), (&json!(false), 5), "{report:#}");
    for (index, line) in conf.lines().enumerate() {
        let problem = items(&report["problems"])
            .iter()
            .find(|problem| problem["key"] == line.split(' ').next().unwrap())
            .unwrap();
        assert_eq!(problem["severity"], if index < 3 { "error" } else { "warning" });
        assert!(text(&problem["origin"]).ends_with(&format!("job.conf:{}", index + 1)) && problem["fix"].is_string());
    }
    job.command("submit --master sandbox --properties-file job.conf")
        .run()
        .refused(&["did you mean spark.kubernetes.executor.request.cores?"])
        .never_says("Created");
}

#[test]
fn template_fields_that_are_overwritten_or_unknown_only_warn() {
    let job = Run::job("check").template("driver", "spec: {restartPolicy: Always, nodeSelecter: {a: b}}");
    job.run().ok().says(&[
        "Spark overwrites these fields of the template: spec.restartPolicy",
        "spec.nodeSelecter",
        "2 warnings",
    ]);
}

#[test]
fn a_clash_names_both_of_its_sources() {
    let template = "spec: {volumes: [{name: own, emptyDir: {}}], containers: [{name: s, volumeMounts: [{name: own, mountPath: /data}]}]}";
    let job = Run::job("check").template("executor", template).conf("spark.kubernetes.executor.secrets.db", "/data");
    job.run().refused(&["own from the pod template", "db-volume from spark.kubernetes.executor.secrets.db"]);
}

#[test]
fn a_claim_with_a_fixed_name_cannot_be_made_for_each_executor() {
    let volume = "spark.kubernetes.executor.volumes.persistentVolumeClaim.data";
    let job = Run::job("check").confs(&format!(
        "{volume}.mount.path=/data {volume}.options.claimName=one {volume}.options.storageClass=gp {volume}.options.sizeLimit=1Gi"
    ));
    job.run().refused(&["options.claimName", "OnDemand"]);
}

#[test]
fn emr_reports_every_violation_of_both_templates() {
    let job = Run::job("check").conf("spark.kubernetes.driver.pod.featureSteps", "emr");
    let job =
        job.template("driver", "spec: {hostNetwork: true}").template("executor", "spec: {volumes: [{name: mnt-dir}]}");
    job.run().refused(&["EMR does not allow spec.hostNetwork", "EMR reserves the volume name \"mnt-dir\"", "2 errors"]);
}

#[test]
fn explain_shows_which_step_made_each_change() {
    let job = Run::job("render --explain").conf("spark.kubernetes.driver.pod.featureSteps", "yunikorn");
    let explanation = job.run().ok().stdout;
    let step_of =
        |change: &str| explanation[..explanation.find(change).unwrap()].lines().rfind(|line| !line.starts_with(' '));
    assert_eq!(step_of("+ spec.schedulerName: \"yunikorn\""), Some("yunikorn (plugin)"));
    assert_eq!(step_of("+ container.image"), Some("BasicDriverFeatureStep"));
}
