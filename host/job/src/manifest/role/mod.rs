//! `spec.driver` and `spec.executor`.
//!
//! What the operator would pass to `spark-submit` goes into the conf. What its webhook would add to
//! the pod goes into a pod template.

mod conf;
mod pod;
mod variables;
mod volumes;

use firesteel_core::{Role, SparkPod, keys, schema};
use serde_json::json;

use super::Manifest;
use super::fields::Fields;
use super::shared::Shared;
use crate::objects::with_spark_container_first;
use crate::{Environment, names};

pub(super) fn read(
    role: Role,
    mut fields: Fields<'_>,
    shared: &Shared,
    manifest: &mut Manifest,
    environment: &mut Environment,
) {
    let template = read_template(role, &mut fields);
    let mut reader = RoleReader {
        role,
        fields,
        shared,
        manifest,
        template,
    };
    reader.copy_to_conf();
    reader.copy_to_template();
    reader.add_variables();
    reader.add_volumes();
    reader.limit_memory();
    if reader.template != empty_pod() {
        reader.publish_template(environment);
    }
}

fn empty_pod() -> SparkPod {
    SparkPod::from_pod(json!({}), None)
}

fn read_template(role: Role, fields: &mut Fields<'_>) -> SparkPod {
    let template = fields.take("template");
    if template.is_null() {
        return empty_pod();
    }
    if let Err(mismatch) = schema::conform_pod(&mut template.clone()) {
        let what = format!("is not a pod template: {mismatch}");
        let fix = "see `kubectl explain podtemplate.template`";
        fields.refuse("template", &what, fix);
        return empty_pod();
    }
    SparkPod::from_pod(template, Some(&names::spark_container(role)))
}

/// Moves one role's fields into the manifest's conf, and into that role's pod template.
struct RoleReader<'a, 'b> {
    role: Role,
    fields: Fields<'a>,
    shared: &'b Shared,
    manifest: &'b mut Manifest,
    template: SparkPod,
}

impl RoleReader<'_, '_> {
    /// Sets a conf key, with `field` as its origin.
    fn set(&mut self, key: &str, value: &str, field: &str) {
        let origin = self.fields.origin(field);
        self.manifest.settings.set(key, value, origin);
    }

    /// Makes the template a file of `environment`, and names it in the conf.
    fn publish_template(self, environment: &mut Environment) {
        let key = keys::POD_TEMPLATE_FILE.of(self.role);
        if self.manifest.has(key) {
            let what = format!("and the fields beside it replace {key}");
            let fix = "move that file's content into the manifest";
            self.fields.warn("template", &what, fix);
        }
        let name = self.fields.place().to_owned();
        let content = with_spark_container_first(&self.template).to_string();
        environment.inline_files.insert(name.clone(), content);
        let settings = &mut self.manifest.settings;
        settings.set(key, &name, name.clone());
        settings
            .conf
            .remove(keys::POD_TEMPLATE_CONTAINER.of(self.role));
    }
}
