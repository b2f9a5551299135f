//! After a 401, credentials come afresh from wherever they came from.

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use firesteel_tests::certificates::fixture;
use firesteel_tests::{Run, block_on, eventually};
use futures::FutureExt;
use futures::future::join_all;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::plugins::{issue, runs, user_with_plugin};
use super::server::{Server, chain};
use super::{KEYS, as_user, get, kubeconfig, open, reaches, request, says, status};

/// Every run but the first waits for the file `go`, or for the test's directory to be removed.
const WAITS: &str =
    "[ $(wc -l < runs) = 1 ] || until [ -e go ] || [ ! -e runs ]; do sleep 0.01; done";

fn with_plugin(server: &Server, script: &str) -> Run {
    let run = as_user(&server.url, user_with_plugin(script));
    issue(&run, json!({"token": "old"}));
    run
}

#[test]
fn a_token_file_is_read_for_each_request() {
    let server = Server::plain();
    for run in [
        as_user(&server.url, json!({"tokenFile": "token"})),
        status(&server.url).conf(&format!("{KEYS}.oauthTokenFile"), "token"),
        status(&server.url).env("KUBERNETES_AUTH_SERVICEACCOUNT_TOKEN", "token"),
    ] {
        let transport = open(&run.clone().file("token", "old")).unwrap();
        server.demand_token("new");
        assert_eq!(get(&transport), Ok(401));
        let run = run.file("token", "new\n");
        assert_eq!(get(&transport), Ok(200));
        let _half_written = run.file("token", "");
        assert_eq!(get(&transport), Ok(200));
    }
}

#[test]
fn a_rewritten_kubeconfig_is_read_again_for_the_same_context() {
    let server = Server::plain();
    let run = as_user(&server.url, json!({"token": "old"}));
    let transport = open(&run).unwrap();
    let rewritten = json!({
        "current-context": "other",
        "contexts": [
            {"name": "other", "context": {"user": "o"}},
            {"name": "main", "context": {"user": "u"}},
        ],
        "users": [
            {"name": "o", "user": {"token": "other"}},
            {"name": "u", "user": {"token": "new"}},
        ],
    });
    let _run = run.file("config", rewritten.to_string());
    server.demand_token("new");
    assert_eq!([get(&transport), get(&transport)], [Ok(401), Ok(200)]);
}

#[test]
fn a_plugin_runs_again_even_if_its_kubeconfig_has_been_removed() {
    let server = Server::plain();
    let run = with_plugin(&server, "");
    let transport = open(&run).unwrap();
    std::fs::remove_file(run.path("config")).unwrap();
    issue(&run, json!({"token": "new"}));
    server.demand_token("new");
    assert_eq!([get(&transport), get(&transport)], [Ok(401), Ok(200)]);
}

#[test]
fn the_gcp_provider_s_command_gives_each_new_token() {
    let server = Server::plain();
    let config = json!({
        "access-token": "stale",
        "cmd-path": "cat",
        "cmd-args": "helper.json",
        "token-key": "{.credential.access_token}",
    });
    let printed = |token: &str| json!({"credential": {"access_token": token}}).to_string();
    let user = json!({"auth-provider": {"name": "gcp", "config": config}});
    let run = as_user(&server.url, user).file("helper.json", printed("old"));
    let transport = open(&run).unwrap();
    server.demand_token("old");
    assert_eq!(get(&transport), Ok(200));
    let _run = run.file("helper.json", printed("new"));
    server.demand_token("new");
    assert_eq!([get(&transport), get(&transport)], [Ok(401), Ok(200)]);
}

#[test]
fn a_renewal_never_makes_a_job_anonymous() {
    let server = Server::plain();
    server.demand_token("new");
    let run = as_user(&server.url, json!({"token": "old"}));
    let transport = open(&run).unwrap();
    for content in [kubeconfig(json!({}), json!({})), String::new()] {
        run.clone().file("config", content);
        assert_eq!(get(&transport), Ok(401));
        assert_eq!(server.last().header("authorization"), "Bearer old");
        says(get(&transport), &["(not sent)", "no longer has"]);
    }
}

