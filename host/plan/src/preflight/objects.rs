//! The API server's rules for the objects around the pods.

use std::collections::HashSet;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use firesteel_core::{Conf, Error, Role};
use firesteel_job::Problems;
use firesteel_job::names::Rule;
use firesteel_job::objects::{MAX_OBJECT_BYTES, items, text, title};
use serde_json::Value;

use crate::plan::Plan;
use crate::steps::conf_map::PROPERTIES;
use crate::steps::declared_volumes as volumes;

const MAX_ANNOTATION_BYTES: usize = 256 << 10;

/// A field under `metadata` that breaks a rule.
pub struct BadMetadata {
    /// `label` or `annotation`.
    pub family: &'static str,
    pub name: String,
    pub error: Error,
}

pub fn entries(map: &Value) -> impl Iterator<Item = (&str, &Value)> {
    map.as_object()
        .into_iter()
        .flatten()
        .map(|(key, value)| (key.as_str(), value))
}

pub fn bad_label(name: &str, value: &str) -> Option<Error> {
    if !Rule::QualifiedName.allows(name) {
        return Some(
            Error::new(format!("{name:?} cannot be a label's name"))
                .fix(Rule::QualifiedName.advice()),
        );
    }
    let fix = if value.contains("{{") {
        "Spark fills in {{APP_ID}} in pod labels only from 4.0; use an annotation"
    } else {
        Rule::LabelValue.advice()
    };
    (!Rule::LabelValue.allows(value))
        .then(|| Error::new(format!("{value:?} cannot be the value of the label {name}")).fix(fix))
}

pub fn bad_metadata(metadata: &Value) -> Vec<BadMetadata> {
    let found = |family, name: &str, error| BadMetadata {
        family,
        name: name.to_owned(),
        error,
    };
    let labels = entries(&metadata["labels"])
        .filter_map(|(name, value)| Some(found("label", name, bad_label(name, text(value))?)));
    let mut bad: Vec<BadMetadata> = labels.collect();
    let annotations = || {
        entries(&metadata["annotations"])
            .map(|(name, value)| (name, name.len() + text(value).len()))
    };
    for (name, _) in
        annotations().filter(|(name, _)| !Rule::QualifiedName.allows(&name.to_ascii_lowercase()))
    {
        bad.push(found(
            "annotation",
            name,
            Error::new(format!("{name:?} cannot be an annotation's name"))
                .fix(Rule::QualifiedName.advice()),
        ));
    }
    if annotations().map(|(_, bytes)| bytes).sum::<usize>() > MAX_ANNOTATION_BYTES
        && let Some((name, _)) = annotations().max_by_key(|(_, bytes)| *bytes)
    {
        bad.push(found(
            "annotation",
            name,
            Error::new("the annotations exceed 256 KiB").fix(format!("shorten {name}")),
        ));
    }
    bad
}

pub fn check<'a>(
    objects: impl Iterator<Item = &'a Value>,
    role: Role,
    plan: &Plan,
    problems: &mut Problems,
) {
    let conf = &plan.application.effective_conf;
    let mut seen = HashSet::new();
    for object in objects {
        let (kind, name) = (text(&object["kind"]), text(&object["metadata"]["name"]));
        let mut report = |key: Option<String>, mut error: Error| {
            error.message = format!("{}: {}", title(object), error.message);
            error.key = key.filter(|key| conf.get(key).is_some());
            problems.error(error);
        };
        if !seen.insert((kind, name)) {
            report(
                None,
                Error::new("is created twice").fix("give each volume or step a name of its own"),
            );
        }
        let claims = volumes::all(conf, role)
            .into_iter()
            .filter(|volume| volume.creates_claim() && kind == "PersistentVolumeClaim");
        let prefixes: Vec<String> = claims
            .map(|volume| volume.key(""))
            .chain((kind == "Service").then(|| "spark.kubernetes.driver.service.".to_owned()))
            .collect();
        for BadMetadata {
            family,
            name,
            error,
        } in bad_metadata(&object["metadata"])
        {
            report(
                prefixes
                    .iter()
                    .map(|prefix| format!("{prefix}{family}.{name}"))
                    .find(|key| conf.get(key).is_some()),
                error,
            );
        }
        match kind {
            "ConfigMap" | "Secret" => check_data(object, &plan.driver_conf)
                .into_iter()
                .for_each(|error| report(None, error)),
            "Service"
                if items(&object["spec"]["ipFamilies"]).len() > 1
                    && object["spec"]["ipFamilyPolicy"] == "SingleStack" =>
            {
                let error = Error::new("has two IP families and a single stack")
                    .fix("set spark.kubernetes.driver.service.ipFamilyPolicy=PreferDualStack");
                report(
                    Some("spark.kubernetes.driver.service.ipFamilies".to_owned()),
                    error,
                );
            }
            _ => {}
        }
    }
}

fn check_data(object: &Value, conf: &Conf) -> Vec<Error> {
    let decoded = |value: &Value| {
        BASE64_STANDARD
            .decode(text(value))
            .map_or(0, |bytes| bytes.len())
    };
    let is_secret = object["kind"] == "Secret";
    let data = entries(&object["data"]).map(|(name, value)| {
        (
            if is_secret {
                decoded(value)
            } else {
                text(value).len()
            },
            name,
        )
    });
    let mut sizes: Vec<(usize, &str)> = data
        .chain(entries(&object["binaryData"]).map(|(name, value)| (decoded(value), name)))
        .collect();
    let misnamed = sizes.iter().filter(|(_, name)| !Rule::DataKey.allows(name));
    let mut errors: Vec<Error> = misnamed
        .map(|(_, name)| {
            Error::new(format!("cannot hold a file named {name:?}")).fix(Rule::DataKey.advice())
        })
        .collect();

    let total: usize = sizes.iter().map(|(bytes, _)| bytes).sum();
    if total > MAX_OBJECT_BYTES {
        sizes.sort_unstable_by(|a, b| b.cmp(a));
        let describe =
            |&(bytes, name): &(usize, &str)| match conf.iter().max_by_key(|(_, value)| value.len())
            {
                Some((key, _)) if name == PROPERTIES => {
                    format!("{name} ({bytes}, whose longest value is {key})")
                }
                _ => format!("{name} ({bytes})"),
            };
        let largest: Vec<String> = sizes.iter().take(10).map(describe).collect();
        let message = format!(
            "holds {total} bytes, over Kubernetes' limit of {MAX_OBJECT_BYTES}: {}",
            largest.join(", ")
        );
        errors.push(
            Error::new(message).fix("put the large files in the image, or pass them with --files"),
        );
    }
    errors
}
