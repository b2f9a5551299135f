//! A client from the kubeconfig or the pod's service account, overridden by Spark's keys.

mod token_file;
mod transport;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use firesteel_core::{Conf, Error, Result};
use firesteel_job::Environment;
use firesteel_job::formats::text;
use firesteel_job::problem::{attribute_to, find_cause, with_causes};
use kube::config::{
    AuthInfo, Cluster, Context, KubeConfigOptions, Kubeconfig, NamedAuthInfo, NamedCluster,
    NamedContext,
};

use self::token_file::TokenFile;

pub use self::transport::{Body, NoReply, Transport};

pub(crate) const CREDENTIALS: &str = "spark.kubernetes.authenticate.submission.";
const CONTEXT: &str = "spark.kubernetes.context";
const ACCOUNT_DIRECTORY: &str = "/var/run/secrets/kubernetes.io/serviceaccount";

/// Who connects, which decides the keys that are read.
#[derive(Clone, Copy)]
pub struct Client {
    credentials: &'static str,
    timeouts: &'static str,
}

impl Client {
    pub const SUBMISSION: Self = Self {
        credentials: CREDENTIALS,
        timeouts: "spark.kubernetes.submission.",
    };

    /// The API server that a driver with this conf talks to, and how.
    pub fn of_driver(conf: &Conf) -> (String, Self) {
        let (master, credentials) = match conf.flag("spark.kubernetes.submitInDriver") {
            Ok(Some(true)) => (
                conf.get("spark.kubernetes.driver.master"),
                "spark.kubernetes.authenticate.driver.mounted.",
            ),
            _ => (conf.get("spark.master"), "spark.kubernetes.authenticate."),
        };
        let address = master
            .unwrap_or("kubernetes.default.svc")
            .trim_start_matches("k8s://");
        let url = if address.contains("://") {
            address.to_owned()
        } else {
            format!("https://{address}")
        };
        (
            url,
            Self {
                credentials,
                timeouts: "spark.kubernetes.driver.",
            },
        )
    }
}

#[derive(Default)]
struct Identity {
    cluster: Cluster,
    user: AuthInfo,
    namespace: Option<String>,
}

/// Connects to `url`. `own_kubeconfig` replaces the user's kubeconfig and credential keys.
pub async fn open(
    url: &str,
    client: Client,
    conf: &Conf,
    environment: &Environment,
    own_kubeconfig: Option<&str>,
) -> Result<Transport> {
    let mut identity = match own_kubeconfig {
        Some(yaml) => from_context(Kubeconfig::from_yaml(yaml).map_err(Error::new)?, None)?,
        None => users_identity(client.credentials, conf, environment)?,
    };
    identity.cluster.server = Some(url.to_owned());
    let token_file = identity
        .user
        .token_file
        .take()
        .filter(|_| identity.user.token.is_none());
    let token_file = token_file
        .map(|path| TokenFile::open(path.into()))
        .transpose()?;
    let name = || "job".to_owned();
    let context = Context {
        cluster: name(),
        user: Some(name()),
        ..Context::default()
    };
    let kubeconfig = Kubeconfig {
        clusters: vec![NamedCluster {
            name: name(),
            cluster: Some(identity.cluster),
            ..NamedCluster::default()
        }],
        auth_infos: vec![NamedAuthInfo {
            name: name(),
            auth_info: Some(identity.user),
            ..NamedAuthInfo::default()
        }],
        contexts: vec![NamedContext {
            name: name(),
            context: Some(context),
            ..NamedContext::default()
        }],
        current_context: Some(name()),
        ..Kubeconfig::default()
    };
    let unusable = |cause: String| {
        Error::new(format!(
            "cannot set up the connection to the API server: {cause}"
        ))
        .fix(format!(
            "check the kubeconfig and the {}* keys",
            client.credentials
        ))
    };
    let config =
        kube::Config::from_custom_kubeconfig(kubeconfig, &KubeConfigOptions::default()).await;
    let mut config = config.map_err(|error| unusable(with_causes(&error)))?;
    let timeout = |name: &str| {
        let millis = conf
            .count(&format!("{}{name}", client.timeouts))?
            .unwrap_or(10_000);
        Ok::<_, Error>((millis > 0).then(|| Duration::from_millis(millis.into())))
    };
    config.connect_timeout = timeout("connectionTimeout")?;
    // Retries are ours, because a repeated creation must be told from a conflict.
    config.default_retry = false;
    if url.starts_with("http:") && config.proxy_url.is_none() {
        // Saves reading the system's certificates, which takes longer than a whole submission.
        config.root_cert = Some(Vec::new());
    }
    let client = kube::Client::try_from(config).map_err(|error| unusable(describe(&error)))?;
    Ok(Transport {
        client,
        token_file: token_file.map(Arc::new),
        request_timeout: timeout("requestTimeout")?,
        namespace: identity.namespace,
    })
}

