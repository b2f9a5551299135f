//! The fields that only templates and plugins write, so that no other conf key is to blame.

use firesteel_core::Error;
use firesteel_job::objects::{entries, items, text};
use serde_json::Value;

use super::checker::{Checker, Container};

pub(super) fn check(checker: &mut Checker<'_>) {
    let spec = checker.spec();
    for toleration in items(&spec["tolerations"]) {
        check_toleration(checker, toleration);
    }
    for constraint in items(&spec["topologySpreadConstraints"]) {
        check_spread_constraint(checker, constraint);
    }
    for volume in items(&spec["volumes"]) {
        check_volume_source(checker, volume);
    }
    check_affinity(checker, &spec["affinity"]);
    for container in &checker.containers() {
        check_container(checker, container);
    }
}

fn check_toleration(checker: &mut Checker<'_>, toleration: &Value) {
    const PATH: &str = "spec.tolerations";
    const OPERATORS: &[&str] = &["Equal", "Exists", "Gt", "Lt"];
    const EFFECTS: &[&str] = &["NoExecute", "NoSchedule", "PreferNoSchedule"];
    require_one_of(checker, PATH, toleration, "operator", OPERATORS);
    require_one_of(checker, PATH, toleration, "effect", EFFECTS);
    let is_exists = toleration["operator"] == "Exists";
    if is_exists && is_set(&toleration["value"]) {
        let error = Error::new("Exists takes no value").fix("use Equal, or remove the value");
        checker.refuse(PATH, &[], error);
    }
    if !is_exists && !is_set(&toleration["key"]) {
        let error = Error::new("one has no key").fix("add a key, or use the operator Exists");
        checker.refuse(PATH, &[], error);
    }
}

fn check_spread_constraint(checker: &mut Checker<'_>, constraint: &Value) {
    const PATH: &str = "spec.topologySpreadConstraints";
    const ACTIONS: &[&str] = &["DoNotSchedule", "ScheduleAnyway"];
    let is_complete = constraint["maxSkew"].as_i64() > Some(0)
        && is_set(&constraint["topologyKey"])
        && is_set(&constraint["whenUnsatisfiable"]);
    if !is_complete {
        let fix = "give it a topologyKey, whenUnsatisfiable and a maxSkew above 0";
        checker.refuse(PATH, &[], Error::new("one is incomplete").fix(fix));
    }
    require_one_of(checker, PATH, constraint, "whenUnsatisfiable", ACTIONS);
}

fn check_volume_source(checker: &mut Checker<'_>, volume: &Value) {
    let path = format!("spec.volumes[{}]", text(&volume["name"]));
    let sources = entries(volume).filter(|(_, field)| field.is_object());
    if sources.count() > 1 {
        let error = Error::new("it has several sources").fix("keep one");
        checker.refuse(&path, &[], error);
    }
    if !volume["hostPath"].is_null() && !is_set(&volume["hostPath"]["path"]) {
        let error = Error::new("hostPath has no path").fix("add one");
        checker.refuse(&path, &[], error);
    }
}

/// Checks the expressions in `part`, which is the affinity or anything inside it.
fn check_affinity(checker: &mut Checker<'_>, part: &Value) {
    for expression in items(&part["matchExpressions"]) {
        check_expression(checker, expression);
    }
    for (_, field) in entries(part) {
        check_affinity(checker, field);
    }
    for item in items(part) {
        check_affinity(checker, item);
    }
}

fn check_expression(checker: &mut Checker<'_>, expression: &Value) {
    const PATH: &str = "spec.affinity";
    const OPERATORS: &[&str] = &["In", "NotIn", "Exists", "DoesNotExist", "Gt", "Lt"];
    require_one_of(checker, PATH, expression, "operator", OPERATORS);
    let takes_values = !matches!(text(&expression["operator"]), "Exists" | "DoesNotExist");
    let has_values = !items(&expression["values"]).is_empty();
    if takes_values != has_values {
        let label = &expression["key"];
        let error = Error::new(format!("the values for {label} do not suit its operator"));
        let fix = "give values to any operator but Exists and DoesNotExist";
        checker.refuse(PATH, &[], error.fix(fix));
    }
}

fn check_container(checker: &mut Checker<'_>, container: &Container<'_>) {
    const POLICIES: &[&str] = &["Always", "IfNotPresent", "Never"];
    let path = format!("{}.imagePullPolicy", container.path);
    require_one_of(checker, &path, container.json, "imagePullPolicy", POLICIES);
    for variable in items(&container.json["env"]) {
        if variable["valueFrom"].is_object() && is_set(&variable["value"]) {
            let path = format!("{}.env[{}]", container.path, text(&variable["name"]));
            let error = Error::new("it has both value and valueFrom").fix("keep one");
            checker.refuse(&path, &[], error);
        }
    }
}

/// A field that is absent or empty has a default.
fn require_one_of(
    checker: &mut Checker<'_>,
    path: &str,
    object: &Value,
    field: &str,
    choices: &[&str],
) {
    let value = text(&object[field]);
    if !value.is_empty() && !choices.contains(&value) {
        let error = Error::new(format!("{value:?} is no {field}"));
        let fix = format!("use one of: {}", choices.join(" "));
        checker.refuse(path, &[], error.fix(fix));
    }
}

fn is_set(field: &Value) -> bool {
    !text(field).is_empty()
}
