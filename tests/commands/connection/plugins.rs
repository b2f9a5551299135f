//! Credential plugins.

use firesteel_tests::Run;
use serde_json::{Value, json};

use super::server::Server;
use super::{as_user, fails, kubeconfig, reaches, status, with_kubeconfig};

const VERSION: &str = "client.authentication.k8s.io/v1";

/// A user whose plugin adds a line to `runs`, runs `script`, and prints the file `status`.
pub fn user_with_plugin(script: &str) -> Value {
    let script = format!(
        r#"echo >> runs; {script}
        printf '{{"apiVersion": "{VERSION}", "kind": "ExecCredential", "status": %s}}' \
            "$(cat status)""#
    );
    json!({"exec": {"apiVersion": VERSION, "command": "sh", "args": ["-c", script]}})
}

pub fn issue(run: &Run, status: Value) {
    std::fs::write(run.path("status"), status.to_string()).unwrap();
}

pub fn runs(run: &Run) -> usize {
    std::fs::read(run.path("runs")).unwrap_or_default().len()
}

#[test]
fn a_submission_runs_it_once_with_the_variables_of_spark_env() {
    let api = crate::mock::Api::start();
    let user = user_with_plugin(r#"echo "{\"token\": \"$AWS_PROFILE\"}" > status"#);
    let job = api
        .job()
        .file(".kube/config", kubeconfig(json!({}), user))
        .file("conf/spark-env.sh", "AWS_PROFILE=prod")
        .env("AWS_PROFILE", "default")
        .env("SPARK_CONF_DIR", "conf");
    job.run().ok();
    assert_eq!(runs(&job), 1);
    assert!(api.requests().len() > 3);
    for request in api.requests() {
        assert_eq!(request.headers["authorization"], "Bearer prod");
    }
}

#[test]
fn it_gets_its_variables_and_is_told_of_the_cluster() {
    let server = Server::plain();
    let mut user = user_with_plugin(r#"echo "$KUBERNETES_EXEC_INFO" > "$TOLD""#);
    user["exec"]["env"] = json!([{"name": "TOLD", "value": "told"}]);
    user["exec"]["provideClusterInfo"] = json!(true);
    user["exec"]["interactiveMode"] = json!("Never");
    let extension = json!({"name": "client.authentication.k8s.io/exec", "extension": {"a": 1}});
    let cluster = json!({
        "certificate-authority-data": "Y2E=",
        "tls-server-name": "api.test",
        "extensions": [extension],
    });
    let run = with_kubeconfig(&server.url, cluster, user).env("TOLD", "elsewhere");
    issue(&run, json!({"token": "t"}));
    reaches(&run);
    let told: Value = serde_json::from_slice(&std::fs::read(run.path("told")).unwrap()).unwrap();
    let cluster = json!({
        "server": server.url, "certificate-authority-data": "Y2E=", "tls-server-name": "api.test",
        "config": {"a": 1},
    });
    let spec = json!({"interactive": false, "cluster": cluster});
    assert_eq!(
        told,
        json!({"apiVersion": VERSION, "kind": "ExecCredential", "spec": spec})
    );
}

#[test]
fn it_is_found_beside_the_kubeconfig_or_in_the_jobs_path() {
    let server = Server::plain();
    server.demand_token("found");
    for (command, path) in [("./bin/login", "absent"), ("login", "absent:kube/bin")] {
        let exec = json!({"command": command, "args": ["status: {token: found}"]});
        let run = status(&server.url)
            .file("kube/config", kubeconfig(json!({}), json!({"exec": exec})))
            .file("kube/bin/login", "#!/bin/sh\necho \"$1\"")
            .env("KUBECONFIG", "kube/config")
            .env("PATH", path);

        let executable = std::os::unix::fs::PermissionsExt::from_mode(0o755);
        std::fs::set_permissions(run.path("kube/bin/login"), executable).unwrap();
        run.run().ok();
    }
}

#[test]
fn a_missing_one_is_named_with_its_hint() {
    let exec = json!({"command": "no-such-login", "installHint": "Run: apt install login\n"});
    let run = as_user("http://127.0.0.1:1", json!({"exec": exec}));
    run.run()
        .refused(&["no-such-login was not found", "Run: apt install login"]);
}

#[test]
fn a_failing_one_shows_its_errors_and_neither_its_output_nor_its_arguments() {
    let failing = |script: &str| as_user("http://127.0.0.1:1", user_with_plugin(script));
    let outcome = failing("echo hunter2; echo 'Please log in' >&2; exit 3").run();
    outcome
        .refused(&["Please log in", "sh failed (exit status: 3)"])
        .never_says("hunter2");
    for (script, fault) in [
        ("echo hunter2; exit", "did not print an ExecCredential"),
        (
            r#"echo '{"clientKeyData": "hunter2"}' > status"#,
            "neither a token",
        ),
    ] {
        assert!(!fails(&failing(script), &[fault]).contains("hunter2"));
    }
}

#[test]
fn it_wins_over_a_stored_token_which_serves_if_it_fails() {
    let server = Server::plain();
    let mut user = user_with_plugin("");
    user["token"] = json!("stored");
    let run = as_user(&server.url, user);
    run.run().ok().says(&["other credentials are used"]);
    assert_eq!(server.last().header("authorization"), "Bearer stored");
    issue(&run, json!({"token": "issued"}));
    reaches(&run);
    assert_eq!(server.last().header("authorization"), "Bearer issued");
}
