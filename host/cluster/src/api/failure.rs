//! Why a request failed, and whether that is the API server's last word.

use std::time::Duration;

use firesteel_core::Error;
use firesteel_job::objects::text;
use http::header;
use serde_json::Value;

use super::collection::escape;
use crate::connection::{CREDENTIALS, NoReply};

/// The API server puts this header on every reply, even on those that it writes as plain text.
const AUDIT_ID: &str = "audit-id";
/// What a Kubernetes server says of a path that it does not serve.
const UNKNOWN_PATH: &str = "the server could not find the requested resource";

#[derive(Clone, Debug, Default)]
pub struct Failure {
    /// The code of the API server's own answer. A proxy's reply has none, so that its 404 page is
    /// never taken for a missing object.
    pub code: Option<u16>,
    pub reason: String,
    pub message: String,
    /// Whether some attempt may have taken effect all the same.
    pub is_uncertain: bool,
    /// The code of the reply, whoever sent it.
    pub(super) http_code: Option<u16>,
    pub(super) retry_after: Option<Duration>,
    /// A refusal from a server that may not have read its roles yet.
    pub(super) is_provisional: bool,
    fix: Option<String>,
}

impl From<NoReply> for Failure {
    fn from(no_reply: NoReply) -> Self {
        Self {
            fix: no_reply.fix,
            ..Self::unanswered(no_reply.message, no_reply.was_sent)
        }
    }
}

impl Failure {
    /// A request that the API server has not answered, as far as we can tell.
    pub fn unanswered(message: impl Into<String>, is_uncertain: bool) -> Self {
        Self {
            message: message.into(),
            is_uncertain,
            ..Self::default()
        }
    }

    /// A reply that reports success, and does not hold what was asked for.
    pub fn unexpected_body() -> Self {
        Self::unanswered(
            "the reply is not the JSON that an API server would send",
            true,
        )
    }

    /// The API server's own `Status` object.
    pub(super) fn from_status(code: u16, status: &Value) -> Self {
        Self {
            code: Some(code),
            http_code: Some(code),
            reason: text(&status["reason"]).to_owned(),
            message: text(&status["message"]).to_owned(),
            is_uncertain: code >= 500,
            ..Self::default()
        }
    }

    /// A reply that is no success, to a request for `path`.
    pub(super) fn from_reply(path: &str, head: &http::response::Parts, body: &[u8]) -> Self {
        let code = head.status.as_u16();
        let status: Value = serde_json::from_slice(body).unwrap_or_default();
        // The server writes only these two as plain text. Any other body was cut short or replaced.
        let is_plain_text = matches!(code, 404 | 429) && head.headers.contains_key(AUDIT_ID);
        let is_from_a_server = code >= 400 && (status["kind"] == "Status" || is_plain_text);
        let mut failure = if is_from_a_server && (code != 404 || is_about(path, &status)) {
            Self::from_status(code, &status)
        } else {
            // The body is left out, since a gateway's page may quote the request's credentials.
            let message = format!("a proxy or some other server replied {}", head.status);
            Self::unanswered(message, code >= 500)
        };
        if failure.message.is_empty() {
            failure.message = head.status.to_string();
        }
        failure.http_code = Some(code);
        failure.retry_after = retry_after(&head.headers);
        failure
    }

    /// Whether the API server itself answered with this code.
    pub fn is(&self, code: u16) -> bool {
        self.code == Some(code)
    }

    /// Whether the same request may succeed later. If not, this is the server's definite answer.
    pub fn is_transient(&self) -> bool {
        match self.code {
            // A 401 also comes when the server cannot reach whoever checks tokens for it.
            None | Some(401 | 408 | 429 | 500..) => true,
            Some(403) => self.is_provisional,
            // A creation gets this conflict when it loses a race to update a quota.
            Some(409) => self.reason == "Conflict" && self.message.contains("resourcequota"),
            Some(_) => false,
        }
    }

    /// Whether the caller lacks a permission, which is one of several causes of a 403.
    pub(super) fn is_unauthorised(&self) -> bool {
        self.is(403) && self.message.contains(" cannot ")
    }

    /// Whether a watch asked for a resource version that the server does not have.
    pub(super) fn is_expired(&self) -> bool {
        self.is(410) || self.message.contains("Too large resource version")
    }

    /// `action` completes "cannot …". The Kubeflow operator looks for `code=409` in the text.
    pub fn explain(&self, action: &str) -> Error {
        let mut error = Error::new(format!("cannot {action}: {}", self.message));
        if let Some(code) = self.code {
            error.message += &format!(" (code={code}, reason={})", self.reason);
        }
        error.fix = self.fix.clone().or_else(|| self.advice());
        error
    }

