//! Certificates and keys as OpenSSL makes them.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use firesteel_tests::Run;
use firesteel_tests::certificates::fixture;
use rustls::version::{TLS12, TLS13};
use serde_json::json;

use super::server::{Server, chain, tls};
use super::{KEYS, as_user, fails, reaches, status, with_kubeconfig};

/// It wants the name `api.test`.
fn trusting(server: &Server, authority: &str) -> Run {
    let cluster = json!({"certificate-authority": "ca.crt", "tls-server-name": "api.test"});
    with_kubeconfig(&server.url, cluster, json!({})).file("ca.crt", fixture(authority))
}

fn with_client_files(server: &Server, certificates: &[&str], key: &str) -> Run {
    let certificates: String = certificates.iter().map(|name| fixture(name)).collect();
    as_user(&server.url, json!({}))
        .file("client.crt", certificates)
        .file("client.key", fixture(key))
        .conf(&format!("{KEYS}.clientCertFile"), "client.crt")
        .conf(&format!("{KEYS}.clientKeyFile"), "client.key")
}

#[test]
fn client_certificates_of_version_1_chains_and_every_key_format_are_shown() {
    let server = Server::showing(&["server.crt"]);
    for (certificates, key) in [
        (&["pkcs1.crt"][..], "pkcs1.key"),
        (&["pkcs1.crt"], "pkcs8.key"),
        (&["sec1.crt"], "sec1.key"),
        (&["ed25519.crt"], "ed25519.key"),
        (
            &["client-of-intermediate.crt", "intermediate.crt"],
            "sec1.key",
        ),
    ] {
        reaches(&with_client_files(&server, certificates, key));
        assert_eq!(server.last().certificates, chain(certificates));
    }
    let both = BASE64_STANDARD.encode(fixture("sec1.key") + &fixture("sec1.crt"));
    let user = json!({"client-certificate-data": both, "client-key-data": both});
    reaches(&as_user(&server.url, user));
    assert_eq!(server.last().certificates, chain(&["sec1.crt"]));
}

#[test]
fn an_unusable_key_is_named_with_its_fault() {
    let server = Server::showing(&["server.crt"]);
    for (key, fault) in [
        ("encrypted.key", "encrypted"),
        ("pkcs1.key", "does not fit"),
        ("p521.key", "P-256 or P-384"),
        ("sec1.crt", "no private key"),
    ] {
        let run = with_client_files(&server, &["sec1.crt"], key);
        fails(&run, &["clientKeyFile", "client.key", fault]);
    }
}

#[test]
fn servers_that_go_or_java_accept_are_accepted() {
    for version in [&TLS12, &TLS13] {
        for (shown, authority) in [
            (&["server-self-signed.crt"][..], "server-self-signed.crt"),
            (&["server.crt"], "server.crt"),
            (&["server-marked-ca.crt"], "ca.crt"),
            (&["server-v1.crt"], "ca.crt"),
            (&["server-of-old-ca.crt", "old-ca.crt"], "old-ca.crt"),
            (
                &["server-of-intermediate.crt", "intermediate.crt"],
                "ca.crt",
            ),
            (&["server-of-intermediate.crt"], "intermediate.crt"),
        ] {
            let server = Server::start(Some(tls(shown, "server.key", version)));
            reaches(&trusting(&server, authority));
        }
    }
}

#[test]
fn no_other_server_hears_a_request() {
    let expired = "server-self-signed-expired.crt";
    for (shown, authority, fault) in [
        ("server.crt", "old-ca.crt", "UnknownIssuer"),
        ("server-self-signed.crt", "ca.crt", "UnknownIssuer"),
        ("server-of-server.crt", "server.crt", "UnknownIssuer"),
        ("server-v1-of-impostor.crt", "ca.crt", "UnknownIssuer"),
        (
            "server-v1-of-limited-ca.crt",
            "limited-ca.crt",
            "UnknownIssuer",
        ),
        (
            "server-unnamed-of-limited-ca.crt",
            "limited-ca.crt",
            "tls-server-name",
        ),
        ("server-v1-expired.crt", "ca.crt", "Expired"),
        (expired, expired, "Expired"),
        ("server-for-clients.crt", "ca.crt", "InvalidPurpose"),
        ("server-critical.crt", "ca.crt", "CriticalExtension"),
    ] {
        let server = Server::showing(&[shown]);
        fails(&trusting(&server, authority), &["(not sent)", fault]);
        assert!(server.heard().is_empty());
    }
}

