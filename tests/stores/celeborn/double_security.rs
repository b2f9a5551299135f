//! Authentication and TLS in the native Celeborn client, on the protocol double.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use firesteel_core::shuffle::ShuffleDataIo;
use firesteel_core::{Error, Result};
use firesteel_tests::artifacts::root;
use firesteel_tests::celeborn::frames::{REQUEST, RESPONSE, frame};
use firesteel_tests::celeborn::{Double, IMPATIENT, Role};
use firesteel_tests::certificates::fixture;
use firesteel_tests::{Run, store, text};
use serde_json::Value;

use super::application::Application;

const AUTH: &str = "spark.celeborn.auth.enabled=true";
const TLS: &str = "spark.celeborn.ssl.enabled=true";
const TRUST_STORE: &str = "spark.celeborn.ssl.trustStore";
const PASSWORD: &str = "spark.celeborn.ssl.trustStorePassword";
/// Masters that refuse for no lasting reason are asked only a few times.
const HASTY: &str = "spark.celeborn.masterClient.maxRetries=3";

fn showing(chain: &[&str]) -> Double {
    let double = Double::start();
    double.state().guard.show(chain);
    double
}

fn demanding_login() -> Double {
    let double = Double::start();
    double.state().guard.demands_login = true;
    double
}

/// The conf for a file of `tests/certificates`, or for any other by its absolute path.
fn trusting(file: &str, password: Option<&str>) -> String {
    let path = root().join("tests/certificates").join(file);
    let password = password.map(|password| format!("{PASSWORD}={password}"));
    let password = password.unwrap_or_default();
    format!("{TLS} {TRUST_STORE}={} {password}", path.display())
}

fn open(double: &Double, conf: &str) -> Result<Box<dyn ShuffleDataIo>> {
    let conf = format!("{} {IMPATIENT} {HASTY} {conf}", double.conf());
    store::open("celeborn", &store::job("app", &conf))
}

fn write_and_read(store: &dyn ShuffleDataIo, shuffle_id: u32) -> Result<()> {
    // Unlike `trial`, this lets an error of the registration through.
    store.register(&Default::default())?;
    let mut trial = store::trial(store, 1, 2, 2);
    trial.shuffle.id = shuffle_id;
    trial.verify_all(store, &trial.write(store, &[0])?)
}

fn shuffle(double: &Double, conf: &str) -> Result<()> {
    write_and_read(&*open(double, conf)?, 0)
}

#[track_caller]
fn assert_says(outcome: Result<()>, words: &str) -> Error {
    let error = outcome.unwrap_err();
    assert!(error.to_string().contains(words), "{error}");
    error
}

#[test]
fn a_shuffle_passes_a_cluster_that_demands_both_and_no_secret_is_logged() {
    let double = showing(&["server-v1.crt"]);
    double.state().guard.demands_login = true;
    let outcome = Run::new("shuffle check celeborn --tasks 2 --size 8m")
        .confs(&double.conf())
        .confs(AUTH)
        .confs(&trusting("stores/keytool.jks", Some("changeit")))
        .run()
        .ok();
    let guard = &double.state().guard;
    assert!(guard.secrets.len() == 1 && guard.logins > 4);
    let output = format!("{}{}", outcome.stdout, outcome.stderr);
    assert!(output.contains("came back identical"));
    for secret in guard
        .secrets
        .values()
        .map(String::as_str)
        .chain(["changeit"])
    {
        assert!(!output.contains(secret));
    }
}

#[test]
fn trust_stores_are_read_as_keytool_and_openssl_write_them() {
    let double = showing(&["server.crt"]);
    for (file, password) in [
        ("stores/keytool.jks", None),
        ("stores/keytool.p12", Some("changeit")),
        ("stores/keytool-legacy.p12", Some("changeit")),
        ("stores/keytool-open.p12", None),
        ("stores/keytool-open.p12", Some("changeit")),
        ("stores/openssl.p12", Some("changeit")),
        ("stores/openssl-open.p12", None),
        ("stores/ca.der", None),
        ("ca.crt", None),
    ] {
        assert_eq!(
            shuffle(&double, &trusting(file, password)),
            Ok(()),
            "{file}"
        );
    }
}

#[test]
fn pem_is_read_however_it_was_saved() {
    let double = showing(&["server.crt"]);
    let bundle = format!("0 comments\n{}{}", fixture("old-ca.crt"), fixture("ca.crt"));
    let wide = bundle.encode_utf16().flat_map(u16::to_le_bytes);
    let file = tempfile::NamedTempFile::new().unwrap();
    for content in [
        format!("\u{FEFF}{}", bundle.replace('\n', " \r\n  ")).into_bytes(),
        bundle.replace('\n', "\r").into_bytes(),
        [0xFF, 0xFE].into_iter().chain(wide).collect(),
    ] {
        std::fs::write(&file, content).unwrap();
        shuffle(&double, &trusting(file.path().to_str().unwrap(), None)).unwrap();
    }
}