/// For commands that work without `--master`: the kubeconfig's server, or the cluster that this pod is in.
pub fn default_url(conf: &Conf, environment: &Environment) -> Result<String> {
    let in_cluster = environment
        .get("KUBERNETES_SERVICE_HOST")
        .zip(environment.get("KUBERNETES_SERVICE_PORT"));
    let in_cluster = in_cluster.map(|(host, port)| {
        if host.contains(':') {
            format!("https://[{host}]:{port}")
        } else {
            format!("https://{host}:{port}")
        }
    });
    let url = users_identity(CREDENTIALS, conf, environment)?
        .cluster
        .server
        .or(in_cluster);
    url.ok_or_else(|| {
        Error::new("no cluster is named")
            .fix("pass --master k8s://HOST:PORT or --master sandbox, or set up a kubeconfig")
    })
}

/// A credential plugin's output may hold a token, so only its standard error is shown.
fn describe(error: &kube::Error) -> String {
    use kube::client::AuthError;
    match find_cause(error) {
        Some(AuthError::AuthExecRun { cmd, out }) => {
            format!(
                "the credential command {cmd} failed ({}): {}",
                out.status,
                String::from_utf8_lossy(&out.stderr).trim()
            )
        }
        Some(AuthError::AuthExecParse(_)) => {
            "the credential command did not print an ExecCredential".to_owned()
        }
        _ => with_causes(error),
    }
}

fn users_identity(prefix: &str, conf: &Conf, environment: &Environment) -> Result<Identity> {
    let context = conf.get(CONTEXT).filter(|name| !name.is_empty());
    let mut identity = match read_kubeconfig(environment)? {
        None if context.is_none() => in_cluster(environment),
        found => from_context(found.unwrap_or_default(), context)?,
    };
    let Identity { cluster, user, .. } = &mut identity;
    let key = |name: &str| format!("{prefix}{name}");
    let file = |name: &str| {
        let path = conf.get(&key(name)).map(|path| environment.path(path));
        path.map(|path| {
            text::read_bytes(&path)
                .map(|_| path.to_string_lossy().into_owned())
                .map_err(attribute_to(&key(name)))
        })
        .transpose()
    };
    if let Some(path) = file("caCertFile")? {
        (
            cluster.certificate_authority,
            cluster.certificate_authority_data,
        ) = (Some(path), None);
    }
    if let Some(path) = file("clientCertFile")? {
        (user.client_certificate, user.client_certificate_data) = (Some(path), None);
    }
    if let Some(path) = file("clientKeyFile")? {
        (user.client_key, user.client_key_data) = (Some(path), None);
    }
    if conf.flag("spark.kubernetes.trust.certificates")? == Some(true) {
        cluster.insecure_skip_tls_verify = Some(true);
    }
    let (token, token_file) = (conf.get(&key("oauthToken")), file("oauthTokenFile")?);
    if token.is_some() && token_file.is_some() {
        return Err(Error::at(
            key("oauthTokenFile"),
            format!("cannot be combined with {}", key("oauthToken")),
        )
        .fix("drop one of them"));
    }
    if token.is_some() || token_file.is_some() {
        (user.exec, user.auth_provider, user.username, user.password) = (None, None, None, None);
        (user.token, user.token_file) = (token.map(|token| token.trim().into()), token_file);
    }

    Ok(identity)
}

