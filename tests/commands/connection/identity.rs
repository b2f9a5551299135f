//! Where the credentials and the trusted certificate come from.

use firesteel_sandbox::Node;
use firesteel_tests::tools::free_port;
use firesteel_tests::{Cluster, Run};
use serde_json::json;

use super::KEYS;

/// Has the cluster's certificate and token in files, and no kubeconfig.
fn status(cluster: &Cluster) -> Run {
    let run = Run::new("submit --verbose --status default:x")
        .flags(&format!("--master k8s://{}", cluster.url));
    run.file("ca.crt", &cluster.authority)
        .file("token", format!("{}\n", cluster.token))
}

#[test]
fn each_source_of_identity_works_and_none_is_logged() {
    let cluster = Cluster::sandbox(Node::Absent);
    let with_ca = || status(&cluster).conf(&format!("{KEYS}.caCertFile"), "ca.crt");
    for run in [
        with_ca().conf(&format!("{KEYS}.oauthToken"), &cluster.token),
        with_ca().conf(&format!("{KEYS}.oauthTokenFile"), "token"),
        status(&cluster).confs(&format!(
            "spark.kubernetes.trust.certificates=true {KEYS}.oauthTokenFile=token"
        )),
        status(&cluster).file(".kube/config", std::fs::read(cluster.kubeconfig()).unwrap()),
        status(&cluster)
            .env("KUBERNETES_AUTH_SERVICEACCOUNT_TOKEN", "token")
            .env("KUBERNETES_CERTS_CA_FILE", "ca.crt"),
    ] {
        run.run()
            .ok()
            .says(&["Application not found"])
            .never_says(&cluster.token);
    }
}

#[test]
fn a_missing_identity_or_certificate_names_the_key_to_set() {
    let cluster = Cluster::sandbox(Node::Absent);
    status(&cluster)
        .run()
        .refused(&["certificate", "caCertFile"]);
    status(&cluster)
        .conf(&format!("{KEYS}.caCertFile"), "ca.crt")
        .run()
        .refused(&["code=401", KEYS]);
    status(&cluster)
        .conf(&format!("{KEYS}.clientKeyFile"), "absent")
        .run()
        .refused(&["clientKeyFile", "absent"]);
}

#[test]
fn the_context_key_picks_the_user() {
    let cluster = Cluster::sandbox(Node::Absent);
    let context = |name: &str| json!({"name": name, "context": {"cluster": "c", "user": name}});
    let credential = json!({
        "apiVersion": "client.authentication.k8s.io/v1",
        "kind": "ExecCredential",
        "status": {"token": cluster.token},
    });
    let exec = json!({
        "apiVersion": "client.authentication.k8s.io/v1",
        "command": "echo",
        "args": [credential.to_string()],
        "interactiveMode": "Never",
    });
    let kubeconfig = json!({
        "current-context": "stale",
        "contexts": [context("stale"), context("fresh")],
        "clusters": [{
            "name": "c",
            "cluster": {"server": "https://127.0.0.1:1", "certificate-authority": "ca.crt"},
        }],
        "users": [
            {"name": "stale", "user": {"token": "old"}},
            {"name": "fresh", "user": {"exec": exec}},
        ],
    });
    let run = status(&cluster)
        .file("config", kubeconfig.to_string())
        .env("KUBECONFIG", "config");
    run.run().refused(&["code=401"]);
    run.clone()
        .conf("spark.kubernetes.context", "fresh")
        .run()
        .ok()
        .never_says(&cluster.token);
    run.conf("spark.kubernetes.context", "other")
        .run()
        .refused(&["use one of: stale, fresh"]);
}

#[test]
fn a_server_that_is_down_or_silent_is_reported() {
    let at =
        |port: u16| Run::job("submit").flags(&format!("--master k8s://http://127.0.0.1:{port}"));
    at(free_port())
        .run()
        .refused(&["check --master"])
        .never_says("could not make sure");
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let job = at(silent.local_addr().unwrap().port())
        .conf("spark.kubernetes.submission.requestTimeout", 50);
    job.run().refused(&[
        "no reply within 50 ms",
        "could not make sure that these are gone",
    ]);
}
