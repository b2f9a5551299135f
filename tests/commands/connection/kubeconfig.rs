//! Kubeconfig files, and the variables of Spark's client.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use firesteel_tests::certificates::fixture;
use firesteel_tests::driver::Driver;
use firesteel_tests::{Run, eventually};
use serde_json::{Value, json};

use super::server::{Server, chain};
use super::{KEYS, as_user, fails, open, reaches, status};

const ACCOUNT_TOKEN: &str = "KUBERNETES_AUTH_SERVICEACCOUNT_TOKEN";

#[test]
fn merged_files_keep_their_own_directories_and_the_first_wins() {
    let server = Server::showing(&["server.crt"]);
    let first = "
preferences: {}
preferences: {}
current-context: ''
clusters: null
users:
- name: u
  user: {tokenFile: token, token: outdated, client-certificate: me.crt, client-key: ../me.key}
";
    let second = "
current-context: main
contexts: [{name: main, context: {cluster: c, user: u, namespace: ours}}]
clusters: [{name: c, cluster: {certificate-authority: roots.pem}}]
users: [{name: u, user: {token: second}}]
";
    let run = status(&server.url)
        .env("KUBECONFIG", ":absent:empty:a/config:/dev/null:a:b/config")
        .file("empty", "# Nothing yet\n")
        .file("a/config", first)
        .file("a/token", "first\n")
        .file("a/me.crt", fixture("sec1.crt"))
        .file("me.key", fixture("sec1.key"))
        .file("b/config", second)
        .file("b/roots.pem", fixture("ca.crt"));
    reaches(&run);
    assert_eq!(server.last().header("authorization"), "Bearer first");
    assert_eq!(server.last().certificates, chain(&["sec1.crt"]));
    assert_eq!(open(&run).unwrap().namespace.as_deref(), Some("ours"));
}

#[test]
fn without_a_usable_kubeconfig_the_service_account_is_used() {
    let server = Server::plain();
    server.demand_token("account");
    let run = as_user(&server.url, json!({"token": "other"}));
    let run = run.file("token", "account").env(ACCOUNT_TOKEN, "token");
    reaches(&run.clone().env("KUBERNETES_AUTH_TRYKUBECONFIG", "false"));
    for content in [
        "",
        "{}",
        "kind: Config\ncontexts: null\ncurrent-context: ''",
    ] {
        reaches(&run.clone().file("config", content));
    }
    let with_context = run.clone().conf("spark.kubernetes.context", "x");
    let outcome = with_context.run().ok();
    outcome.says(&["spark.kubernetes.context is not used"]);
    let anonymous = run.env("KUBERNETES_AUTH_TRYSERVICEACCOUNT", "false");
    assert_eq!(super::get(&open(&anonymous).unwrap()), Ok(401));
}

#[test]
fn a_broken_kubeconfig_is_named_and_not_quoted() {
    let run = as_user("http://127.0.0.1:1", json!({}));
    for content in ["users:\n- user: {token: hunter2\n", "hunter2"] {
        let complaint = fails(&run.clone().file("config", content), &["/config"]);
        assert!(!complaint.contains("hunter2"), "{complaint}");
    }
}

#[test]
fn a_path_in_the_servers_url_is_kept() {
    let server = Server::plain();
    reaches(&status(&format!("{}/k8s/clusters/c-1/", server.url)));
    assert_eq!(server.last().line, "GET /k8s/clusters/c-1/version");
}

#[test]
fn a_login_and_impersonation_become_headers() {
    let server = Server::plain();
    let user = json!({
        "username": "me", "password": "pw", "as": "jane", "as-uid": "7", "as-groups": ["a", "b"],
        "as-user-extra": {"example.com/project": ["x", "y"]},
    });
    reaches(&as_user(&server.url, user));
    for (name, value) in [
        ("authorization", "Basic bWU6cHc="),
        ("impersonate-user", "jane"),
        ("impersonate-uid", "7"),
        ("impersonate-group", "a,b"),
        ("impersonate-extra-example.com%2fproject", "x,y"),
    ] {
        assert_eq!(server.last().header(name), value);
    }
}

