//! The API server's rules for the labels and annotations of any object.

use firesteel_core::Error;
use firesteel_job::names::Rule;
use firesteel_job::objects::{entries, text};
use serde_json::Value;

const MAX_ANNOTATION_BYTES: usize = 256 << 10;

#[derive(Clone, Copy)]
pub(super) enum Map {
    Labels,
    Annotations,
}

/// A label or an annotation that breaks a rule.
pub(super) struct Fault<'a> {
    pub map: Map,
    pub name: &'a str,
    pub error: Error,
}

pub(super) fn faults(metadata: &Value) -> Vec<Fault<'_>> {
    let mut faults = Vec::new();
    let mut add = |map, name, error| faults.push(Fault { map, name, error });
    for (name, value) in entries(&metadata["labels"]) {
        if let Err(error) = check_label(name, text(value)) {
            add(Map::Labels, name, error);
        }
    }
    for (name, _) in entries(&metadata["annotations"]) {
        if !Rule::QualifiedName.allows(&name.to_ascii_lowercase()) {
            let error = Error::new(format!("{name:?} cannot be an annotation's name"));
            let error = error.fix(Rule::QualifiedName.advice());
            add(Map::Annotations, name, error);
        }
    }
    if let Some(name) = largest_if_over_limit(&metadata["annotations"]) {
        let error = Error::new("the annotations exceed 256 KiB");
        add(Map::Annotations, name, error.fix(format!("shorten {name}")));
    }
    faults
}

/// A node selector's entries follow the same rules.
pub(super) fn check_label(name: &str, value: &str) -> Result<(), Error> {
    if !Rule::QualifiedName.allows(name) {
        let error = Error::new(format!("{name:?} cannot be a label's name"));
        return Err(error.fix(Rule::QualifiedName.advice()));
    }
    if !Rule::LabelValue.allows(value) {
        let error = Error::new(format!("{value:?} cannot be the value of the label {name}"));
        let fix = if value.contains("{{") {
            "Spark fills in {{APP_ID}} in pod labels only from 4.0; use an annotation"
        } else {
            Rule::LabelValue.advice()
        };
        return Err(error.fix(fix));
    }
    Ok(())
}

/// The name of the largest annotation, if together they are too large.
fn largest_if_over_limit(annotations: &Value) -> Option<&str> {
    let bytes = |(name, value): &(&str, &Value)| name.len() + text(value).len();
    let total: usize = entries(annotations).map(|entry| bytes(&entry)).sum();
    let (largest, _) = entries(annotations).max_by_key(bytes)?;
    (total > MAX_ANNOTATION_BYTES).then_some(largest)
}
