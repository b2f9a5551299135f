//! Sends one request to the API server, as the identity that was chosen for it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firesteel_core::Error;
use http::StatusCode;
use http_body_util::BodyExt;
use http_body_util::combinators::UnsyncBoxBody;

use super::credentials::renewal::Sessions;
use super::network::fault::{Fault, Kind};

pub type Body = UnsyncBoxBody<Bytes, io::Error>;

/// Why a request got no reply.
pub struct NoReply {
    pub message: String,
    /// What to do about it, if the cause is known well enough to say.
    pub fix: Option<String>,
    /// Whether the server may have received the request all the same.
    pub was_sent: bool,
}

/// It never repeats a request: that is its caller's decision.
#[derive(Clone)]
pub struct Transport {
    pub(super) sessions: Arc<Sessions>,
    /// How long a request may take.
    pub request_timeout: Option<Duration>,
    /// The namespace of the kubeconfig's context.
    pub namespace: Option<String>,
}

impl Transport {
    /// The request's URI is a path and a query.
    ///
    /// After a 401, the next call gets credentials afresh from wherever they came from.
    pub async fn send(
        &self,
        mut request: http::Request<Vec<u8>>,
    ) -> Result<http::Response<Body>, NoReply> {
        let session = self.sessions.current().await.map_err(not_renewed)?;
        session.sign(request.headers_mut());
        let reply = session.pool.send(request).await;
        let may_be_outdated = match &reply {
            Ok(response) => response.status() == StatusCode::UNAUTHORIZED,
            Err(fault) => match fault.kind {
                Kind::ClientCertificate => true,
                // The CA may have been replaced, but that is no reason to ask for a login.
                Kind::ServerCertificate => !session.has_plugin,
                _ => false,
            },
        };
        if may_be_outdated {
            session.mark_refused();
        }
        let response = reply.map_err(|fault| self.explain(fault))?;
        Ok(response.map(|body| body.map_err(io::Error::other).boxed_unsync()))
    }

    fn explain(&self, fault: Fault) -> NoReply {
        let client = self.sessions.client;
        let fix = match fault.kind {
            Kind::Proxy { origin } => Some(format!(
                "check the address and the login in {origin}, or add the server to NO_PROXY"
            )),
            Kind::ServerCertificate => Some(format!(
                "give the cluster's CA in the kubeconfig or in {}",
                client.key("caCertFile")
            )),
            Kind::ServerName => Some(
                "use an address that the certificate names, \
                 or set tls-server-name in the kubeconfig"
                    .to_owned(),
            ),
            Kind::ClientCertificate => Some(format!(
                "give a client certificate that the server accepts, in the kubeconfig or in {}",
                client.key("clientCertFile")
            )),
            Kind::Other => None,
        };
        NoReply {
            message: fault.message,
            fix,
            was_sent: fault.was_sent,
        }
    }
}

fn not_renewed(error: Error) -> NoReply {
    let origin = error.key.map(|key| format!("{key}: ")).unwrap_or_default();
    NoReply {
        message: format!(
            "the credentials were not renewed: {origin}{}",
            error.message
        ),
        fix: error.fix,
        was_sent: false,
    }
}