#[test]
fn a_new_certificate_is_shown_from_files_or_from_a_plugin() {
    let server = Server::showing(&["server.crt"]);
    let files = json!({"client-certificate": "me.crt", "client-key": "me.key"});
    for user in [files, user_with_plugin("")] {
        let run = as_user(&server.url, user);
        let hand_out = |name: &str| {
            let certificate = fixture(&format!("{name}.crt"));
            let key = fixture(&format!("{name}.key"));
            issue(
                &run,
                json!({"clientCertificateData": certificate, "clientKeyData": key}),
            );
            run.clone().file("me.crt", certificate).file("me.key", key);
        };
        hand_out("sec1");
        let transport = open(&run).unwrap();
        server.demand(|heard| heard.certificates == chain(&["ed25519.crt"]));
        hand_out("ed25519");
        assert_eq!([get(&transport), get(&transport)], [Ok(401), Ok(200)]);
    }
}

#[test]
fn a_replaced_ca_is_read_again() {
    let server = Server::showing(&["server-of-old-ca.crt"]);
    let run = as_user(&server.url, json!({}));
    let transport = open(&run).unwrap();
    let _run = run.file("ca.crt", fixture("old-ca.crt"));
    says(get(&transport), &["UnknownIssuer"]);
    assert_eq!(get(&transport), Ok(200));
}

#[test]
fn concurrent_requests_share_one_run_of_the_plugin() {
    let server = Server::plain();
    let run = with_plugin(&server, "");
    let transport = open(&run).unwrap();
    issue(&run, json!({"token": "new"}));
    server.demand_token("new");
    let with_retry = |_| async {
        request(&transport).await?;
        request(&transport).await
    };
    let replies = block_on(join_all((0..20).map(with_retry)));
    assert_eq!(replies, vec![Ok(200); 20]);
    assert_eq!(runs(&run), 2);
}

#[test]
fn an_expiry_is_heeded_without_a_refusal() {
    let server = Server::plain();
    let run = with_plugin(&server, "");
    // One that has passed before it is read would be taken for a wrong clock.
    let transport = eventually("a token that arrives in time", || {
        let expiry = Timestamp::now() + Duration::from_secs(1);
        issue(
            &run,
            json!({"token": "old", "expirationTimestamp": expiry.to_string()}),
        );
        Some(open(&run).unwrap()).filter(|_| Timestamp::now() < expiry)
    });
    issue(
        &run,
        json!({"token": "new", "expirationTimestamp": "2001-01-01T00:00:00Z"}),
    );
    let before = runs(&run);
    eventually("the new token", || {
        assert_eq!(get(&transport), Ok(200));
        (server.last().header("authorization") == "Bearer new").then_some(())
    });
    assert_eq!(get(&transport), Ok(200));
    assert_eq!(runs(&run), before + 1);
}

#[test]
fn a_failed_renewal_is_no_reply_and_the_old_credentials_get_another_try() {
    let server = Server::plain();
    let run = with_plugin(&server, "[ ! -e broken ] || exit 1");
    let transport = open(&run).unwrap();
    let run = run.file("broken", "");
    server.demand_token("new");
    assert_eq!(get(&transport), Ok(401));
    says(get(&transport), &["(not sent)", "sh failed"]);
    server.demand_token("old");
    assert_eq!(get(&transport), Ok(200));

    server.demand_token("new");
    std::fs::remove_file(run.path("broken")).unwrap();
    issue(&run, json!({"token": "new"}));
    assert_eq!([get(&transport), get(&transport)], [Ok(401), Ok(200)]);
}

#[test]
fn a_slow_renewal_outlasts_the_requests_that_gave_up_on_it() {
    let server = Server::plain();
    let run = with_plugin(&server, WAITS).conf("spark.kubernetes.submission.requestTimeout", 200);
    let transport = open(&run).unwrap();
    issue(&run, json!({"token": "new"}));
    server.demand_token("new");
    assert_eq!(eventually("a refusal", || get(&transport).ok()), 401);
    assert!(block_on(async { request(&transport).now_or_never() }).is_none());
    says(get(&transport), &["(not sent)", "has not answered yet"]);
    let run = run.file("go", "");
    assert_eq!(eventually("a reply", || get(&transport).ok()), 200);
    assert_eq!(runs(&run), 2);
}

