//! The API server's rules for the files in a ConfigMap or a Secret.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use firesteel_core::{Conf, Error};
use firesteel_job::names::Rule;
use firesteel_job::objects::{MAX_OBJECT_BYTES, entries, text};
use serde_json::Value;

use crate::steps::conf_map::PROPERTIES;

/// How many of the largest files an error lists.
const MAX_LISTED: usize = 10;

/// Ordered by size first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct FileSize<'a> {
    bytes: usize,
    name: &'a str,
}

/// `driver_conf` is what `spark.properties` holds, if the object has that file.
pub(super) fn faults(object: &Value, driver_conf: &Conf) -> Vec<Error> {
    let mut files = file_sizes(object);
    let mut errors = Vec::new();
    for FileSize { name, .. } in &files {
        if !Rule::DataKey.allows(name) {
            let error = Error::new(format!("cannot hold a file named {name:?}"));
            errors.push(error.fix(Rule::DataKey.advice()));
        }
    }
    let total: usize = files.iter().map(|file| file.bytes).sum();
    if total > MAX_OBJECT_BYTES {
        files.sort_unstable();
        let largest = files.iter().rev().take(MAX_LISTED);
        let listed: Vec<String> = largest.map(|file| describe(file, driver_conf)).collect();
        let message = format!(
            "holds {total} bytes, over Kubernetes' limit of {MAX_OBJECT_BYTES}: {}",
            listed.join(", ")
        );
        let fix = "put the large files in the image, or pass them with --files";
        errors.push(Error::new(message).fix(fix));
    }
    errors
}

fn file_sizes(object: &Value) -> Vec<FileSize<'_>> {
    let mut files = Vec::new();
    for (name, content) in entries(&object["data"]) {
        let bytes = if object["kind"] == "Secret" {
            decoded_bytes(content)
        } else {
            text(content).len()
        };
        files.push(FileSize { bytes, name });
    }
    for (name, content) in entries(&object["binaryData"]) {
        let bytes = decoded_bytes(content);
        files.push(FileSize { bytes, name });
    }
    files
}

fn decoded_bytes(base64: &Value) -> usize {
    let decoded = BASE64_STANDARD.decode(text(base64));
    decoded.map_or(0, |bytes| bytes.len())
}

fn describe(file: &FileSize<'_>, driver_conf: &Conf) -> String {
    let FileSize { bytes, name } = file;
    if *name == PROPERTIES
        && let Some((key, _)) = driver_conf.iter().max_by_key(|(_, value)| value.len())
    {
        return format!("{name} ({bytes}, whose longest value is {key})");
    }
    format!("{name} ({bytes})")
}
