//! What was read for a job before its steps run, so that they need read nothing.

mod template;

use std::collections::BTreeMap;
use std::path::PathBuf;

use firesteel_core::{Conf, Role, SparkPod};
use firesteel_job::Location;
use serde_json::{Value, json};

pub(crate) use self::template::SERVICE_LINKS;
pub use self::template::Template;

pub struct File {
    pub name: String,
    pub bytes: Vec<u8>,
}

/// A local dependency, and where the driver will find it.
#[derive(Debug)]
pub struct Upload {
    pub from: PathBuf,
    pub bytes: u64,
    pub to: Location,
}

#[derive(Default)]
pub struct Inputs {
    pub driver_template: Option<Template>,
    pub executor_template: Option<Template>,
    /// Whether the driver is given an executor template, be it the user's or one that steps wrote.
    pub needs_executor_template: bool,
    /// The YAML files that plugins asked for, by the conf key that names each.
    pub documents: BTreeMap<String, Value>,
    /// Credentials for the driver, by the conf key that names each.
    pub files: BTreeMap<&'static str, File>,
    pub conf_files: Vec<File>,
    pub hadoop_files: Option<Vec<File>>,
    pub core_site: Conf,
    pub delegation_tokens: Option<Vec<u8>>,
    pub uploads: Vec<Upload>,
}

impl Inputs {
    /// The role's template, or an empty pod.
    pub(crate) fn template_pod(&self, role: Role) -> SparkPod {
        let template = match role {
            Role::Driver => &self.driver_template,
            Role::Executor => &self.executor_template,
        };
        match template {
            Some(template) => template.pod.clone(),
            None => {
                SparkPod::from_pod(json!({"apiVersion": "v1", "kind": "Pod", "spec": {}}), None)
            }
        }
    }
}
