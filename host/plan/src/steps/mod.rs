//! Spark's own feature steps, in Spark's order.

mod command;
pub(crate) mod conf_map;
mod credentials;
mod driver;
mod executor;
mod hadoop;
mod kerberos;
pub(crate) mod local_dirs;
mod metadata;
mod resources;
mod secrets;
mod service;
pub(crate) mod template_map;
pub(crate) mod volumes;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use firesteel_core::{Conf, Error, Extras, FeatureStep, Job, Result, Role, SparkPod};
use firesteel_job::{Application, Since, keys};
use serde_json::{Map, Value, json};

use crate::inputs::Inputs;

pub use self::credentials::{DRIVER_FILES, executor_account};
pub use self::kerberos::{KEYTAB, KRB5_FILE};

const CLASS_PREFIX: &str = "org.apache.spark.deploy.k8s.features.";

/// What Spark's steps know beyond what a plugin does.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub application: &'a Application,
    pub inputs: &'a Inputs,
    pub executor_id: &'a str,
    pub profile: u32,
}

impl Context<'_> {
    fn has(&self, since: Since) -> bool {
        self.application.version.has(since)
    }
}

type Apply = fn(Context<'_>, &Job, &mut SparkPod, &mut Extras) -> Result<()>;

const DRIVER: &[(&str, Apply)] = &[
    ("BasicDriverFeatureStep", driver::apply),
    (
        "DriverKubernetesCredentialsFeatureStep",
        credentials::for_driver,
    ),
    ("DriverServiceFeatureStep", service::apply),
    ("NetworkPolicyFeatureStep", service::network_policy),
    ("MountSecretsFeatureStep", secrets::mount),
    ("EnvSecretsFeatureStep", secrets::as_env),
    ("MountVolumesFeatureStep", volumes::apply),
    ("DriverCommandFeatureStep", command::apply),
    ("HadoopConfDriverFeatureStep", hadoop::for_driver),
    ("KerberosConfDriverFeatureStep", kerberos::apply),
    ("PodTemplateConfigMapStep", template_map::apply),
    ("LocalDirsFeatureStep", local_dirs::apply),
];

const EXECUTOR: &[(&str, Apply)] = &[
    ("BasicExecutorFeatureStep", executor::apply),
    (
        "ExecutorKubernetesCredentialsFeatureStep",
        credentials::for_executor,
    ),
    ("MountSecretsFeatureStep", secrets::mount),
    ("EnvSecretsFeatureStep", secrets::as_env),
    ("MountVolumesFeatureStep", volumes::apply),
    ("HadoopConfExecutorFeatureStep", hadoop::for_executor),
    ("LocalDirsFeatureStep", local_dirs::apply),
];

pub(crate) struct BuiltIn<'a> {
    pub name: &'static str,
    apply: Apply,
    context: Context<'a>,
}

impl FeatureStep for BuiltIn<'_> {
    fn apply(&self, job: &Job, pod: &mut SparkPod, extras: &mut Extras) -> Result<()> {
        (self.apply)(self.context, job, pod, extras)
    }
}

/// The steps for a role, without those that the conf excludes.
pub(crate) fn built_in<'a>(context: Context<'a>, role: Role) -> impl Iterator<Item = BuiltIn<'a>> {
    let steps = if role == Role::Driver {
        DRIVER
    } else {
        EXECUTOR
    };
    let wanted = steps
        .iter()
        .filter(move |(name, _)| !excludes(&context.application.effective_conf, role, name));
    wanted.map(move |&(name, apply)| BuiltIn {
        name,
        apply,
        context,
    })
}

/// Whether the conf excludes the step of Spark's whose class has this simple name.
pub(crate) fn excludes(conf: &Conf, role: Role, name: &str) -> bool {
    conf.list(&keys::of(role, "pod.excludedFeatureSteps"))
        .iter()
        .any(|class| class.strip_prefix(CLASS_PREFIX) == Some(name))
}

fn object(kind: &str, name: &str, mut rest: Value) -> Value {
    rest["apiVersion"] = json!("v1");
    rest["kind"] = json!(kind);
    rest["metadata"]["name"] = json!(name);
    rest
}

/// What is not UTF-8 goes in byte for byte, as `binaryData`.
fn config_map<'a>(name: &str, files: impl IntoIterator<Item = (&'a str, &'a [u8])>) -> Value {
    let mut map = object("ConfigMap", name, json!({"immutable": true}));
    for (key, bytes) in files {
        match str::from_utf8(bytes) {
            Ok(text) => map["data"][key] = json!(text),
            Err(_) => map["binaryData"][key] = json!(BASE64_STANDARD.encode(bytes)),
        }
    }
    map
}

fn secret<'a>(name: &str, files: impl IntoIterator<Item = (&'a str, &'a [u8])>) -> Value {
    let data: Map<_, _> = files
        .into_iter()
        .map(|(key, bytes)| (key.to_owned(), json!(BASE64_STANDARD.encode(bytes))))
        .collect();
    object("Secret", name, json!({"immutable": true, "data": data}))
}

fn string_map<'a>(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> Value {
    pairs.into_iter().collect()
}

/// Refuses one of two keys without the other.
fn both_or_neither<'a>(
    conf: &'a Conf,
    first: &str,
    second: &str,
) -> Result<Option<(&'a str, &'a str)>> {
    let half = |set: &str, unset: &str| {
        Error::at(set, format!("needs {unset} as well")).fix("set both keys, or neither")
    };
    match (conf.get(first), conf.get(second)) {
        (Some(_), None) => Err(half(first, second)),
        (None, Some(_)) => Err(half(second, first)),
        (first, second) => Ok(first.zip(second)),
    }
}

fn port(conf: &Conf, key: &str, default: u32) -> Result<u32> {
    Ok(conf.count(key)?.unwrap_or(default))
}
