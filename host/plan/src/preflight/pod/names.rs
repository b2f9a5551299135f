//! The pod's labels, annotations and node selector, and the names in its metadata and spec.

use firesteel_core::keys;
use firesteel_job::names::Rule::{DnsLabel, DnsSubdomain};
use firesteel_job::objects::{entries, text};

use super::checker::Checker;
use crate::preflight::metadata::{self, Fault, Map};

pub(super) fn labels_and_annotations(checker: &mut Checker<'_>) {
    for Fault { map, name, error } in metadata::faults(checker.metadata()) {
        let (field, prefix) = match map {
            Map::Labels => ("labels", keys::LABEL_PREFIX),
            Map::Annotations => ("annotations", keys::ANNOTATION_PREFIX),
        };
        let key = format!("{}{name}", prefix.of(checker.role));
        checker.refuse(&format!("metadata.{field}.{name}"), &[&key], error);
    }
}

pub(super) fn node_selector(checker: &mut Checker<'_>) {
    for (name, value) in entries(&checker.spec()["nodeSelector"]) {
        if let Err(error) = metadata::check_label(name, text(value)) {
            let path = format!("spec.nodeSelector.{name}");
            let own = format!("{}{name}", keys::ROLE_NODE_SELECTOR_PREFIX.of(checker.role));
            let shared = format!("{}{name}", keys::NODE_SELECTOR_PREFIX);
            checker.refuse(&path, &[&own, &shared], error);
        }
    }
}

pub(super) fn pod_and_host(checker: &mut Checker<'_>) {
    // Spark reads the first of these only for the driver, and the second only for executors.
    let name_key = format!("spark.kubernetes.{}.pod.name", checker.role);
    let prefix_key = format!("spark.kubernetes.{}.podNamePrefix", checker.role);
    // A prefix that is no name at all has been reported as such.
    if let Some(prefix) = checker.conf.get(&prefix_key)
        && !DnsSubdomain.allows(prefix)
    {
        return;
    }
    let name = &checker.metadata()["name"];
    checker.require_name(
        "metadata.name",
        &[&name_key],
        name,
        DnsSubdomain,
        "a pod's name",
    );
    let host = &checker.spec()["hostname"];
    checker.require_name(
        "spec.hostname",
        &[&prefix_key],
        host,
        DnsLabel,
        "a host name",
    );
}

pub(super) fn account_and_priority_class(checker: &mut Checker<'_>) {
    // Executors fall back on the driver's account.
    let account_keys = [
        keys::SERVICE_ACCOUNT.of(checker.role),
        keys::SERVICE_ACCOUNT.driver,
    ];
    optional_name(
        checker,
        "serviceAccountName",
        &account_keys,
        "a service account",
    );
    optional_name(checker, "priorityClassName", &[], "a priority class");
}

/// Checks a field of the spec that names an object, unless it is empty.
fn optional_name(checker: &mut Checker<'_>, field: &str, suspects: &[&str], what: &str) {
    let name = &checker.spec()[field];
    if name != "" {
        checker.require_name(&format!("spec.{field}"), suspects, name, DnsSubdomain, what);
    }
}
