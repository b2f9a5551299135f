//! Fields that a pod template sets in vain.

use std::collections::HashSet;

use firesteel_core::{Error, keys};

use super::checker::Checker;
use crate::fold::{Built, MANIFEST_STEP};

pub(super) fn overwritten_fields(checker: &mut Checker<'_>) {
    let key = keys::POD_TEMPLATE_FILE.of(checker.role);
    if checker.conf.get(key).is_none() {
        return;
    }
    let paths = overwritten_by_spark(checker.built);
    if !paths.is_empty() {
        let paths = paths.join(", ");
        let message = format!("Spark overwrites these fields of the template: {paths}");
        let fix = "set them through Spark's conf keys, and remove them from the template";
        checker.warn(Error::at(key, message).fix(fix));
    }
}

fn overwritten_by_spark(built: &Built) -> Vec<&str> {
    let steps = built.trace.iter();
    let sparks_steps = steps.filter(|step| !step.is_plugin && step.step != MANIFEST_STEP);
    let mut changed_before = HashSet::new();
    let mut paths = Vec::new();
    for change in sparks_steps.flat_map(|step| &step.changes) {
        // Only the first change to a field finds the template's value there.
        let is_first = changed_before.insert(&change.path);
        let replaces_a_value = !change.old.is_null() && !change.old.is_array();
        // Volumes and mounts that clash have rules of their own.
        if is_first && replaces_a_value && !change.path.contains(".volume") {
            paths.push(change.path.as_str());
        }
    }
    paths
}
