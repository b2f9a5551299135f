//! The variables of fabric8, which is Spark's client. They win over the kubeconfig.

use firesteel_core::{Error, Result};
use firesteel_job::Environment;
use rustls::SupportedProtocolVersion;

use super::material::Material;
use super::{Login, Settings, User};

const TLS_VERSIONS: &str = "KUBERNETES_TLS_VERSIONS";
const OWN_RETRIES: &str = "firesteel has its own rules for retries and concurrency";
const UNUSED: [(&str, &str); 8] = [
    (
        "KUBERNETES_TRUSTSTORE_FILE",
        "Java's stores are not read; give the CA in PEM, in KUBERNETES_CERTS_CA_FILE",
    ),
    (
        "KUBERNETES_KEYSTORE_FILE",
        "Java's stores are not read; \
         give PEM in KUBERNETES_CERTS_CLIENT_FILE and KUBERNETES_CERTS_CLIENT_KEY_FILE",
    ),
    ("KUBERNETES_MAX_CONCURRENT_REQUESTS", OWN_RETRIES),
    ("KUBERNETES_MAX_CONCURRENT_REQUESTS_PER_HOST", OWN_RETRIES),
    ("KUBERNETES_REQUEST_RETRY_BACKOFFINTERVAL", OWN_RETRIES),
    ("KUBERNETES_REQUEST_RETRY_BACKOFFLIMIT", OWN_RETRIES),
    ("KUBERNETES_WATCH_RECONNECTINTERVAL", OWN_RETRIES),
    ("KUBERNETES_WATCH_RECONNECTLIMIT", OWN_RETRIES),
];

/// The variables whose options reach the JVM of Spark's `spark-submit`.
const JVM_OPTIONS: [&str; 4] = [
    "SPARK_SUBMIT_OPTS",
    "JAVA_TOOL_OPTIONS",
    "JDK_JAVA_OPTIONS",
    "_JAVA_OPTIONS",
];
/// Each of these properties has a variable, whose name is the property's in capitals.
const CLIENT_PROPERTIES: [&str; 8] = [
    "kubernetes.",
    "kubeconfig=",
    "http.proxy=",
    "https.proxy=",
    "all.proxy=",
    "no.proxy=",
    "proxy.username=",
    "proxy.password=",
];
const JAVA_PROPERTIES: [(&str, &str); 4] = [
    ("javax.net.ssl.trustStore", "SSL_CERT_FILE"),
    ("javax.net.ssl.keyStore", "KUBERNETES_CERTS_CLIENT_FILE"),
    ("https.proxyHost", "HTTPS_PROXY"),
    ("socksProxyHost", "ALL_PROXY"),
];

fn is_on(environment: &Environment, name: &str) -> bool {
    let value = environment.get(name);
    value.is_some_and(|value| value.eq_ignore_ascii_case("true"))
}

/// Java takes every word but `true` for false.
pub fn is_off(environment: &Environment, name: &str) -> bool {
    environment.get(name).is_some() && !is_on(environment, name)
}

pub fn apply(settings: &mut Settings, environment: &Environment) -> Result<()> {
    let text = |name| environment.get(name).map(str::to_owned);
    settings.namespace = text("KUBERNETES_NAMESPACE").or(settings.namespace.take());
    settings.user_agent = text("KUBERNETES_USER_AGENT");

    let cluster = &mut settings.cluster;
    cluster.server = text("KUBERNETES_MASTER").or(cluster.server.take());
    let authority = material(environment, "KUBERNETES_CERTS_CA");
    cluster.authorities.extend(authority);
    cluster.trusts_any_server |= is_on(environment, "KUBERNETES_TRUST_CERTIFICATES");
    cluster.trusts_any_name = is_on(environment, "KUBERNETES_DISABLE_HOSTNAME_VERIFICATION");
    cluster.tls_versions = tls_versions(environment)?;

    apply_to_user(&mut settings.user, environment);

    for (name, why) in UNUSED {
        if environment.get(name).is_some() {
            settings.warnings.push(format!("{name} is not used: {why}"));
        }
    }
    for name in JVM_OPTIONS {
        let options = environment.get(name).unwrap_or_default();
        settings.warnings.extend(unused_properties(options, name));
    }
    Ok(())
}

fn apply_to_user(user: &mut User, environment: &Environment) {
    let text = |name| environment.get(name).map(str::to_owned);
    if let Some(certificate) = material(environment, "KUBERNETES_CERTS_CLIENT") {
        user.certificate = Some(certificate);
    }
    if let Some(key) = material(environment, "KUBERNETES_CERTS_CLIENT_KEY") {
        user.key = Some(key);
    }
    if let Some(token) = text("KUBERNETES_AUTH_TOKEN") {
        *user = user.without_authorization();
        user.token = Some(token);
    }
    let name = text("KUBERNETES_AUTH_BASIC_USERNAME");
    let password = text("KUBERNETES_AUTH_BASIC_PASSWORD");
    if name.is_some() || password.is_some() {
        let known = user.login.as_ref();
        let name = name.or_else(|| Some(known?.name.clone()));
        let password = password.or_else(|| Some(known?.password.clone()));
        user.login = name
            .zip(password)
            .map(|(name, password)| Login { name, password });
    }
    if let Some(name) = text("KUBERNETES_IMPERSONATE_USERNAME") {
        user.impersonation.user = Some(name);
    }
    if let Some(groups) = text("KUBERNETES_IMPERSONATE_GROUP") {
        let groups = groups.split(',').filter(|group| !group.is_empty());
        user.impersonation.groups = groups.map(str::to_owned).collect();
    }
}

/// From `STEM_DATA` or `STEM_FILE`.
fn material(environment: &Environment, stem: &str) -> Option<Material> {
    let data = format!("{stem}_DATA");
    if let Some(value) = environment.get(&data) {
        return Some(Material::inline(value, data));
    }
    let file = format!("{stem}_FILE");
    let path = environment.path(environment.get(&file)?);
    Some(Material::file(path, file))
}

fn tls_versions(environment: &Environment) -> Result<Vec<&'static SupportedProtocolVersion>> {
    let Some(names) = environment.get(TLS_VERSIONS) else {
        return Ok(Vec::new());
    };
    let known = |name: &str| match name.trim() {
        "TLSv1.2" => Some(&rustls::version::TLS12),
        "TLSv1.3" => Some(&rustls::version::TLS13),
        _ => None,
    };
    let versions: Vec<_> = names.split(',').filter_map(known).collect();
    if versions.is_empty() {
        return Err(Error::at(TLS_VERSIONS, "names no supported version of TLS")
            .fix("name TLSv1.2, TLSv1.3 or both"));
    }
    Ok(versions)
}

/// A warning for each `-D` option by which a JVM would connect differently. It leaves out the
/// value.
pub fn unused_properties(options: &str, origin: &str) -> Vec<String> {
    let warning = |word: &str| {
        let option = word.trim_start_matches(['"', '\'']).strip_prefix("-D")?;
        let (property, _) = option.split_once('=')?;
        let is_clients = CLIENT_PROPERTIES
            .iter()
            .any(|start| option.starts_with(start));
        let variable = if is_clients {
            property.to_uppercase().replace(['.', '-'], "_")
        } else {
            let (_, variable) = JAVA_PROPERTIES.iter().find(|(name, _)| *name == property)?;
            (*variable).to_owned()
        };
        Some(format!(
            "-D{property} in {origin} does not reach firesteel, which is no JVM; \
             if the API server needs it, set {variable}"
        ))
    };
    options.split_whitespace().filter_map(warning).collect()
}
