//! The identity that Kubernetes mounts into a pod. Spark's client lets variables move or ignore it.

use firesteel_job::Environment;

use super::Settings;
use super::address;
use super::material::Material;
use super::variables::is_off;

const DIRECTORY: &str = "/var/run/secrets/kubernetes.io/serviceaccount";
const TOKEN_PATH: &str = "KUBERNETES_AUTH_SERVICEACCOUNT_TOKEN";

pub fn settings(environment: &Environment) -> Settings {
    let mut settings = Settings::default();
    if !is_off(environment, "KUBERNETES_AUTH_TRYSERVICEACCOUNT") {
        settings.cluster.authorities.extend(authority(environment));
        settings.user.token_file = token_file(environment, &mut settings.warnings);
    }
    if !is_off(environment, "KUBERNETES_TRYNAMESPACEPATH") {
        settings.namespace = namespace(environment);
    }
    settings
}

pub fn authority(environment: &Environment) -> Option<Material> {
    mounted("ca.crt", environment)
}

pub fn server(environment: &Environment) -> Option<String> {
    let host = environment.get("KUBERNETES_SERVICE_HOST")?;
    let port = environment.get("KUBERNETES_SERVICE_PORT")?;
    Some(format!("https://{}", address::join(host, port)))
}

fn token_file(environment: &Environment, warnings: &mut Vec<String>) -> Option<Material> {
    let Some(named) = environment.get(TOKEN_PATH) else {
        return mounted("token", environment);
    };
    let path = environment.path(named);
    if !path.is_file() {
        warnings.push(format!("{TOKEN_PATH} is not used: it names no file"));
        return None;
    }
    Some(Material::file(path, TOKEN_PATH))
}

fn namespace(environment: &Environment) -> Option<String> {
    let default = format!("{DIRECTORY}/namespace");
    let path = environment.path(environment.get("KUBENAMESPACE").unwrap_or(&default));
    let name = std::fs::read_to_string(path).ok()?;
    Some(name.trim().to_owned()).filter(|name| !name.is_empty())
}

fn mounted(name: &str, environment: &Environment) -> Option<Material> {
    let path = environment.path(format!("{DIRECTORY}/{name}"));
    let origin = format!("{name} of the pod's service account");
    path.is_file().then(|| Material::file(path, origin))
}
