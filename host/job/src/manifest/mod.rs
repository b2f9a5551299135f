//! A Kubeflow `SparkApplication`, as the conf, arguments and templates that mean the same.

mod application;
mod fields;
mod role;
mod scheduler;
mod shared;

use std::cell::RefCell;
use std::path::{Path, PathBuf};

use firesteel_core::{Error, Result, Role, keys};
use serde_json::Value;

use self::fields::Fields;
use self::shared::Shared;
use crate::formats::{text, yaml};
use crate::{Arguments, Environment, Problems, Settings, Since, SparkVersion};

const API_VERSION: &str = "sparkoperator.k8s.io/v1beta2";
const KIND: &str = "SparkApplication";
/// Fields of `spec` that only the operator's controller can honour.
const NEEDS_CONTROLLER: [&str; 8] = [
    "driverIngressOptions",
    "driverPodDisruptionBudget",
    "failureRetries",
    "monitoring",
    "retryInterval",
    "sparkUIOptions",
    "suspend",
    "timeToLiveSeconds",
];

/// What a `SparkApplication` adds to a command line.
#[derive(Default)]
pub struct Manifest {
    /// Its `spec.sparkVersion`.
    pub spark_version: Option<String>,
    /// The conf that its fields stand for.
    pub settings: Settings,
    newer_keys: Vec<NewerKey>,
}

/// A key that Spark needs from some release on, because from then it overwrites the same field of
/// the pod template.
struct NewerKey {
    since: Since,
    key: &'static str,
    value: String,
    origin: String,
}

impl Manifest {
    /// Reads the file, or standard input for `-`. `arguments` gets the application, and
    /// `environment` gets the pod templates.
    pub fn read(
        path: &Path,
        arguments: &mut Arguments,
        environment: &mut Environment,
        problems: &mut Problems,
    ) -> Result<Self> {
        let name = path.display().to_string();
        if let Some(resource) = &arguments.resource {
            let error = Error::new(format!("{resource} and {name} both name the application"));
            return Err(error.fix("put the application and its arguments in the manifest"));
        }
        let file = if name == "-" {
            PathBuf::from("/dev/stdin")
        } else {
            environment.path(path)
        };
        let document = yaml::parse_choosing(&text::read(&file)?, &name, |documents| {
            keep_applications(documents, &name, problems);
        })?;
        let problems = RefCell::new(problems);
        let mut root = Fields::new(format!("{name}: "), document.value, &problems);
        require_kind(&mut root, &name)?;
        root.ignore("status");

        let mut manifest = Self::default();
        let mut spec = root.inner("spec");
        manifest.read_application(&mut spec, arguments);
        manifest.read_metadata(root.inner("metadata"));
        manifest.read_dynamic_allocation(spec.inner("dynamicAllocation"));
        let shared = Shared::read(&mut spec);
        manifest.read_scheduler(&mut spec, &shared);
        for (role, field) in [(Role::Driver, "driver"), (Role::Executor, "executor")] {
            role::read(role, spec.inner(field), &shared, &mut manifest, environment);
        }
        manifest.default_to_one_executor(&name);
        warn_of_controller_fields(&mut spec);
        Ok(manifest)
    }

    /// Completes the job's `settings` once its Spark is known: adds the keys that this Spark needs
    /// and the command line has not set, and warns if the command line replaces a template.
    pub fn adapt(&self, version: &SparkVersion, settings: &mut Settings, problems: &mut Problems) {
        for role in [Role::Driver, Role::Executor] {
            let key = keys::POD_TEMPLATE_FILE.of(role);
            if let Some(own) = self.settings.conf.get(key)
                && settings.conf.get(key) != Some(own)
            {
                let message = format!(
                    "replaces the template from {own}, with its volumes, sidecars and placement"
                );
                let fix = "move that file's content into the manifest";
                problems.warn(Error::at(key, message).fix(fix));
            }
        }
        for newer in &self.newer_keys {
            if version.has(newer.since) && settings.conf.get(newer.key).is_none() {
                settings.set(newer.key, &newer.value, newer.origin.clone());
            }
        }
    }

    fn default_to_one_executor(&mut self, name: &str) {
        let is_dynamic = self.settings.conf.flag(keys::DYNAMIC_ALLOCATION) == Ok(Some(true));
        if !is_dynamic && !self.has(keys::EXECUTOR_INSTANCES) {
            let origin = format!("{name}: the operator's default");
            self.settings.set(keys::EXECUTOR_INSTANCES, "1", origin);
        }
    }

    fn has(&self, key: &str) -> bool {
        self.settings.conf.get(key).is_some()
    }

    /// Sets `key` to a field's value, if it has one.
    fn copy(&mut self, fields: &mut Fields<'_>, field: &'static str, key: &str) {
        if let Some(value) = fields.text(field) {
            self.settings.set(key, &value, fields.origin(field));
        }
    }

    /// Sets `key` to a field's items, separated by commas.
    fn copy_list(&mut self, fields: &mut Fields<'_>, field: &'static str, key: &str) {
        let items = fields.texts(field);
        if !items.is_empty() {
            let list = items.join(",");
            self.settings.set(key, &list, fields.origin(field));
        }
    }

    /// Sets a key under `prefix` for each entry of a field.
    fn copy_map(&mut self, fields: &mut Fields<'_>, field: &'static str, prefix: &str) {
        for (name, value) in fields.pairs(field) {
            let key = format!("{prefix}{name}");
            let origin = fields.origin(&format!("{field}.{name}"));
            self.settings.set(&key, &value, origin);
        }
    }
}

/// Leaves out the other objects that a file holds beside its application.
fn keep_applications(documents: &mut Vec<Value>, name: &str, problems: &mut Problems) {
    let is_application = |document: &Value| document["kind"] == KIND;
    if !documents.iter().any(is_application) {
        return;
    }
    let count = documents.len();
    documents.retain(is_application);
    let others = count - documents.len();
    if others > 0 {
        let message = format!("{name} has {others} other objects, which are not created");
        problems.warn(Error::new(message).fix("create them with kubectl first"));
    }
}

fn require_kind(root: &mut Fields<'_>, name: &str) -> Result<()> {
    let kind = root.text("kind").or(root.text("Kind"));
    let api_version = root.text("apiVersion");
    if api_version.as_deref() == Some(API_VERSION) && kind.as_deref() == Some(KIND) {
        return Ok(());
    }
    root.ignore_the_rest();
    let error = Error::new(format!("{name} is not a {KIND} of {API_VERSION}"));
    Err(error.fix("check its apiVersion and kind"))
}

fn warn_of_controller_fields(spec: &mut Fields<'_>) {
    const WHAT: &str = "is ignored, since only the operator's controller can honour it";
    const FIX: &str = "remove it, or run the operator with `firesteel serve`";
    let mut restart_policy = spec.inner("restartPolicy");
    let policy = restart_policy.text("type");
    restart_policy.ignore_the_rest();
    for field in NEEDS_CONTROLLER {
        if !matches!(spec.take(field), Value::Null | Value::Bool(false)) {
            spec.warn(field, WHAT, FIX);
        }
    }
    if policy.is_some_and(|policy| policy != "Never") {
        spec.warn("restartPolicy", WHAT, FIX);
    }
}