    fn advice(&self) -> Option<String> {
        let mentions = |word| self.message.contains(word);
        let advice = match (self.code, self.http_code) {
            (_, Some(401)) => {
                &format!("renew the credentials in the kubeconfig or in {CREDENTIALS}*")
            }
            (None, Some(_)) => {
                "check --master, and whatever stands between this machine and the API server"
            }
            (None, _) if mentions("signal") => return None,
            (None, _) if mentions("certificate") => {
                &format!("give the cluster's CA in the kubeconfig or in {CREDENTIALS}caCertFile")
            }
            (None, _) => {
                "check --master, and spark.kubernetes.submission.connectionTimeout and \
                 requestTimeout"
            }
            (Some(403), _) if mentions("quota") => {
                "ask for less, or wait until the namespace's ResourceQuota has room"
            }
            (Some(403), _) if mentions("networkpolicies") => {
                "grant that permission, or set spark.kubernetes.driver.pod.excludedFeatureSteps=\
                 org.apache.spark.deploy.k8s.features.NetworkPolicyFeatureStep"
            }
            (Some(403), _) => {
                "grant the permission or meet the policy that the message names; \
                 `firesteel check --server` lists what is missing"
            }
            (Some(404), _) => {
                "create what is missing, or check spark.kubernetes.namespace and --master"
            }
            (Some(409), _) => {
                "delete the existing object, or choose another name, as with \
                 spark.kubernetes.driver.pod.name"
            }
            (Some(400 | 422), _) => {
                "change the conf key or template field that the message names; \
                 `firesteel render --explain` shows where it comes from"
            }
            (Some(_), _) => "try again when the API server has recovered",
        };
        Some(advice.to_owned())
    }
}

/// Whether a 404 speaks of what was asked for. Gateways such as Rancher and Teleport write `Status`
/// objects too, about a cluster that they have lost.
fn is_about(path: &str, status: &Value) -> bool {
    let path = path.split('?').next().unwrap_or(path);
    if let Some((resource, name)) = missing_object(status) {
        // The resource may come with its group, as in `statefulsets.apps`.
        let plural = resource.split('.').next().unwrap_or(resource);
        return format!("{path}/").contains(&format!("/{plural}/{}/", escape(name)));
    }
    // Every cluster serves these groups, so whoever does not know the path is not the cluster.
    let is_built_in = path.starts_with("/api/") || path.starts_with("/apis/apps/");
    let is_unknown_path =
        status["kind"] != "Status" || text(&status["message"]).starts_with(UNKNOWN_PATH);
    !(is_built_in && is_unknown_path)
}

/// The resource and the name, from the details or from a message like `pods "x" not found`.
fn missing_object(status: &Value) -> Option<(&str, &str)> {
    let details = &status["details"];
    if let Some(object) = details["kind"].as_str().zip(details["name"].as_str()) {
        return Some(object);
    }
    let (resource, rest) = text(&status["message"]).split_once(" \"")?;
    let (name, _) = rest.split_once('"')?;
    Some((resource, name))
}

fn retry_after(headers: &http::HeaderMap) -> Option<Duration> {
    let seconds = headers.get(header::RETRY_AFTER)?.to_str().ok()?;
    seconds.trim().parse().ok().map(Duration::from_secs)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const POD: &str = "/api/v1/namespaces/etl/pods/driver";
    const POD_GROUPS: &str = "/apis/scheduling.volcano.sh/v1beta1/namespaces/etl/podgroups";

    fn reply(path: &str, code: u16, header: &str, body: &str) -> Failure {
        let response = http::Response::builder().status(code).header(header, "1");
        let (head, ()) = response.body(()).unwrap().into_parts();
        Failure::from_reply(path, &head, body.as_bytes())
    }

    fn not_found(resource: &str, name: &str) -> String {
        json!({"kind": "Status", "details": {"kind": resource, "name": name}}).to_string()
    }

    fn saying(message: &str) -> String {
        json!({"kind": "Status", "message": message}).to_string()
    }

    #[test]
    fn only_the_server_s_word_about_the_object_says_that_it_is_missing() {
        for (path, header, body, is_missing) in [
            (POD, "via", not_found("pods", "driver"), true),
            (POD, "via", not_found("namespaces", "etl"), true),
            (POD, "via", saying(r#"pods "driver" not found"#), true),
            (POD, "via", not_found("clusters", "etl"), false),
            (
                POD,
                "via",
                saying(r#"Kubernetes cluster "etl" not found"#),
                false,
            ),
            (POD, AUDIT_ID, saying(UNKNOWN_PATH), false),
            (POD, "via", "<html>Not Found</html>".to_owned(), false),
            (POD, "via", r#"{"message": "no route"}"#.to_owned(), false),
            (POD, AUDIT_ID, "404 page not found".to_owned(), false),
            (POD_GROUPS, "via", "404 page not found".to_owned(), false),
            (POD_GROUPS, AUDIT_ID, "404 page not found".to_owned(), true),
        ] {
            let failure = reply(path, 404, header, &body);
            assert_eq!(failure.is(404), is_missing, "{path} {header} {body}");
            assert_eq!(
                failure.is_transient(),
                !is_missing,
                "{path} {header} {body}"
            );
        }
    }

    #[test]
    fn a_page_may_pass_whatever_its_code_and_a_status_only_with_some() {
        for code in [
            302, 400, 401, 403, 408, 409, 410, 422, 429, 500, 501, 503, 520,
        ] {
            assert!(reply(POD, code, "via", "<html>").is_transient(), "{code}");
            assert!(
                code == 429
                    || reply(POD, code, AUDIT_ID, r#"{"kind": "Sta"#)
                        .code
                        .is_none()
            );
            let is_definite = matches!(code, 400 | 403 | 409 | 410 | 422);
            let status = reply(POD, code, "via", r#"{"kind": "Status"}"#);
            assert_eq!(status.is_transient(), !is_definite, "{code}");
        }
    }
}
