//! What a step did to a pod, field by field.

use std::collections::{BTreeMap, BTreeSet};

use firesteel_core::SparkPod;
use firesteel_core::rebase::identity;
use firesteel_job::objects::items;
use serde::Serialize;
use serde_json::Value;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Change {
    /// Such as `metadata.labels.team`, `spec.volumes[scratch]` or, in Spark's container, `container.env[MODE]`.
    pub path: String,
    /// Null if the field was absent.
    pub old: Value,
    /// Null if the field was removed.
    pub new: Value,
}

impl Change {
    /// Whether one of the two paths lies within the other.
    pub(crate) fn touches(&self, path: &str) -> bool {
        let within = |inner: &str, outer| {
            inner
                .strip_prefix(outer)
                .is_some_and(|rest: &str| rest.is_empty() || rest.starts_with(['.', '[']))
        };
        within(&self.path, path) || within(path, &self.path)
    }
}

pub fn between(before: &SparkPod, after: &SparkPod) -> Vec<Change> {
    let mut changes = Vec::new();
    compare("", &before.pod, &after.pod, &mut changes);
    compare(
        "container",
        &before.container,
        &after.container,
        &mut changes,
    );
    changes
}

fn compare(path: &str, old: &Value, new: &Value, changes: &mut Vec<Change>) {
    let mut record = |path: &str, old: &Value, new: &Value| {
        changes.push(Change {
            path: path.to_owned(),
            old: old.clone(),
            new: new.clone(),
        })
    };
    if old == new {
        return;
    }
    if [old, new]
        .iter()
        .all(|value| value.is_object() || value.is_null())
    {
        let fields: BTreeSet<&String> = [old, new]
            .into_iter()
            .filter_map(Value::as_object)
            .flat_map(|map| map.keys())
            .collect();
        if fields.is_empty() {
            return record(path, old, new);
        }
        for field in fields {
            compare(
                format!("{path}.{field}").trim_start_matches('.'),
                &old[field],
                &new[field],
                changes,
            );
        }
    } else if let Some((old, new)) = by_identity(old).zip(by_identity(new)) {
        for name in old.keys().chain(new.keys()).collect::<BTreeSet<_>>() {
            let path = format!("{path}[{name}]");
            match (old.get(name), new.get(name)) {
                (Some(old), Some(new)) => compare(&path, old, new, changes),
                (old, new) => {
                    let value =
                        |item: Option<&&Value>| item.map_or(Value::Null, |item| (*item).clone());
                    changes.push(Change {
                        path,
                        old: value(old),
                        new: value(new),
                    });
                }
            }
        }
    } else {
        record(path, old, new);
    }
}

/// Of two items with one name the later counts, as it does for variables.
fn by_identity(list: &Value) -> Option<BTreeMap<&str, &Value>> {
    (list.is_array() || list.is_null()).then(|| {
        items(list)
            .iter()
            .map(|item| Some((identity(item)?, item)))
            .collect()
    })?
}
