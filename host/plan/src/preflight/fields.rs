//! The API server's rules for the fields of a pod that only templates and plugins write.

use firesteel_core::{Error, SparkPod};
use firesteel_job::objects::{items, text};
use serde_json::Value;

use super::objects::entries;

/// Each with the path of its field.
#[derive(Default)]
struct Faults(Vec<(String, Error)>);

pub fn faults(pod: &SparkPod) -> Vec<(String, Error)> {
    let (mut faults, spec) = (Faults::default(), &pod.pod["spec"]);
    items(&spec["tolerations"])
        .iter()
        .for_each(|toleration| faults.toleration(toleration));
    items(&spec["topologySpreadConstraints"])
        .iter()
        .for_each(|constraint| faults.spread(constraint));
    items(&spec["volumes"])
        .iter()
        .for_each(|volume| faults.volume(volume));
    faults.affinity(&spec["affinity"]);
    faults.container("container", &pod.container);
    for list in ["initContainers", "containers"] {
        items(&spec[list]).iter().for_each(|container| {
            faults.container(
                &format!("spec.{list}[{}]", text(&container["name"])),
                container,
            )
        });
    }
    faults.0
}

impl Faults {
    fn require(&mut self, holds: bool, path: &str, what: &str, fix: &str) {
        self.0
            .extend((!holds).then(|| (path.to_owned(), Error::new(what).fix(fix))));
    }

    /// A field that is absent or empty has a default.
    fn one_of(&mut self, path: &str, object: &Value, field: &str, choices: &str) {
        let value = text(&object[field]);
        if !value.is_empty() && !choices.split(' ').any(|choice| choice == value) {
            self.require(
                false,
                path,
                &format!("{value:?} is no {field}"),
                &format!("use one of: {choices}"),
            );
        }
    }

    fn toleration(&mut self, toleration: &Value) {
        const PATH: &str = "spec.tolerations";
        self.one_of(PATH, toleration, "operator", "Equal Exists Gt Lt");
        self.one_of(
            PATH,
            toleration,
            "effect",
            "NoExecute NoSchedule PreferNoSchedule",
        );
        match toleration["operator"] == "Exists" {
            true => self.require(
                text(&toleration["value"]).is_empty(),
                PATH,
                "Exists takes no value",
                "use Equal, or remove the value",
            ),
            false => self.require(
                !text(&toleration["key"]).is_empty(),
                PATH,
                "one has no key",
                "add a key, or use the operator Exists",
            ),
        }
    }

    fn spread(&mut self, constraint: &Value) {
        const PATH: &str = "spec.topologySpreadConstraints";
        let is_whole = constraint["maxSkew"].as_i64() > Some(0)
            && ["topologyKey", "whenUnsatisfiable"]
                .iter()
                .all(|field| !text(&constraint[field]).is_empty());
        self.require(
            is_whole,
            PATH,
            "one is incomplete",
            "give it a topologyKey, whenUnsatisfiable and a maxSkew above 0",
        );
        self.one_of(
            PATH,
            constraint,
            "whenUnsatisfiable",
            "DoNotSchedule ScheduleAnyway",
        );
    }

    fn volume(&mut self, volume: &Value) {
        let path = format!("spec.volumes[{}]", text(&volume["name"]));
        self.require(
            entries(volume)
                .filter(|(_, field)| field.is_object())
                .count()
                <= 1,
            &path,
            "it has several sources",
            "keep one",
        );
        self.require(
            volume["hostPath"].is_null() || !text(&volume["hostPath"]["path"]).is_empty(),
            &path,
            "hostPath has no path",
            "add one",
        );
    }

    fn affinity(&mut self, part: &Value) {
        const PATH: &str = "spec.affinity";
        for expression in items(&part["matchExpressions"]) {
            self.one_of(
                PATH,
                expression,
                "operator",
                "In NotIn Exists DoesNotExist Gt Lt",
            );
            let takes_values = !matches!(text(&expression["operator"]), "Exists" | "DoesNotExist");
            let what = format!(
                "the values for {} do not suit its operator",
                expression["key"]
            );
            self.require(
                takes_values != items(&expression["values"]).is_empty(),
                PATH,
                &what,
                "give values to any operator but Exists and DoesNotExist",
            );
        }
        entries(part)
            .map(|(_, inner)| inner)
            .chain(items(part))
            .for_each(|inner| self.affinity(inner));
    }

    fn container(&mut self, path: &str, container: &Value) {
        self.one_of(
            &format!("{path}.imagePullPolicy"),
            container,
            "imagePullPolicy",
            "Always IfNotPresent Never",
        );
        for variable in items(&container["env"])
            .iter()
            .filter(|variable| variable["valueFrom"].is_object())
        {
            let path = format!("{path}.env[{}]", text(&variable["name"]));
            self.require(
                text(&variable["value"]).is_empty(),
                &path,
                "it has both value and valueFrom",
                "keep one",
            );
        }
    }
}