#[test]
fn a_server_must_have_its_certificates_key() {
    for version in [&TLS12, &TLS13] {
        for shown in ["server.crt", "server-v1.crt"] {
            let server = Server::start(Some(tls(&[shown], "sec1.key", version)));
            fails(&trusting(&server, "ca.crt"), &["BadSignature"]);
        }
    }
}

#[test]
fn the_name_is_checked_unless_that_is_turned_off() {
    let server = Server::showing(&["server-by-name.crt"]);
    reaches(&trusting(&server, "ca.crt"));
    assert_eq!(server.last().server_name.as_deref(), Some("api.test"));

    let by_address = as_user(&server.url, json!({}));
    fails(&by_address, &["tls-server-name"]);
    let any_name = by_address.env("KUBERNETES_DISABLE_HOSTNAME_VERIFICATION", "true");
    reaches(&any_name);
    fails(
        &any_name.file("ca.crt", fixture("old-ca.crt")),
        &["UnknownIssuer"],
    );

    // It is the first's common name, which does not count beside a list of names.
    let cluster = json!({"certificate-authority": "ca.crt", "tls-server-name": "other.test"});
    for server in [server, Server::showing(&["server-v1.crt"])] {
        let run = with_kubeconfig(&server.url, cluster.clone(), json!({}));
        fails(&run, &["tls-server-name"]);
    }
}

#[test]
fn a_bundle_may_hold_junk_but_not_junk_alone() {
    let server = Server::showing(&["server.crt"]);
    let damaged = "-----BEGIN CERTIFICATE-----\n!!\n-----END CERTIFICATE-----\n";
    let empty = "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n";
    let others = fixture("old-ca.crt") + &fixture("sec1.key");
    let ours = fixture("ca.crt").replace('\n', "\r\n");
    let bundle = format!("\u{FEFF}# Ours\n{damaged}{empty}{others}subject=ca\n{ours}# End");
    let run = as_user(&server.url, json!({}));
    reaches(&run.clone().file("ca.crt", bundle));
    reaches(&run.clone().file("ca.crt", &chain(&["ca.crt"])[0]));
    let texts = ["certificate-authority", "ca.crt holds no certificate"];
    fails(&run.file("ca.crt", damaged), &texts);
}

#[test]
fn checking_can_be_turned_off_even_beside_a_ca() {
    let server = Server::showing(&["server-v1-of-impostor.crt"]);
    let cluster = json!({"certificate-authority": "ca.crt", "insecure-skip-tls-verify": true});
    let outcome = with_kubeconfig(&server.url, cluster, json!({})).run().ok();
    outcome.says(&["certificate-authority", "is not checked"]);
    reaches(&status(&server.url).env("KUBERNETES_TRUST_CERTIFICATES", "TRUE"));
}

#[test]
fn the_systems_roots_count_too() {
    let server = Server::showing(&["server.crt"]);
    let run = trusting(&server, "old-ca.crt").file("roots/ours.pem", fixture("ca.crt"));
    reaches(&run.clone().env("SSL_CERT_FILE", "roots/ours.pem"));
    reaches(&run.env("SSL_CERT_DIR", "absent:roots"));
}

#[test]
fn the_systems_roots_are_read_only_when_they_are_needed() {
    let server = Server::showing(&["server.crt"]);
    let run = as_user(&server.url, json!({})).env("SSL_CERT_FILE", "absent");
    run.run().ok().never_says("SSL_CERT_FILE");
    let run = run.file("ca.crt", fixture("old-ca.crt"));
    run.run().refused(&["SSL_CERT_FILE"]);
}

#[test]
fn the_version_of_tls_can_be_limited() {
    let server = Server::start(Some(tls(&["server.crt"], "server.key", &TLS12)));
    let limited = |versions| trusting(&server, "ca.crt").env("KUBERNETES_TLS_VERSIONS", versions);
    reaches(&limited("TLSv1.1,TLSv1.2"));
    fails(&limited("TLSv1.3"), &["no TLS"]);
    fails(&limited("SSLv3"), &["KUBERNETES_TLS_VERSIONS"]);
}
