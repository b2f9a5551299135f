//! What to connect with, wherever each part came from. Nothing here is `Debug`, as it holds
//! secrets.

pub mod address;
pub mod client;
pub mod kubeconfig;
pub mod material;
pub mod service_account;
pub mod sources;
mod variables;

use std::path::PathBuf;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::HeaderValue;
use serde_json::Value;

use self::material::Material;

#[derive(Default)]
pub struct Settings {
    pub cluster: Cluster,
    pub user: User,
    pub namespace: Option<String>,
    /// The kubeconfig's context, if one was used.
    pub context: Option<String>,
    pub user_agent: Option<String>,
    pub warnings: Vec<String>,
}

#[derive(Default)]
pub struct Cluster {
    pub server: Option<String>,
    pub authorities: Vec<Material>,
    pub trusts_any_server: bool,
    pub trusts_any_name: bool,
    /// The name that the server's certificate bears, if that is not its address.
    pub server_name: Option<String>,
    pub proxy_url: Option<String>,
    /// Empty for all that are supported.
    pub tls_versions: Vec<&'static rustls::SupportedProtocolVersion>,
    /// What the kubeconfig holds about this cluster for a credential plugin.
    pub plugin_config: Option<Value>,
}

#[derive(Default)]
pub struct User {
    pub certificate: Option<Material>,
    pub key: Option<Material>,
    pub login: Option<Login>,
    pub token: Option<String>,
    pub token_file: Option<Material>,
    pub plugin: Option<Plugin>,
    pub provider: Option<Provider>,
    pub impersonation: Impersonation,
}

impl User {
    /// Without any source of an `Authorization` header.
    pub fn without_authorization(&self) -> Self {
        Self {
            certificate: self.certificate.clone(),
            key: self.key.clone(),
            impersonation: self.impersonation.clone(),
            ..Self::default()
        }
    }
}

/// A kubeconfig's `exec`.
#[derive(Default)]
pub struct Plugin {
    /// A path, or a name to look for in `PATH`.
    pub command: PathBuf,
    pub arguments: Vec<String>,
    pub variables: Vec<(String, String)>,
    pub api_version: Option<String>,
    pub install_hint: Option<String>,
    /// Whether it gets the terminal, if there is one.
    pub may_ask: bool,
    pub wants_cluster: bool,
    /// For the command of a `gcp` provider, which prints JSON of its own: where the token is.
    pub token_pointer: Option<String>,
}

/// A kubeconfig's `auth-provider` for OIDC.
pub struct Provider {
    pub issuer: Option<String>,
    pub authority: Option<Material>,
    pub client: Login,
    pub id_token: Option<String>,
    pub refresh_token: Option<String>,
    /// The file and the entry that hold all this.
    pub kubeconfig: PathBuf,
    pub user: String,
}

#[derive(Clone, Default)]
pub struct Impersonation {
    pub user: Option<String>,
    pub uid: Option<String>,
    pub groups: Vec<String>,
    pub extra: Vec<(String, String)>,
}

#[derive(Clone)]
pub struct Login {
    pub name: String,
    pub password: String,
}

impl Login {
    /// The value of a header for basic authentication.
    pub fn basic(&self) -> Option<HeaderValue> {
        let pair = format!("{}:{}", self.name, self.password);
        secret_header(&format!("Basic {}", BASE64_STANDARD.encode(pair)))
    }
}

pub fn secret_header(value: &str) -> Option<HeaderValue> {
    let mut header = HeaderValue::try_from(value).ok()?;
    header.set_sensitive(true);
    Some(header)
}
