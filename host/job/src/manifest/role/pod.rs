//! A role's fields that go into its pod template as they are.

use firesteel_core::{Role, keys};
use serde_json::{Value, json};

use super::RoleReader;
use crate::Since;
use crate::manifest::NewerKey;

const GRACE_PERIOD: &str = "terminationGracePeriodSeconds";

/// Each field, and the list in the pod's `spec` that its items are added to.
const SPEC_LISTS: [(&str, &str); 4] = [
    ("tolerations", "tolerations"),
    ("hostAliases", "hostAliases"),
    ("initContainers", "initContainers"),
    ("sidecars", "containers"),
];

/// Each field, and the field of the pod's `spec` that it replaces.
const SPEC_FIELDS: [(&str, &str); 6] = [
    ("affinity", "affinity"),
    ("dnsConfig", "dnsConfig"),
    ("podSecurityContext", "securityContext"),
    ("priorityClassName", "priorityClassName"),
    ("shareProcessNamespace", "shareProcessNamespace"),
    (GRACE_PERIOD, GRACE_PERIOD),
];

impl RoleReader<'_, '_> {
    pub(super) fn copy_to_template(&mut self) {
        self.copy_lists();
        self.copy_single_fields();
        if self.fields.is_on("hostNetwork") {
            let spec = &mut self.template.pod["spec"];
            spec["hostNetwork"] = json!(true);
            spec["dnsPolicy"] = json!("ClusterFirstWithHostNet");
        }
        self.copy_gpu();
        self.note_newer_keys();
    }

    fn copy_lists(&mut self) {
        for (field, list) in SPEC_LISTS {
            for item in self.fields.list(field) {
                self.template.add_to_spec(list, item);
            }
        }
        for list in ["envFrom", "ports"] {
            for item in self.fields.list(list) {
                self.template.add_to_container(list, item);
            }
        }
    }

    fn copy_single_fields(&mut self) {
        for (field, in_spec) in SPEC_FIELDS {
            let value = self.fields.take(field);
            if !value.is_null() {
                self.template.pod["spec"][in_spec] = value;
            }
        }
        for field in ["lifecycle", "securityContext"] {
            let value = self.fields.take(field);
            if !value.is_null() {
                self.template.container[field] = value;
            }
        }
    }

    fn copy_gpu(&mut self) {
        let mut gpu = self.fields.inner("gpu");
        if let (Some(name), Some(quantity)) = (gpu.text("name"), gpu.text("quantity"))
            && quantity != "0"
        {
            self.template.container["resources"]["limits"][name] = json!(quantity);
        }
    }

    /// Notes the template's fields that newer Sparks overwrite from a conf key.
    fn note_newer_keys(&mut self) {
        if self.role == Role::Executor
            && let Some(seconds) = self.template.pod["spec"].get(GRACE_PERIOD)
        {
            self.manifest.newer_keys.push(NewerKey {
                since: Since::EXECUTOR_GRACE_PERIOD,
                key: keys::EXECUTOR_GRACE_PERIOD,
                value: conf_value(seconds),
                origin: self.fields.origin(GRACE_PERIOD),
            });
        }
        let security = &self.template.container["securityContext"];
        if let Some(allowed) = security.get("allowPrivilegeEscalation") {
            self.manifest.newer_keys.push(NewerKey {
                since: Since::PRIVILEGE_ESCALATION,
                key: keys::ROLE_ALLOW_PRIVILEGE_ESCALATION.of(self.role),
                value: conf_value(allowed),
                origin: self
                    .fields
                    .origin("securityContext.allowPrivilegeEscalation"),
            });
        }
    }
}

fn conf_value(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}
