//! Runs a kubeconfig's `exec` command, which prints credentials.

use std::io::{self, IsTerminal};
use std::process::Stdio;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use firesteel_core::{Error, Result};
use firesteel_job::Environment;
use firesteel_job::formats::{text, yaml};
use jiff::Timestamp;
use serde_json::{Value, json};
use tokio::io::AsyncReadExt;
use tokio::process::Command;

use crate::connection::settings::material::Material;
use crate::connection::settings::{Cluster, Plugin};

const DEFAULT_API_VERSION: &str = "client.authentication.k8s.io/v1beta1";
/// Long enough for a person to log in.
const LOGIN_LIMIT: Duration = Duration::from_secs(300);
/// Without a terminal nobody can answer a prompt, so the run is cut short and tried again.
const UNATTENDED_LIMIT: Duration = Duration::from_secs(45);

/// It holds a token, a certificate with its key, or both.
pub struct Issued {
    pub token: Option<String>,
    pub certificate_and_key: Option<(Material, Material)>,
    pub expiry: Option<Timestamp>,
}

impl Plugin {
    /// Its standard error is the user's to see, as it may say where to log in. Its output never is.
    pub async fn run(
        &self,
        cluster: &Cluster,
        url: &str,
        environment: &Environment,
        is_first_run: bool,
    ) -> Result<Issued> {
        let is_interactive = self.may_ask && io::stdin().is_terminal();
        let request = self.request(cluster, url, is_interactive)?;
        let mut command = self.command(environment);
        command.env("KUBERNETES_EXEC_INFO", request.to_string());
        if !is_interactive {
            command.stdin(Stdio::null());
        }
        let limit = if is_first_run || is_interactive {
            LOGIN_LIMIT
        } else {
            UNATTENDED_LIMIT
        };
        let output = tokio::time::timeout(limit, self.output(command)).await;
        let output = output
            .map_err(|_| self.error(&format!("did not end within {} s", limit.as_secs())))??;
        self.parse(&output)
    }

    fn command(&self, environment: &Environment) -> Command {
        let mut found = environment.programs(&self.command);
        let mut command = Command::new(found.next().unwrap_or_else(|| self.command.clone()));
        command
            .args(&self.arguments)
            .current_dir(&environment.working_dir)
            .env_clear()
            .envs(&environment.variables)
            .envs(self.variables.iter().cloned())
            .stdout(Stdio::piped())
            .kill_on_drop(true);
        command
    }

    async fn output(&self, mut command: Command) -> Result<Vec<u8>> {
        let mut child = command.spawn().map_err(|error| self.cannot_start(&error))?;
        let mut output = Vec::new();
        if let Some(stdout) = child.stdout.take() {
            let mut limited = stdout.take(text::MAX_FILE_BYTES as u64);
            limited.read_to_end(&mut output).await?;
        }
        let status = child.wait().await?;
        if !status.success() {
            return Err(self.error(&format!("failed ({status})")));
        }
        Ok(output)
    }

    fn request(&self, cluster: &Cluster, url: &str, is_interactive: bool) -> Result<Value> {
        let mut request = json!({
            "apiVersion": self.api_version.as_deref().unwrap_or(DEFAULT_API_VERSION),
            "kind": "ExecCredential",
            "spec": {"interactive": is_interactive},
        });
        if self.wants_cluster {
            request["spec"]["cluster"] = describe(cluster, url)?;
        }
        Ok(request)
    }

    fn parse(&self, output: &[u8]) -> Result<Issued> {
        let document = yaml::parse(&String::from_utf8_lossy(output), "")
            .map_err(|_| self.error("did not print an ExecCredential"))?;
        if let Some(pointer) = &self.token_pointer {
            let token = document.value.pointer(pointer).and_then(Value::as_str);
            let token = token.ok_or_else(|| self.error("printed no token at its token-key"))?;
            return Ok(Issued {
                token: Some(token.to_owned()),
                certificate_and_key: None,
                expiry: None,
            });
        }
        let status = &document.value["status"];
        let field = |name: &str| status[name].as_str().filter(|text| !text.is_empty());
        let material = |name: &str| {
            let origin = format!("{name} from {}", self.command.display());
            field(name).map(|pem| Material::inline(pem, origin))
        };
        let token = field("token").map(str::to_owned);
        let certificate_and_key = material("clientCertificateData").zip(material("clientKeyData"));
        if token.is_none() && certificate_and_key.is_none() {
            return Err(self.error("printed neither a token nor a certificate with its key"));
        }
        Ok(Issued {
            token,
            certificate_and_key,
            expiry: field("expirationTimestamp").and_then(|time| time.parse().ok()),
        })
    }

    fn cannot_start(&self, error: &io::Error) -> Error {
        if error.kind() != io::ErrorKind::NotFound {
            return self.error(&format!("cannot be started: {error}"));
        }
        let hint = self.install_hint.as_deref();
        let hint = hint.unwrap_or("install it, or add its directory to PATH");
        let printable = hint.replace(|c: char| c.is_control() && c != '\n', "");
        self.error("was not found").fix(printable.trim())
    }

    /// The arguments are left out, as they may hold a secret.
    fn error(&self, complaint: &str) -> Error {
        let command = self.command.display();
        Error::new(format!("the credential command {command} {complaint}"))
            .fix("run the kubeconfig's exec command by hand, and log in if it asks for that")
    }
}

fn describe(cluster: &Cluster, url: &str) -> Result<Value> {
    let mut fields = json!({"server": url, "config": cluster.plugin_config});
    if let Some(authority) = cluster.authorities.first() {
        fields["certificate-authority-data"] = BASE64_STANDARD.encode(authority.read()?).into();
    }
    if let Some(name) = &cluster.server_name {
        fields["tls-server-name"] = json!(name);
    }
    if let Some(proxy) = &cluster.proxy_url {
        fields["proxy-url"] = json!(proxy);
    }
    if cluster.trusts_any_server {
        fields["insecure-skip-tls-verify"] = json!(true);
    }
    Ok(fields)
}