#[test]
fn a_key_store_vouches_for_its_own_certificate_and_not_for_the_rest_of_its_chain() {
    for file in ["stores/server.jks", "stores/server.p12"] {
        let conf = trusting(file, Some("changeit"));
        shuffle(&showing(&["server-self-signed-expired.crt"]), &conf).unwrap();
        assert_says(shuffle(&showing(&["server.crt"]), &conf), TRUST_STORE);
    }
}

#[test]
fn a_server_needs_a_valid_certificate_from_a_trusted_issuer_but_no_name() {
    let conf = trusting("ca.crt", None);
    for chain in [
        &["server-by-name.crt"][..],
        &["server-of-intermediate.crt", "intermediate.crt"],
    ] {
        shuffle(&showing(chain), &conf).unwrap();
    }
    for (certificate, words) in [
        ("server-of-old-ca.crt", TRUST_STORE),
        ("server-v1-of-impostor.crt", TRUST_STORE),
        ("server-self-signed.crt", TRUST_STORE),
        ("server-v1-expired.crt", "Expired"),
    ] {
        assert_says(shuffle(&showing(&[certificate]), &conf), words);
    }
    // It has a trusted certificate, but another key.
    assert_says(shuffle(&showing(&["sec1.crt"]), &conf), "BadSignature");
}

#[test]
fn without_a_trust_store_any_server_will_do_and_preflight_says_so() {
    shuffle(&showing(&["server-self-signed.crt"]), TLS).unwrap();
    Run::job("check --spark-version 4.3.0")
        .confs("spark.shuffle.sort.io.plugin.class=celeborn spark.celeborn.master.endpoints=m")
        .confs(TLS)
        .run()
        .ok()
        .says(&["any server is taken for Celeborn's", TRUST_STORE]);
}

#[test]
fn a_bad_trust_store_is_named_and_its_password_is_not() {
    let double = showing(&["server.crt"]);
    let directory = tempfile::tempdir().unwrap();
    let halve = |name: &str| {
        let whole = std::fs::read(root().join("tests/certificates/stores").join(name)).unwrap();
        let half = directory.path().join(name);
        std::fs::write(&half, &whole[..whole.len() / 2]).unwrap();
        half.display().to_string()
    };
    let wrong = Some("hunter2");
    for (file, password, key, words) in [
        ("absent.jks", None, TRUST_STORE, "cannot be read"),
        ("server.key", None, TRUST_STORE, "holds no certificate"),
        (&halve("keytool.jks"), wrong, TRUST_STORE, "is damaged"),
        (&halve("keytool.p12"), wrong, TRUST_STORE, "is damaged"),
        ("stores/keytool.jks", wrong, PASSWORD, "is not the password"),
        ("stores/openssl.p12", wrong, PASSWORD, "is not the password"),
        ("stores/openssl.p12", None, PASSWORD, "needs a password"),
    ] {
        let error = assert_says(shuffle(&double, &trusting(file, password)), words);
        assert_eq!(error.key.as_deref(), Some(key));
        assert!(!error.to_string().contains("hunter2"));
    }
}

#[test]
fn a_trust_store_is_read_again_only_if_asked() {
    for reloads in [true, false] {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, fixture("old-ca.crt")).unwrap();
        let conf = format!(
            "{} spark.celeborn.ssl.trustStoreReloadingEnabled={reloads}",
            trusting(file.path().to_str().unwrap(), None)
        );
        let double = showing(&["server.crt"]);
        let store = open(&double, &conf).unwrap();
        assert_says(write_and_read(&*store, 0), TRUST_STORE);
        std::fs::write(&file, fixture("ca.crt")).unwrap();
        assert_eq!(write_and_read(&*store, 1).is_ok(), reloads);
    }
}

#[test]
fn the_protocol_and_the_ciphers_are_those_that_are_asked_for() {
    let double = showing(&["server.crt"]);
    let with = |setting: &str| shuffle(&double, &format!("{TLS} spark.celeborn.ssl.{setting}"));
    with("protocol=TLSv1.2").unwrap();
    with("enabledAlgorithms=OTHER,TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384").unwrap();
    for (setting, words) in [
        ("data.protocol=TLSv1.3", "shares no version"),
        ("protocol=TLSv1.1", "use TLSv1.2 or TLSv1.3"),
        ("enabledAlgorithms=TLS_AES_128_GCM_SHA256", "shares no"),
        ("enabledAlgorithms=OTHER", "add one of TLS_AES_"),
    ] {
        assert_says(with(setting), words);
    }
}

