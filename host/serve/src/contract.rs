//! The operator's requests, replies and error codes.

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

pub(crate) const PATH: &str = "/api/v1/spark-submit";
const LONGEST_ID: usize = 253;

/// The body of a request.
#[derive(Deserialize)]
pub(crate) struct Submission {
    pub submission_id: String,
    pub spark_submit_args: Vec<String>,
    pub driver_pod_template: Option<Value>,
    pub executor_pod_template: Option<Value>,
}

impl Submission {
    pub fn parse(body: &[u8]) -> Result<Self, Refusal> {
        let submission: Self = serde_json::from_slice(body).map_err(|error| {
            Code::BadRequest.because(format!(
                "the body must be a JSON object with submission_id and spark_submit_args; \
                 see line {}, column {}",
                error.line(),
                error.column()
            ))
        })?;
        let id = &submission.submission_id;
        let is_visible_ascii = id.bytes().all(|byte| byte.is_ascii_graphic());
        if !(1..=LONGEST_ID).contains(&id.len()) || !is_visible_ascii {
            let rule = format!("submission_id must be 1 to {LONGEST_ID} visible ASCII characters");
            return Err(Code::BadRequest.because(rule));
        }
        Ok(submission)
    }
}

/// The body of the reply when the driver pod exists.
#[derive(Serialize)]
pub(crate) struct Accepted {
    pub submission_id: String,
    pub app_name: String,
    /// The job's warnings.
    pub message: String,
    pub submitted_at: String,
    pub spark_app_id: String,
    pub driver_pod_name: String,
    pub driver_pod_uid: String,
    pub namespace: String,
    pub duplicate_submission: bool,
}

impl IntoResponse for Accepted {
    fn into_response(self) -> Response {
        let status = if self.duplicate_submission {
            StatusCode::OK
        } else {
            StatusCode::CREATED
        };
        (status, Json(self)).into_response()
    }
}

/// Why a submission is refused. The operator tries again only after `Internal` and `Overloaded`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Code {
    BadRequest,
    InvalidArguments,
    MethodNotAllowed,
    DriverExists,
    UnsupportedMediaType,
    InvalidTemplate,
    Internal,
    Overloaded,
}

impl Code {
    fn status_and_name(self) -> (StatusCode, &'static str) {
        match self {
            Self::BadRequest => (StatusCode::BAD_REQUEST, "BAD_REQUEST"),
            Self::InvalidArguments => (StatusCode::BAD_REQUEST, "INVALID_SPARK_SUBMIT_ARGS"),
            Self::MethodNotAllowed => (StatusCode::METHOD_NOT_ALLOWED, "METHOD_NOT_ALLOWED"),
            Self::DriverExists => (StatusCode::CONFLICT, "DRIVER_POD_ALREADY_EXISTS"),
            Self::UnsupportedMediaType => {
                (StatusCode::UNSUPPORTED_MEDIA_TYPE, "UNSUPPORTED_MEDIA_TYPE")
            }
            Self::InvalidTemplate => (StatusCode::UNPROCESSABLE_ENTITY, "INVALID_POD_TEMPLATE"),
            Self::Internal => (StatusCode::INTERNAL_SERVER_ERROR, "INTERNAL_SERVER_ERROR"),
            Self::Overloaded => (StatusCode::SERVICE_UNAVAILABLE, "SUBMITTER_OVERLOADED"),
        }
    }

    pub fn name(self) -> &'static str {
        let (_, name) = self.status_and_name();
        name
    }

    pub fn because(self, message: impl Into<String>) -> Refusal {
        Refusal {
            code: self,
            message: message.into(),
        }
    }
}

/// The reply when no driver pod was created.
pub(crate) struct Refusal {
    pub code: Code,
    pub message: String,
}

impl Refusal {
    pub fn into_response(self, submission_id: &str) -> Response {
        let (status, name) = self.code.status_and_name();
        let body = json!({
            "submission_id": submission_id,
            "status": status.as_u16(),
            "error_code": name,
            "message": self.message,
            "timestamp": jiff::Timestamp::now().to_string(),
        });
        let headers = match self.code {
            Code::MethodNotAllowed => Some([(header::ALLOW, "POST")]),
            Code::Overloaded => Some([(header::RETRY_AFTER, "1")]),
            _ => None,
        };
        (status, headers, Json(body)).into_response()
    }
}
