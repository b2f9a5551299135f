//! What a step did to a pod, field by field.

use std::collections::{BTreeMap, BTreeSet};

use firesteel_core::SparkPod;
use firesteel_core::rebase::identity;
use firesteel_job::objects::{entries, items};
use serde::Serialize;
use serde_json::Value;

/// One field that a step added, changed or removed.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Change {
    /// Such as `metadata.labels.team`, `spec.volumes[scratch]` or, in Spark's container,
    /// `container.env[MODE]`.
    pub path: String,
    /// Null if the field was absent.
    pub old: Value,
    /// Null if the field was removed.
    pub new: Value,
}

impl Change {
    fn new(path: &str, old: &Value, new: &Value) -> Self {
        Self {
            path: path.to_owned(),
            old: old.clone(),
            new: new.clone(),
        }
    }

    /// Whether one of the two paths lies within the other.
    pub(crate) fn touches(&self, path: &str) -> bool {
        is_within(&self.path, path) || is_within(path, &self.path)
    }
}

fn is_within(inner: &str, outer: &str) -> bool {
    let rest = inner.strip_prefix(outer);
    rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
}

pub(super) fn between(old: &SparkPod, new: &SparkPod) -> Vec<Change> {
    let mut changes = Vec::new();
    compare("", &old.pod, &new.pod, &mut changes);
    compare("container", &old.container, &new.container, &mut changes);
    changes
}

fn compare(path: &str, old: &Value, new: &Value, changes: &mut Vec<Change>) {
    if old == new {
        return;
    }
    let is_map = |value: &Value| value.is_object() || value.is_null();
    if is_map(old) && is_map(new) {
        compare_maps(path, old, new, changes);
    } else if let (Some(old), Some(new)) = (by_identity(old), by_identity(new)) {
        compare_lists(path, &old, &new, changes);
    } else {
        changes.push(Change::new(path, old, new));
    }
}

fn compare_maps(path: &str, old: &Value, new: &Value, changes: &mut Vec<Change>) {
    let both = entries(old).chain(entries(new));
    let fields: BTreeSet<&str> = both.map(|(field, _)| field).collect();
    if fields.is_empty() {
        // An empty map was added or removed.
        changes.push(Change::new(path, old, new));
    }
    for field in fields {
        let path = format!("{path}.{field}");
        let path = path.trim_start_matches('.');
        compare(path, &old[field], &new[field], changes);
    }
}

/// A list's items, by the name or the path that tells each from the others.
type Items<'a> = BTreeMap<&'a str, &'a Value>;

/// An item that was added or removed is one change, and not one for each of its fields.
fn compare_lists(path: &str, old: &Items<'_>, new: &Items<'_>, changes: &mut Vec<Change>) {
    let names: BTreeSet<&str> = old.keys().chain(new.keys()).copied().collect();
    for name in names {
        let path = format!("{path}[{name}]");
        match (old.get(name), new.get(name)) {
            (Some(old), Some(new)) => compare(&path, old, new, changes),
            (Some(removed), None) => changes.push(Change::new(&path, removed, &Value::Null)),
            (None, Some(added)) => changes.push(Change::new(&path, &Value::Null, added)),
            (None, None) => {}
        }
    }
}

/// Nothing unless `list` is a list whose items all have an identity. Of two items with one
/// identity the later counts, as it does for variables.
fn by_identity(list: &Value) -> Option<Items<'_>> {
    if !list.is_array() && !list.is_null() {
        return None;
    }
    let mut found = Items::new();
    for item in items(list) {
        found.insert(identity(item)?, item);
    }
    Some(found)
}
