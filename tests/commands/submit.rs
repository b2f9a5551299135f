//! The main job, and what the conformance cases cannot show of it.

use firesteel_tests::{Run, artifacts, items, named, of_kind, properties, text};
use serde_json::json;

use crate::mock::{Api, on, status};

#[test]
fn the_example_runs_on_the_sandbox_under_either_name() {
    let run = Run::new("submit")
        .flags("--master sandbox --properties-file")
        .word(artifacts::root().join("examples/pi.conf"));
    let run = run.application("local:///opt/spark/examples/src/main/python/pi.py");
    std::os::unix::fs::symlink(artifacts::firesteel(), run.path("spark-submit")).unwrap();
    for run in [
        run.clone().program(run.path("spark-submit")).command(""),
        run,
    ] {
        run.run().ok().says(&[
            "Created PodGroup",
            "Created Pod pi-",
            "phase: Pending",
            "phase: Running",
            "exit code: 0",
        ]);
    }
}

#[test]
fn packages_are_left_for_the_driver_to_resolve() {
    let objects = Run::job("render")
        .flags("--packages org.example:lib:1 --exclude-packages org.example:old")
        .objects("driver");
    assert!(properties(&objects).contains("spark.jars.packages=org.example\\:lib\\:1\n"));
    assert!(properties(&objects).contains("spark.jars.excludes=org.example\\:old\n"));
}

#[test]
fn a_variable_follows_those_that_it_refers_to() {
    let job = Run::job("render")
        .confs("spark.kubernetes.driverEnv.A=$(Z)/a spark.kubernetes.driverEnv.Z=$(SPARK_USER)");
    let objects = job.objects("driver");
    let names: Vec<&str> = items(&of_kind(&objects, "Pod")["spec"]["containers"][0]["env"])
        .iter()
        .map(|variable| text(&variable["name"]))
        .collect();
    let position = |name| names.iter().position(|known| *known == name).unwrap();
    assert!(
        position("SPARK_USER") < position("Z") && position("Z") < position("A"),
        "{names:?}"
    );
}

#[test]
fn kerberos_without_credentials_names_the_ways_that_work() {
    let job = Run::job("check").conf("spark.hadoop.hadoop.security.authentication", "kerberos");
    job.run().ok().says(&[
        "delegation tokens",
        "--keytab",
        "tokenSecret.name",
        "HADOOP_TOKEN_FILE_LOCATION",
    ]);
    let job = job
        .file("tokens", "HDTS")
        .env("HADOOP_TOKEN_FILE_LOCATION", "tokens");
    job.run().ok().says(&["0 warnings"]);
    assert_eq!(
        of_kind(&job.objects("driver"), "Secret")["data"],
        json!({"hadoop-tokens": "<redacted>"})
    );
}

#[test]
fn credentials_are_printed_only_on_request() {
    let job = Run::job("render --verbose").confs(
        "spark.hadoop.fs.s3a.secret.key=hunter2 \
         spark.kubernetes.authenticate.driver.oauthToken=hunter3",
    );
    job.run().ok().never_says("hunter").never_says("aHVudGVy");
    job.command("render --show-secrets")
        .run()
        .ok()
        .says(&["hunter2", "aHVudGVyMw=="]);
}

#[test]
fn uploads_keep_remote_entries_and_are_taken_back_on_failure() {
    let api = Api::start();
    let job = api
        .job()
        .file("my lib.jar", "bytes")
        .word("--jars")
        .word("s3a://b/a.jar,my lib.jar");
    job.run().refused(&[
        "my lib.jar",
        "local://",
        "spark.kubernetes.file.upload.path",
    ]);
    let store = job.path("store");
    let job = job.conf(
        "spark.kubernetes.file.upload.path",
        format!("file://{}", store.display()),
    );
    let uploads = || {
        std::fs::read_dir(&store)
            .unwrap()
            .map(|entry| entry.unwrap().path())
            .collect::<Vec<_>>()
    };

    api.mount(
        on("POST", "/pods$")
            .respond_with(status(422, "Invalid", "no"))
            .up_to_n_times(1),
    );
    job.run().exits(1);
    assert_eq!(uploads().len(), 0);
    job.run().ok();
    assert_eq!(
        std::fs::read(uploads()[0].join("my lib.jar")).unwrap(),
        b"bytes"
    );
    assert!(properties(&job.objects("driver")).contains("/my%20lib.jar,s3a\\://b/a.jar\n"));
}

#[test]
fn service_links_are_turned_off_for_both_roles_by_one_key() {
    for role in ["driver", "executor"] {
        let objects = Run::job("render")
            .conf("spark.firesteel.enableServiceLinks", false)
            .objects(role);
        assert_eq!(
            of_kind(&objects, "Pod")["spec"]["enableServiceLinks"],
            false
        );
    }
}

#[test]
fn an_executor_template_keeps_its_account_and_its_local_directory() {
    let template = "spec: {serviceAccountName: own, \
        volumes: [{name: spark-local-dir-1, hostPath: {path: /ssd}}]}";
    let job = Run::job("check").template("executor", template).conf(
        "spark.kubernetes.authenticate.driver.serviceAccountName",
        "driver",
    );
    job.run()
        .ok()
        .says(&["executors run as the account \"own\""]);
    let spec = &job.objects("executor")[0]["spec"];
    assert_eq!(spec["serviceAccountName"], "own");
    assert_eq!(
        named(&spec["volumes"], "spark-local-dir-1")["hostPath"]["path"],
        "/ssd"
    );
}
