//! A namespace on an API server, and a plain client that shares no code with the one under test.

use std::any::Any;
use std::path::PathBuf;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use firesteel_sandbox::{Node, Sandbox};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::containers::Network;
use crate::{block_on, eventually, items, name, text};

/// The kinds that a submission or a driver creates.
pub const KINDS: [&str; 9] = [
    "pods",
    "configmaps",
    "secrets",
    "services",
    "persistentvolumeclaims",
    "networkpolicies",
    "podgroups",
    "statefulsets",
    "deployments",
];

pub struct Cluster {
    pub url: String,
    pub namespace: String,
    pub token: String,
    /// The certificate to trust, as PEM.
    pub authority: String,
    /// Where the node keeps logs and claims.
    pub node_directory: PathBuf,
    /// Where the server is, unless this process can reach it.
    pub(crate) network: Option<Network>,
    client: reqwest::Client,
    files: TempDir,
    server: Arc<dyn Any + Send + Sync>,
}

pub fn http_client() -> reqwest::ClientBuilder {
    #[allow(deprecated, reason = "the product uses it too")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    reqwest::Client::builder().no_proxy()
}

pub fn client_trusting(authority: &str) -> reqwest::ClientBuilder {
    let roots = reqwest::Certificate::from_pem_bundle(authority.as_bytes()).unwrap();
    http_client().tls_certs_only(roots)
}

/// The status code, which is 0 if no reply came, and the body. A body that is not JSON is a string.
pub fn exchange(request: reqwest::RequestBuilder) -> (u16, Value) {
    let reply = block_on(async {
        let response = request.send().await?;
        Ok::<_, reqwest::Error>((response.status().as_u16(), response.text().await?))
    });
    let (code, body) = reply.unwrap_or_else(|error| (0, format!("{error:?}")));
    (
        code,
        serde_json::from_str(&body).unwrap_or(Value::String(body)),
    )
}

impl Cluster {
    pub fn sandbox(node: Node) -> Self {
        let sandbox = block_on(Sandbox::start(0, node)).unwrap();
        let kubeconfig = sandbox.kubeconfig();
        let node_directory = sandbox.kubelet.directory().to_owned();
        Self {
            node_directory,
            ..Self::from_kubeconfig(&kubeconfig, Arc::new(sandbox))
        }
    }

    /// Takes a kubeconfig with a token and an embedded certificate. `server` is kept alive.
    pub fn from_kubeconfig(kubeconfig: &str, server: Arc<dyn Any + Send + Sync>) -> Self {
        let kubeconfig: Value = serde_saphyr::from_str(kubeconfig).unwrap();
        let cluster = &kubeconfig["clusters"][0]["cluster"];
        let authority = BASE64_STANDARD
            .decode(text(&cluster["certificate-authority-data"]))
            .unwrap();
        let token = text(&kubeconfig["users"][0]["user"]["token"]);
        Self::new(
            text(&cluster["server"]),
            &String::from_utf8(authority).unwrap(),
            token,
            "default",
            server,
        )
    }

    pub fn new(
        url: &str,
        authority: &str,
        token: &str,
        namespace: &str,
        server: Arc<dyn Any + Send + Sync>,
    ) -> Self {
        let cluster = Self {
            url: url.to_owned(),
            namespace: namespace.to_owned(),
            token: token.to_owned(),
            authority: authority.to_owned(),
            client: client_trusting(authority).build().unwrap(),
            node_directory: PathBuf::new(),
            network: None,
            files: TempDir::new().unwrap(),
            server,
        };
        let kubeconfig = json!({
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "test",
            "contexts": [{
                "name": "test",
                "context": {"cluster": "test", "user": "test", "namespace": namespace},
            }],
            "clusters": [{
                "name": "test",
                "cluster": {
                    "server": url,
                    "certificate-authority-data": BASE64_STANDARD.encode(authority),
                },
            }],
            "users": [{"name": "test", "user": {"token": token}}],
        });
        std::fs::write(cluster.kubeconfig(), kubeconfig.to_string()).unwrap();
        cluster
    }

