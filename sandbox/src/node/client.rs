//! The node's connection to the API server.

use std::io;
use std::time::Duration;

use serde_json::Value;

pub const RETRY_PAUSE: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub struct Server {
    pub url: String,
    /// The certificate to trust, as PEM.
    pub authority: String,
    pub token: String,
}

pub struct Client {
    pub server: Server,
    http: reqwest::Client,
}

impl Client {
    pub fn new(server: &Server) -> io::Result<Self> {
        let _ = crate::tls::provider().install_default();
        let roots = reqwest::Certificate::from_pem_bundle(server.authority.as_bytes())
            .map_err(io::Error::other)?;
        let http = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only(roots)
            .build()
            .map_err(io::Error::other)?;
        Ok(Self {
            server: server.clone(),
            http,
        })
    }

    fn request(&self, method: &str, path: &str) -> reqwest::RequestBuilder {
        let url = format!("{}{path}", self.server.url);
        let request = self.http.request(method.parse().unwrap_or_default(), url);
        let content_type = if method == "PATCH" {
            "application/merge-patch+json"
        } else {
            "application/json"
        };
        request
            .bearer_auth(&self.server.token)
            .header("content-type", content_type)
    }

    /// Keeps trying until the server gives an answer. An error is its status code.
    pub async fn send(&self, method: &str, path: &str, body: &Value) -> Result<Value, u16> {
        let body = if body.is_null() {
            String::new()
        } else {
            body.to_string()
        };
        loop {
            let request = self.request(method, path).body(body.clone());
            if let Ok(response) = request.send().await {
                match (response.status().as_u16(), response.bytes().await) {
                    (200..300, Ok(bytes)) => {
                        return Ok(serde_json::from_slice(&bytes).unwrap_or_default());
                    }
                    (code @ (400 | 404 | 409 | 422), _) => return Err(code),
                    _ => {}
                }
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    /// Returns when the watch ends, for whatever reason.
    pub async fn watch(&self, path: &str, mut on_event: impl FnMut(Value)) {
        let Ok(mut response) = self.request("GET", path).send().await else {
            return;
        };
        let mut buffer = Vec::new();
        while let Ok(Some(chunk)) = response.chunk().await {
            buffer.extend(chunk);
            let Some(last_newline) = buffer.iter().rposition(|byte| *byte == b'\n') else {
                continue;
            };
            let lines = serde_json::Deserializer::from_slice(&buffer[..=last_newline]);
            for event in lines.into_iter().map_while(Result::ok) {
                on_event(event);
            }
            buffer.drain(..=last_newline);
        }
    }
}