fn read_kubeconfig(environment: &Environment) -> Result<Option<Kubeconfig>> {
    let paths: Vec<PathBuf> = match environment.get("KUBECONFIG") {
        Some(list) => std::env::split_paths(list)
            .map(|path| environment.path(path))
            .collect(),
        None => environment
            .get("HOME")
            .map(|home| environment.path(home).join(".kube/config"))
            .into_iter()
            .collect(),
    };
    let mut merged: Option<Kubeconfig> = None;
    for path in paths.iter().filter(|path| path.is_file()) {
        let invalid = |error: kube::config::KubeconfigError| {
            // The lines after the first quote the file, which holds credentials.
            let cause = error
                .to_string()
                .lines()
                .next()
                .unwrap_or_default()
                .to_owned();
            Error::new(format!(
                "cannot use the kubeconfig {}: {cause}",
                path.display()
            ))
            .fix("mend it, or point KUBECONFIG at another")
        };
        text::read_bytes(path)?;
        let next = Kubeconfig::read_from(path).map_err(invalid)?;
        merged = Some(match merged {
            Some(first) => first.merge(next).map_err(invalid)?,
            None => next,
        });
    }
    Ok(merged)
}

fn from_context(kubeconfig: Kubeconfig, asked: Option<&str>) -> Result<Identity> {
    let name = asked.or(kubeconfig.current_context.as_deref());
    let found = kubeconfig
        .contexts
        .iter()
        .find(|context| Some(context.name.as_str()) == name);
    let Some(context) = found.and_then(|named| named.context.clone()) else {
        let Some(asked) = asked else {
            return Ok(Identity::default());
        };
        let known: Vec<&str> = kubeconfig
            .contexts
            .iter()
            .map(|context| context.name.as_str())
            .collect();
        let fix = if known.is_empty() {
            "point KUBECONFIG at the file that has it".to_owned()
        } else {
            format!("use one of: {}", known.join(", "))
        };
        return Err(
            Error::at(CONTEXT, format!("the kubeconfig has no context {asked:?}")).fix(fix),
        );
    };
    let cluster = kubeconfig
        .clusters
        .into_iter()
        .find(|cluster| cluster.name == context.cluster)
        .and_then(|named| named.cluster);
    let user = kubeconfig
        .auth_infos
        .into_iter()
        .find(|user| Some(&user.name) == context.user.as_ref())
        .and_then(|named| named.auth_info);
    Ok(Identity {
        cluster: cluster.unwrap_or_default(),
        user: user.unwrap_or_default(),
        namespace: context.namespace,
    })
}

/// The two variables are the ones by which Spark's client lets these files be elsewhere.
fn in_cluster(environment: &Environment) -> Identity {
    let existing = |variable: &str, name: &str| {
        let path = environment
            .get(variable)
            .map_or_else(|| format!("{ACCOUNT_DIRECTORY}/{name}"), str::to_owned);
        environment.path(&path).is_file().then_some(path)
    };
    let mut identity = Identity::default();
    identity.user.token_file = existing("KUBERNETES_AUTH_SERVICEACCOUNT_TOKEN", "token");
    identity.cluster.certificate_authority = existing("KUBERNETES_CERTS_CA_FILE", "ca.crt");
    identity.namespace = std::fs::read_to_string(format!("{ACCOUNT_DIRECTORY}/namespace"))
        .ok()
        .map(|name| name.trim().to_owned());
    identity
}
