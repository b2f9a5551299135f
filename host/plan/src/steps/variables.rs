//! What the driver's and the executors' environment variables have in common.

use std::collections::BTreeMap;

use firesteel_core::{Job, SparkPod, keys};
use firesteel_job::objects::referenced_variables;
use serde_json::json;

/// Adds a variable whose value is a field of the pod, such as `status.podIP`.
pub(super) fn add_from_field(pod: &mut SparkPod, name: &str, field: &str) {
    let source = json!({"fieldRef": {"apiVersion": "v1", "fieldPath": field}});
    pod.add_to_container("env", json!({"name": name, "valueFrom": source}));
}

/// The names and values that the conf gives the job's role.
pub(super) fn from_conf(job: &Job) -> Vec<(&str, &str)> {
    in_reference_order(job.conf.with_prefix(keys::ENV_PREFIX.of(job.role)))
}

/// Puts each variable after those that it refers to, since `$(NAME)` expands only earlier names.
fn in_reference_order<'a>(variables: Vec<(&'a str, &'a str)>) -> Vec<(&'a str, &'a str)> {
    /// The work of a depth-first search, which a long chain of references must not recurse through.
    enum Task<'a> {
        Visit(&'a str),
        Emit(&'a str, &'a str),
    }
    let names = variables.iter().rev();
    let mut tasks: Vec<Task<'a>> = names.map(|(name, _)| Task::Visit(name)).collect();
    let mut unvisited: BTreeMap<_, _> = variables.into_iter().collect();
    let mut ordered = Vec::new();
    while let Some(task) = tasks.pop() {
        match task {
            Task::Visit(name) => {
                if let Some(value) = unvisited.remove(name) {
                    tasks.push(Task::Emit(name, value));
                    tasks.extend(referenced_variables(value).map(Task::Visit));
                }
            }
            Task::Emit(name, value) => ordered.push((name, value)),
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
