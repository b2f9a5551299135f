//! A manifest's changes to the driver that Spark's steps would overwrite in a template.

use firesteel_core::{SparkPod, keys};
use serde_json::{Value, json};

use crate::objects::text;

/// The variables and the memory limit to give the driver after Spark's steps have run.
#[derive(Clone, Default)]
pub struct LateChanges {
    pub(crate) variables: Vec<Value>,
    pub(crate) memory_limit: Option<String>,
}

impl LateChanges {
    /// Drops the variable that `key` sets, since the command line wins over the manifest.
    pub(crate) fn drop_overridden_by(&mut self, key: &str) {
        if let Some(name) = key.strip_prefix(keys::ENV_PREFIX.driver) {
            self.variables
                .retain(|variable| text(&variable["name"]) != name);
        }
    }

    /// Makes the changes to the driver's pod.
    pub fn apply(&self, driver: &mut SparkPod) {
        for variable in &self.variables {
            driver.add_to_container("env", variable.clone());
        }
        if let Some(limit) = &self.memory_limit {
            driver.container["resources"]["limits"]["memory"] = json!(limit);
        }
    }
}