#[test]
fn variables_win_over_the_kubeconfig_and_keys_over_both() {
    let server = Server::showing(&["server.crt"]);
    let authority = BASE64_STANDARD.encode(fixture("ca.crt"));
    let run = as_user(&server.url, json!({"token": "in-file"}))
        .file("ca.crt", fixture("old-ca.crt"))
        .file("me.crt", fixture("sec1.crt"))
        .env("KUBERNETES_CERTS_CA_DATA", authority)
        .env("KUBERNETES_CERTS_CLIENT_FILE", "me.crt")
        .env("KUBERNETES_CERTS_CLIENT_KEY_DATA", fixture("sec1.key"))
        .env("KUBERNETES_AUTH_TOKEN", "in-variable")
        .env("KUBERNETES_IMPERSONATE_USERNAME", "jane")
        .env("KUBERNETES_IMPERSONATE_GROUP", "a,b")
        .env("KUBERNETES_USER_AGENT", "nightly");
    run.run().ok();
    let heard = server.last();
    assert_eq!(heard.certificates, chain(&["sec1.crt"]));
    assert_eq!(heard.header("authorization"), "Bearer in-variable");
    assert_eq!(heard.header("impersonate-user"), "jane");
    assert_eq!(heard.header("impersonate-group"), "a,b");
    assert_eq!(heard.header("user-agent"), "nightly");

    let run = run
        .env("KUBERNETES_AUTH_BASIC_USERNAME", "me")
        .env("KUBERNETES_AUTH_BASIC_PASSWORD", "pw");
    reaches(&run);
    assert_eq!(server.last().header("authorization"), "Basic bWU6cHc=");
    reaches(&run.conf(&format!("{KEYS}.oauthToken"), "in-key"));
    assert_eq!(server.last().header("authorization"), "Bearer in-key");
}

#[test]
fn what_is_not_used_is_named() {
    let server = Server::plain();
    let provider = json!({"name": "gcp", "config": {"access-token": "hunter2"}});
    let user = json!({"tokenfile": "x", "client-key": "ca.crt", "auth-provider": provider});
    let options = "-Xmx1g -Djavax.net.ssl.trustStore=a.jks -Dkubernetes.auth.token=hunter2";
    let run = as_user(&server.url, user)
        .env("KUBERNETES_TRUSTSTORE_FILE", "a.jks")
        .env("SPARK_SUBMIT_OPTS", options);
    run.run().ok().never_says("hunter2").says(&[
        "tokenfile of \"u\"",
        "no client certificate is given",
        "\"gcp\"",
        "KUBERNETES_TRUSTSTORE_FILE is not used",
        "-Djavax.net.ssl.trustStore in SPARK_SUBMIT_OPTS",
        "set KUBERNETES_AUTH_TOKEN",
    ]);
    assert_eq!(server.last().header("authorization"), "Bearer hunter2");
}

#[test]
fn the_submitters_keys_do_not_matter_to_a_driver() {
    let submitters = format!(
        "spark.kubernetes.context=laptop {KEYS}.caCertFile=absent {KEYS}.oauthToken=submitter
         {KEYS}.oauthTokenFile=absent spark.kubernetes.submission.requestTimeout=1"
    );
    let cluster_mode = "spark.master=k8s://127.0.0.1:1 spark.kubernetes.submitInDriver=true
        spark.kubernetes.authenticate.oauthTokenFile=absent spark.kubernetes.driver.master=";
    let in_pod = Run::new("agent").file("token", "driver");
    let own_kubeconfig = super::kubeconfig(json!({}), json!({"token": "driver"}));
    for mode in [cluster_mode, "spark.master=k8s://"] {
        for run in [
            in_pod.clone().env(ACCOUNT_TOKEN, "token"),
            Run::new("agent").file(".kube/config", &own_kubeconfig),
        ] {
            let server = Server::plain();
            let conf = format!("{submitters} {mode}{}", server.url);
            let mut driver = Driver::new(run, &conf, Value::Null);
            let heard = eventually("a request", || {
                assert!(!driver.agent.has_ended(), "{}", driver.agent.output());
                server.heard().pop()
            });
            assert_eq!(heard.header("authorization"), "Bearer driver");
        }
    }
}