    /// For a server that is in a node's own network.
    pub(crate) fn inside(self, network: Network) -> Self {
        let client = client_trusting(&self.authority).unix_socket(network.api_socket());
        Self {
            client: client.build().unwrap(),
            network: Some(network),
            ..self
        }
    }

    /// The same server, as someone else or in another namespace.
    pub fn with(&self, token: &str, namespace: &str) -> Self {
        let node_directory = self.node_directory.clone();
        Self {
            node_directory,
            network: self.network.clone(),
            client: self.client.clone(),
            ..Self::new(
                &self.url,
                &self.authority,
                token,
                namespace,
                self.server.clone(),
            )
        }
    }

    /// A pod's log so far, even if the pod is gone.
    pub fn log(&self, pod: &str) -> String {
        let bytes = std::fs::read(
            self.node_directory
                .join("logs")
                .join(&self.namespace)
                .join(pod),
        )
        .unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    pub fn kubeconfig(&self) -> PathBuf {
        self.files.path().join("kubeconfig")
    }

    /// `path` is absolute, or starts with a plural in the namespace, as in `pods/NAME/status`.
    pub fn request(&self, method: &str, path: &str) -> reqwest::RequestBuilder {
        let group = match path.split(['/', '?']).next().unwrap() {
            "networkpolicies" => "apis/networking.k8s.io/v1",
            "podgroups" => "apis/scheduling.volcano.sh/v1beta1",
            "statefulsets" | "deployments" | "replicasets" => "apis/apps/v1",
            "roles" | "rolebindings" => "apis/rbac.authorization.k8s.io/v1",
            _ => "api/v1",
        };
        let prefix = if path.starts_with('/') {
            String::new()
        } else {
            format!("/{group}/namespaces/{}/", self.namespace)
        };
        let content_type = if method == "PATCH" {
            "application/merge-patch+json"
        } else {
            "application/json"
        };
        let request = self.client.request(
            method.parse().unwrap(),
            format!("{}{prefix}{path}", self.url),
        );
        request
            .bearer_auth(&self.token)
            .header("content-type", content_type)
    }

    pub fn send(&self, method: &str, path: &str, body: &Value) -> (u16, Value) {
        let request = self.request(method, path).body(if body.is_null() {
            String::new()
        } else {
            body.to_string()
        });
        exchange(request)
    }

    #[track_caller]
    pub fn must(&self, method: &str, path: &str, body: &Value) -> Value {
        let (code, reply) = self.send(method, path, body);
        assert!(
            (200..300).contains(&code),
            "{method} {path}: {code} {reply}"
        );
        reply
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.must("GET", path, &Value::Null)
    }

    #[track_caller]
    pub fn delete(&self, path: &str) {
        self.must("DELETE", path, &Value::Null);
    }

    #[track_caller]
    pub fn list(&self, path: &str) -> Vec<Value> {
        items(&self.get(path)["items"]).to_vec()
    }

    /// Returns once the quota's usage is known, before which it refuses every pod.
    pub fn add_quota(&self, name: &str, spec: Value) {
        let quota = json!({"metadata": {"name": name}, "spec": spec});
        self.must("POST", "resourcequotas", &quota);
        eventually("the quota's usage", || {
            let quota = self.get(&format!("resourcequotas/{name}"));
            quota["status"].get("used").map(drop)
        });
    }

    pub fn pods(&self, role: &str) -> Vec<Value> {
        self.list(&format!("pods?labelSelector=spark-role%3D{role}"))
    }

    #[track_caller]
    pub fn wait_for_driver(&self) -> Value {
        eventually("a driver pod", || self.pods("driver").pop())
    }

    /// `PLURAL/NAME` of every object of the [`KINDS`], but for the one that Kubernetes adds itself.
    pub fn contents(&self) -> Vec<String> {
        let of = |plural: &str| {
            let objects = self.list(plural);
            objects
                .iter()
                .map(|object| format!("{plural}/{}", name(object)))
                .collect::<Vec<_>>()
        };
        KINDS
            .into_iter()
            .flat_map(of)
            .filter(|path| path != "configmaps/kube-root-ca.crt")
            .collect()
    }
}