fn id_token(name: &str, expiry: i64) -> String {
    let claims = BASE64_URL_SAFE_NO_PAD.encode(json!({"exp": expiry}).to_string());
    format!("{name}.{claims}.signature")
}

/// For the refresh token `N` it gives the next, and an ID token of that name.
fn issuer() -> Server {
    let issuer = Server::showing(&["server-of-old-ca.crt"]);
    let endpoint = format!("{}/token?tenant=1", issuer.url);
    issuer.answer(move |heard| {
        if heard.line == "GET /realm/.well-known/openid-configuration" {
            return Some((200, json!({"token_endpoint": endpoint})));
        }
        let used = heard
            .body
            .strip_prefix("grant_type=refresh_token&refresh_token=");
        let used = used.and_then(|rest| rest.strip_suffix("&client_id=app&client_secret=s%26"));
        let used = used.filter(|_| heard.line == "POST /token?tenant=1");
        let Some(used) = used.and_then(|number| number.parse::<u32>().ok()) else {
            return Some((400, json!({"error": "invalid_grant"})));
        };
        let next = (used + 1).to_string();
        Some((
            200,
            json!({"id_token": id_token(&next, 1 << 33), "refresh_token": next}),
        ))
    });
    issuer
}

fn with_oidc(server: &Server, issuer: &Server, id_token: &str, refresh_token: &str) -> Run {
    let config = json!({
        "idp-issuer-url": format!("{}/realm/", issuer.url),
        "idp-certificate-authority": "issuer.crt",
        "client-id": "app",
        "client-secret": "s&",
        "id-token": id_token,
        "refresh-token": refresh_token,
    });
    let user = json!({"auth-provider": {"name": "oidc", "config": config}});
    status(&server.url)
        .file(".kube/config", kubeconfig(json!({}), user))
        .file(".kube/issuer.crt", fixture("old-ca.crt"))
}

fn saved_refresh_token(run: &Run) -> Value {
    let text = std::fs::read_to_string(run.path(".kube/config")).unwrap();
    let kubeconfig: Value = serde_saphyr::from_str(&text).unwrap();
    kubeconfig["users"][0]["user"]["auth-provider"]["config"]["refresh-token"].clone()
}

#[test]
fn an_oidc_token_is_renewed_when_it_is_refused_or_expired_and_is_saved() {
    let server = Server::plain();
    let issuer = issuer();
    server.demand_token(&id_token("2", 1 << 33));

    let run = with_oidc(&server, &issuer, &id_token("1", 1 << 33), "1");
    let transport = open(&run).unwrap();
    assert!(issuer.heard().is_empty());
    assert_eq!([get(&transport), get(&transport)], [Ok(401), Ok(200)]);
    assert_eq!(saved_refresh_token(&run), "2");

    reaches(&with_oidc(&server, &issuer, &id_token("1", 1), "1"));
    let revoked = with_oidc(&server, &issuer, "", "hunter2");
    assert!(!says(open(&revoked), &["OIDC", "invalid_grant"]).contains("hunter2"));
}

#[test]
fn saving_oidc_tokens_keeps_a_bare_yes_a_boolean() {
    let server = Server::plain();
    let issuer = issuer();
    let run = with_oidc(&server, &issuer, "", "1");
    let json = std::fs::read_to_string(run.path(".kube/config")).unwrap();
    let yaml = json.replacen('{', "{preferences: {colors: yes}, ", 1);
    let run = run.file(".kube/config", yaml);
    open(&run).unwrap();
    assert_eq!(saved_refresh_token(&run), "2");
    let saved = std::fs::read_to_string(run.path(".kube/config")).unwrap();
    assert!(saved.contains("colors: true"), "{saved}");
}

#[test]
fn oidc_tokens_that_cannot_be_saved_are_remembered() {
    let server = Server::plain();
    let issuer = issuer();
    let run = with_oidc(&server, &issuer, "", "1").file(".kube/config.lock", "");
    let transport = open(&run).unwrap();
    server.demand_token(&id_token("3", 1 << 33));
    assert_eq!([get(&transport), get(&transport)], [Ok(401), Ok(200)]);
    assert_eq!(saved_refresh_token(&run), "1");
}
