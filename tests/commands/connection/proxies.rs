//! Which proxy is used, and how. Only the tests' proxy knows where `api.test` is.

use firesteel_tests::Run;
use firesteel_tests::tools::free_port;
use serde_json::json;

use super::proxy::{Manner, Proxy};
use super::server::Server;
use super::{as_user, fails, reaches, status, with_kubeconfig};

const CONNECT: &str = "CONNECT api.test:443";
/// `me:p@ss`.
const LOGIN: &str = "Basic bWU6cEBzcw==";

fn server() -> Server {
    Server::showing(&["server.crt"])
}

fn by_name() -> Run {
    as_user("https://api.test", json!({}))
}

#[test]
fn every_variable_and_spelling_leads_to_the_proxy() {
    let server = server();
    let proxy = Proxy::to(&server, Manner::Open);
    let with_login = format!("{CONNECT} {LOGIN}");
    for (variable, start, asked) in [
        ("HTTPS_PROXY", "http://", CONNECT),
        ("https_proxy", "", CONNECT),
        ("HTTPS_PROXY", " HTTP://me:p%40ss@", &with_login),
        ("HTTPS_PROXY", "me:p@ss@", &with_login),
        ("HTTPS_PROXY", "https://", CONNECT),
        ("HTTPS_PROXY", "socks4://", "SOCKS4 api.test"),
        ("HTTPS_PROXY", "socks5://", "SOCKS5 api.test:443"),
        (
            "HTTPS_PROXY",
            "socks5h://me:pw@",
            "SOCKS5 api.test:443 me:pw",
        ),
    ] {
        reaches(&by_name().env(variable, format!("{start}{}/", proxy.address)));
        assert_eq!(proxy.take_asked(), [asked], "{variable}={start}");
        assert_eq!(server.last().header("proxy-authorization"), "");
    }
    let run = by_name().env("HTTPS_PROXY", &proxy.address);
    reaches(
        &run.env("PROXY_USERNAME", "me")
            .env("PROXY_PASSWORD", "p@ss"),
    );
    assert_eq!(proxy.take_asked(), [with_login]);
}

#[test]
fn the_kubeconfigs_proxy_wins_and_may_speak_tls() {
    let server = server();
    let proxy = Proxy::to(&server, Manner::OverTls);
    let url = format!("https://me:p%40ss@{}", proxy.address);
    let cluster = json!({"certificate-authority": "ca.crt", "proxy-url": url});
    let run = with_kubeconfig("https://api.test", cluster, json!({}));
    reaches(&run.env("HTTPS_PROXY", format!("127.0.0.1:{}", free_port())));
    assert_eq!(proxy.take_asked(), [format!("{CONNECT} {LOGIN}")]);

    let distrusting = with_kubeconfig("https://api.test", json!({"proxy-url": url}), json!({}));
    fails(&distrusting, &["the proxy", "UnknownIssuer"]);
}

#[test]
fn a_login_meant_for_tls_is_never_sent_in_the_clear() {
    let proxy = Proxy::to(&server(), Manner::Open);
    let run = by_name().env("HTTPS_PROXY", format!("https://me:pw@{}", proxy.address));
    fails(&run, &["should begin with http://"]);
    assert!(proxy.take_asked().is_empty());
}

#[test]
fn plain_requests_are_forwarded() {
    let proxy = Proxy::to(&Server::plain(), Manner::Open);
    for variable in ["HTTP_PROXY", "http_proxy"] {
        let run = status("http://api.test:8001/prefix");
        reaches(&run.env(variable, format!("me:p@ss@{}", proxy.address)));
        let asked = format!("GET http://api.test:8001/prefix/version {LOGIN}");
        assert_eq!(proxy.take_asked(), [asked]);
    }
}

#[test]
fn a_refusal_names_the_proxy_and_not_its_password() {
    let proxy = Proxy::to(&server(), Manner::Refusing(407));
    let absent = format!("127.0.0.1:{}", free_port());
    for (url, variable, address, cause) in [
        ("https://api.test", "HTTPS_PROXY", &proxy.address, "407"),
        ("http://api.test", "HTTP_PROXY", &proxy.address, "407"),
        ("https://api.test", "https_proxy", &absent, "refused"),
    ] {
        let run = status(url).env(variable, format!("http://me:hunter2@{address}"));
        let complaint = fails(&run, &["(not sent)", variable, address, cause]);
        assert!(!complaint.contains("hunter2"));
    }
    for value in ["ftp://me:hunter2@host", "http://me:hunter2/x@host"] {
        let complaint = fails(&by_name().env("HTTPS_PROXY", value), &["HTTPS_PROXY"]);
        assert!(!complaint.contains("hunter2"));
    }
}

#[test]
fn no_proxy_keeps_a_server_from_the_proxy() {
    let server = server();
    let proxy = Proxy::to(&server, Manner::Open);
    let run = as_user(&server.url, json!({})).env("HTTPS_PROXY", &proxy.address);
    for (variable, list) in [
        ("NO_PROXY", ",127.0.0.1,"),
        ("no_proxy", "a, 127.0.0.0/8"),
        ("NO_PROXY", "*"),
    ] {
        reaches(&run.clone().env(variable, list));
    }
    assert!(proxy.take_asked().is_empty());
}

#[test]
fn loopback_goes_through_a_proxy_that_works_and_around_one_that_does_not() {
    let server = server();
    let open = Proxy::to(&server, Manner::Open);
    let elsewhere = format!("[::1]:{}", server.port);
    for variable in ["HTTPS_PROXY", "ALL_PROXY", "all_proxy"] {
        let run = as_user(&format!("https://{elsewhere}"), json!({}));
        reaches(&run.env(variable, &open.address));
        assert_eq!(open.take_asked(), [format!("CONNECT {elsewhere}")]);
    }

    let refusing = Proxy::to(&server, Manner::Refusing(403));
    for (server, variable) in [(server, "HTTPS_PROXY"), (Server::plain(), "HTTP_PROXY")] {
        let run = as_user(&server.url, json!({})).env(variable, &refusing.address);
        let outcome = run.run().ok();
        outcome.says(&[&refusing.address, "connecting directly"]);
    }
}

#[test]
fn spark_env_chooses_the_proxy() {
    let proxy = Proxy::to(&server(), Manner::Open);
    let script = format!("HTTPS_PROXY={}", proxy.address);
    let run = by_name().file("conf/spark-env.sh", script);
    let run = run.env("HTTPS_PROXY", format!("127.0.0.1:{}", free_port()));
    run.env("SPARK_CONF_DIR", "conf").run().ok();
    assert_eq!(proxy.take_asked(), [CONNECT]);
}
