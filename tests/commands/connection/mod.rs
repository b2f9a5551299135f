//! Reaching an API server: through the binary, and through the transport alone, which never
//! retries.

mod certificates;
mod identity;
mod kubeconfig;
mod plugins;
mod proxies;
mod proxy;
mod renewal;
mod server;
mod sockets;

use firesteel_cluster::connection::{self, Client, Transport};
use firesteel_core::{Conf, Error};
use firesteel_job::Environment;
use firesteel_tests::certificates::fixture;
use firesteel_tests::{Run, block_on};
use http_body_util::BodyExt;
use serde_json::{Value, json};

const KEYS: &str = "spark.kubernetes.authenticate.submission";

fn kubeconfig(cluster: Value, user: Value) -> String {
    let document = json!({
        "current-context": "main",
        "contexts": [{"name": "main", "context": {"cluster": "c", "user": "u"}}],
        "clusters": [{"name": "c", "cluster": cluster}],
        "users": [{"name": "u", "user": user}],
    });
    document.to_string()
}

/// A command that makes one request, and has the fixtures' CA as `ca.crt`.
fn status(url: &str) -> Run {
    Run::new("submit --status default:x")
        .flags(&format!("--master k8s://{url}"))
        .conf("spark.kubernetes.submission.requestTimeout", 0)
        .conf("spark.kubernetes.submission.connectionTimeout", 0)
        .file("ca.crt", fixture("ca.crt"))
}

fn with_kubeconfig(url: &str, cluster: Value, user: Value) -> Run {
    status(url)
        .file("config", kubeconfig(cluster, user))
        .env("KUBECONFIG", "config")
}

fn as_user(url: &str, user: Value) -> Run {
    with_kubeconfig(url, json!({"certificate-authority": "ca.crt"}), user)
}

/// The transport that this command would have.
fn open(run: &Run) -> Result<Transport, String> {
    let command = run.to_command();
    let mut environment = Environment::default();
    environment.working_dir = run.path("");
    for (name, value) in command.get_envs() {
        let value = value.unwrap().display().to_string();
        environment
            .variables
            .insert(name.display().to_string(), value);
    }
    let words: Vec<&str> = command.get_args().flat_map(|word| word.to_str()).collect();
    let conf: Conf = words
        .iter()
        .filter_map(|word| word.split_once('='))
        .collect();
    let url = words.iter().find_map(|word| word.strip_prefix("k8s://"));
    let opening = connection::open(url.unwrap(), Client::SUBMISSION, &conf, &environment, None);
    block_on(opening).map_err(
        |Error {
             key, message, fix, ..
         }| format!("{key:?} {message} {fix:?}"),
    )
}

/// The reply's status, or everything about why there is none.
async fn request(transport: &Transport) -> Result<u16, String> {
    let request = http::Request::get("/version").body(Vec::new()).unwrap();
    let response = transport.send(request).await.map_err(|no_reply| {
        let fate = if no_reply.was_sent {
            "sent"
        } else {
            "not sent"
        };
        format!("({fate}) {} {:?}", no_reply.message, no_reply.fix)
    })?;
    let status = response.status().as_u16();
    response.into_body().collect().await.unwrap();
    Ok(status)
}

fn get(transport: &Transport) -> Result<u16, String> {
    block_on(request(transport))
}

#[track_caller]
fn reaches(run: &Run) {
    assert_eq!(open(run).and_then(|transport| get(&transport)), Ok(200));
}

#[track_caller]
fn says<T>(outcome: Result<T, String>, texts: &[&str]) -> String {
    let complaint = outcome.err().expect("it should have failed");
    for text in texts {
        assert!(complaint.contains(text), "{text:?} is not in: {complaint}");
    }
    complaint
}

#[track_caller]
fn fails(run: &Run, texts: &[&str]) -> String {
    says(open(run).and_then(|transport| get(&transport)), texts)
}
