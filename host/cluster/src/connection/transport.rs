//! Sends one request to the API server, as the identity that was chosen for it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firesteel_job::problem::find_cause;
use http::header;
use http_body_util::BodyExt;
use http_body_util::combinators::UnsyncBoxBody;

use super::describe;
use super::token_file::TokenFile;

pub type Body = UnsyncBoxBody<Bytes, io::Error>;

/// Why a request got no reply.
pub struct NoReply {
    pub message: String,
    /// What to do about it, if the cause is known well enough to say.
    pub fix: Option<String>,
    /// Whether the server may have received the request all the same.
    pub was_sent: bool,
}

/// It never repeats a request: that is [`crate::Api`]'s decision.
#[derive(Clone)]
pub struct Transport {
    pub(super) client: kube::Client,
    pub(super) token_file: Option<Arc<TokenFile>>,
    /// How long a request may take.
    pub request_timeout: Option<Duration>,
    /// The namespace of the kubeconfig's context.
    pub namespace: Option<String>,
}

impl Transport {
    /// The request's URI is a path and a query.
    pub async fn send(
        &self,
        request: http::Request<Vec<u8>>,
    ) -> Result<http::Response<Body>, NoReply> {
        let mut request = request.map(kube::client::Body::from);
        if let Some(file) = &self.token_file {
            request
                .headers_mut()
                .insert(header::AUTHORIZATION, file.header());
        }
        match self.client.send(request).await {
            Ok(response) => Ok(response.map(|body| body.map_err(io::Error::other).boxed_unsync())),
            Err(error) => Err(NoReply {
                message: describe(&error),
                fix: None,
                was_sent: !never_connected(&error),
            }),
        }
    }
}

fn never_connected(error: &kube::Error) -> bool {
    find_cause(error).is_some_and(hyper_util::client::legacy::Error::is_connect)
}
