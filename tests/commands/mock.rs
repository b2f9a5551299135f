//! A scripted API server: it accepts everything, unless a test mounts a reply over it.

use firesteel_tests::{Run, block_on};
use serde_json::{Value, json};
use wiremock::matchers::{any, method, path_regex};
use wiremock::{Mock, MockBuilder, MockServer, Request, ResponseTemplate};

pub struct Api(pub MockServer);

pub fn status(code: u16, reason: &str, message: &str) -> ResponseTemplate {
    let status = json!({
        "kind": "Status",
        "status": "Failure",
        "code": code,
        "reason": reason,
        "message": message,
    });
    ResponseTemplate::new(code).set_body_json(status)
}

pub fn reply(body: Value) -> ResponseTemplate {
    ResponseTemplate::new(200).set_body_json(body)
}

/// An object as a server would store it.
pub fn stored(request: &Request) -> Value {
    let mut object: Value = request.body_json().unwrap_or_else(|_| json!({}));
    object["metadata"]["uid"] = json!(format!(
        "uid-of-{}",
        object["kind"].as_str().unwrap_or_default()
    ));
    object
}

pub fn on(verb: &str, path: &str) -> MockBuilder {
    Mock::given(method(verb)).and(path_regex(path))
}

impl Api {
    pub fn start() -> Self {
        let api = Self(block_on(MockServer::builder().start()));
        api.mount(
            Mock::given(any())
                .respond_with(|request: &Request| reply(stored(request)))
                .with_priority(9),
        );
        api
    }

    pub fn mount(&self, mock: Mock) {
        block_on(mock.mount(&self.0));
    }

    /// A job that waits for its end.
    pub fn waiting_job(&self) -> Run {
        let job = Run::job("submit").flags(&format!("--master k8s://{}", self.0.uri()));
        job.conf("spark.kubernetes.driver.pod.name", "driver")
    }

    pub fn job(&self) -> Run {
        self.waiting_job()
            .conf("spark.kubernetes.submission.waitAppCompletion", false)
    }

    pub fn requests(&self) -> Vec<Request> {
        block_on(self.0.received_requests()).unwrap()
    }

    /// Each request as its verb and plural.
    pub fn calls(&self) -> Vec<String> {
        let plural = |request: &Request| {
            let mut segments = request
                .url
                .path()
                .split('/')
                .skip_while(|segment| *segment != "namespaces");
            segments.nth(2).unwrap_or("discovery").to_owned()
        };
        self.requests()
            .iter()
            .map(|request| format!("{} {}", request.method, plural(request)))
            .collect()
    }

    /// The plurals that got requests with this verb, sorted.
    pub fn plurals(&self, verb: &str) -> Vec<String> {
        let calls = self.calls();
        let mut plurals: Vec<String> = calls
            .iter()
            .filter_map(|call| Some(call.strip_prefix(verb)?.trim().to_owned()))
            .collect();
        plurals.sort();
        plurals
    }
}
