//! What the driver's and the executors' basic steps have in common.

use std::collections::BTreeMap;

use firesteel_core::{Error, Extras, Job, Role, SparkPod};
use firesteel_job::objects::APP_ID_LABEL;
use firesteel_job::{Since, keys, names};
use serde_json::json;

use super::Context;

/// Fills in `{{APP_ID}}` and `{{EXECUTOR_ID}}`, which is empty for the driver.
pub fn with_ids(text: &str, context: Context<'_>, job: &Job) -> String {
    let executor_id = if job.role == Role::Driver {
        ""
    } else {
        context.executor_id
    };
    text.replace("{{APP_ID}}", &job.app_id)
        .replace("{{EXECUTOR_ID}}", executor_id)
}

/// Spark's labels and the conf's, but not the template's.
pub fn labels(context: Context<'_>, job: &Job, extras: &mut Extras) -> BTreeMap<String, String> {
    let mut reserved = vec![
        (APP_ID_LABEL, job.app_id.clone()),
        (
            "spark-app-name",
            names::app_label(&context.application.name),
        ),
        ("spark-role", job.role.to_string()),
        ("spark-version", job.spark_version.clone()),
    ];
    if job.role == Role::Executor {
        reserved.extend([
            ("spark-exec-id", context.executor_id.to_string()),
            ("spark-exec-resourceprofile-id", context.profile.to_string()),
        ]);
    }
    let mut labels: BTreeMap<String, String> = reserved
        .into_iter()
        .map(|(name, value)| (name.to_owned(), value))
        .collect();
    let prefix = keys::of(job.role, "label.");
    for (name, value) in job.conf.with_prefix(&prefix) {
        if labels.contains_key(name) {
            extras.errors.push(
                Error::at(format!("{prefix}{name}"), "Spark sets this label itself")
                    .fix("choose another label"),
            );
            continue;
        }
        let value = if context.has(Since::IDS_IN_LABELS) {
            with_ids(value, context, job)
        } else {
            value.to_owned()
        };
        labels.insert(name.to_owned(), value);
    }
    labels
}

pub fn apply(context: Context<'_>, job: &Job, name: &str, pod: &mut SparkPod, extras: &mut Extras) {
    let (conf, role) = (&job.conf, job.role);
    let own_or_shared = |rest: &str| {
        conf.get(&keys::of(role, rest))
            .or(conf.get(&format!("{}{rest}", keys::KUBERNETES)))
    };

    pod.pod["metadata"]["name"] = json!(name);
    for (label, value) in labels(context, job, extras) {
        pod.set_label(&label, value);
    }
    for (annotation, value) in conf.with_prefix(&keys::of(role, "annotation.")) {
        pod.set_annotation(annotation, with_ids(value, context, job));
    }
    for prefix in [
        "spark.kubernetes.node.selector.",
        &keys::of(role, "node.selector."),
    ] {
        for (label, value) in conf.with_prefix(prefix) {
            pod.pod["spec"]["nodeSelector"][label] = json!(value);
        }
    }
    for secret in conf.list("spark.kubernetes.container.image.pullSecrets") {
        pod.add_to_spec("imagePullSecrets", json!({"name": secret}));
    }
    if let Some(scheduler) = own_or_shared("scheduler.name") {
        pod.pod["spec"]["schedulerName"] = json!(scheduler);
    }

    let container = &mut pod.container;
    if container["name"].is_null() {
        container["name"] = json!(format!("spark-kubernetes-{role}"));
    }
    match own_or_shared("container.image") {
        Some(image) if context.has(Since::VERSION_IN_IMAGE) => {
            container["image"] = json!(image.replace("{{SPARK_VERSION}}", &job.spark_version))
        }
        Some(image) => container["image"] = json!(image),
        None => {
            let fix = format!(
                "set it to an image with Spark in it, such as apache/spark:{}",
                job.spark_version
            );
            extras
                .errors
                .push(Error::at("spark.kubernetes.container.image", "is not set").fix(fix));
        }
    }
    container["imagePullPolicy"] = json!(
        conf.get("spark.kubernetes.container.image.pullPolicy")
            .unwrap_or("IfNotPresent")
    );
    if context.has(Since::PRIVILEGE_ESCALATION) {
        let allowed = own_or_shared("securityContext.allowPrivilegeEscalation")
            .is_some_and(|flag| flag.trim().eq_ignore_ascii_case("true"));
        container["securityContext"]["allowPrivilegeEscalation"] = json!(allowed);
    }
}

pub fn add_field_env(pod: &mut SparkPod, name: &str, field: &str) {
    pod.add_to_container(
        "env",
        json!({"name": name, "valueFrom": {"fieldRef": {"apiVersion": "v1", "fieldPath": field}}}),
    );
}

/// Puts each variable after those that it refers to, since `$(NAME)` expands only earlier names.
pub fn in_reference_order<'a>(variables: Vec<(&'a str, &'a str)>) -> Vec<(&'a str, &'a str)> {
    let mut stack: Vec<_> = variables
        .iter()
        .rev()
        .map(|(name, _)| (*name, None))
        .collect();
    let mut unvisited: BTreeMap<_, _> = variables.into_iter().collect();
    let mut ordered = Vec::new();
    while let Some((name, ready)) = stack.pop() {
        if let Some(value) = ready {
            ordered.push((name, value));
        } else if let Some(value) = unvisited.remove(name) {
            stack.push((name, Some(value)));
            stack.extend(
                value
                    .split("$(")
                    .skip(1)
                    .filter_map(|rest| Some((rest.split_once(')')?.0, None))),
            );
        }
    }
    ordered
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_variable_follows_those_it_refers_to_and_cycles_end() {
        let ordered = in_reference_order(vec![
            ("A", "$(C)/$(HOME)"),
            ("B", "$(B)"),
            ("C", "$(D)"),
            ("D", "$(A)"),
        ]);
        assert_eq!(
            ordered.iter().map(|(name, _)| *name).collect::<Vec<_>>(),
            ["D", "C", "A", "B"]
        );
    }
}