#[test]
fn a_client_that_lacks_what_is_demanded_is_told_which_keys_to_look_at() {
    let keys = "spark.celeborn.auth.enabled and spark.celeborn.ssl.enabled";
    assert_says(shuffle(&demanding_login(), ""), keys);
    assert_says(shuffle(&showing(&["server.crt"]), ""), keys);
}

#[test]
fn registration_outlasts_a_lost_reply_and_a_master_that_forgets() {
    let double = demanding_login();
    double.state().guard.unanswered_registrations = 1;
    let store = open(&double, AUTH).unwrap();
    write_and_read(&*store, 0).unwrap();
    let forgotten = std::mem::take(&mut double.state().guard.secrets);
    // Its restart ends the connection too.
    double.state().faults.masters_down = true;
    assert_says(write_and_read(&*store, 1), "no master answers");
    double.state().faults.masters_down = false;
    write_and_read(&*store, 2).unwrap();
    assert_eq!(double.state().guard.secrets, forgotten);
}

#[test]
fn each_side_of_a_login_must_know_the_secret() {
    let double = demanding_login();
    let driver = open(&double, AUTH).unwrap();
    let trial = store::trial(&*driver, 1, 1, 1);
    trial.write(&*driver, &[0]).unwrap();
    let write_elsewhere = || trial.write(&*open(&double, AUTH)?, &[0]).map(drop);
    for secret in double.state().guard.secrets.values_mut() {
        secret.push('x');
    }
    assert_says(write_elsewhere(), "has another secret");
    double.state().guard.impostors = vec![Role::Worker(0), Role::Worker(1)];
    assert_says(write_elsewhere(), "does not know the application's secret");
}

#[test]
fn pushes_leave_a_worker_that_cannot_prove_itself() {
    let double = demanding_login();
    let application = Application::start(&format!("{} {AUTH}", double.conf()), 1);
    // The coordinator has logged in by now, so only the executor is affected.
    let map = application.begin(0).unwrap();
    double.state().guard.impostors = vec![Role::Worker(0)];
    application.finish(map);
    application.verify();
}

#[test]
fn one_master_that_cannot_prove_itself_does_not_end_the_wait_for_an_election() {
    let double = demanding_login();
    let conf = format!("{} {AUTH}", double.conf());
    let store = store::open("celeborn", &store::job("app", &conf)).unwrap();
    write_and_read(&*store, 0).unwrap();
    double.state().guard.impostors = vec![Role::Follower];
    double.state().faults.election_replies = 3;
    write_and_read(&*store, 1).unwrap();
}

#[test]
fn one_worker_that_cannot_prove_itself_does_not_end_the_wait_for_another() {
    let double = demanding_login();
    double.state().guard.impostors = vec![Role::Worker(1)];
    double.kill_worker();
    let application = Application::start(&format!("{} {AUTH}", double.conf()), 1);
    std::thread::scope(|scope| {
        scope.spawn(|| application.run([0]));
        std::thread::sleep(Duration::from_millis(500));
        double.restart_worker();
    });
    application.verify();
}

#[test]
fn spark_s_encryption_puts_the_coordinator_behind_a_certificate_of_its_own() {
    const CRYPTO: &str = "spark.network.crypto.enabled=true";
    let double = Double::start();
    let ticket_of = |driver: &dyn ShuffleDataIo| -> Value {
        serde_json::from_str(&store::trial(driver, 1, 1, 1).shuffle.ticket).unwrap()
    };
    let takes_a_plain_token = |driver: &dyn ShuffleDataIo| {
        let ticket = ticket_of(driver);
        let token = text(&ticket["token"]).as_bytes();
        let mut stream = TcpStream::connect(text(&ticket["addresses"][0])).unwrap();
        stream.write_all(&frame(REQUEST, &[0; 12], token)).unwrap();
        let mut start = [0; 5];
        stream.read_exact(&mut start).is_ok() && start[..] == [0, 0, 0, 12, RESPONSE]
    };
    assert!(takes_a_plain_token(&*open(&double, "").unwrap()));
    let driver = open(&double, CRYPTO).unwrap();
    assert!(!takes_a_plain_token(&*driver));
    write_and_read(&*driver, 0).unwrap();

    let mut ticket = ticket_of(&*driver);
    let mut another = ticket_of(&*open(&double, CRYPTO).unwrap());
    ticket["secrets"] = another["secrets"].take();
    let mut trial = store::trial(&*driver, 1, 1, 1);
    trial.shuffle.ticket = ticket.to_string();
    assert_says(trial.write(&*driver, &[0]).map(drop), "certificate");
}

#[test]
fn a_file_that_was_sorted_is_read_whole_after_a_restart_under_tls_too() {
    let double = showing(&["server-v1.crt"]);
    let application = Application::start(&format!("{} {TLS}", double.conf()), 2);
    application.run(0..2);
    application.verify_maps(1..2);
    double.state().workers[0].start();
    application.verify();
}
