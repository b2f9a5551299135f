//! A pod template, from its text to the pod that Spark starts with.

use firesteel_core::{Error, Result, Role, SparkPod, schema};
use firesteel_job::formats::yaml;
use firesteel_job::objects::items;
use firesteel_job::{Application, Problems, Since, keys};
use serde_json::{Value, json};

pub const SERVICE_LINKS: &str = "spark.firesteel.enableServiceLinks";

/// What `kubectl get -o yaml` leaves in a file, and the API server refuses or ignores on creation.
const SET_BY_SERVER: [&str; 5] = [
    "creationTimestamp",
    "generation",
    "managedFields",
    "resourceVersion",
    "uid",
];

pub struct Template {
    pub text: String,
    pub pod: SparkPod,
    /// Whether the driver would read `text` as `pod`.
    pub is_portable: bool,
}

impl Template {
    pub fn parse(
        content: String,
        name: &str,
        role: Role,
        application: &Application,
        problems: &mut Problems,
    ) -> Result<Self> {
        let key = keys::of(role, "podTemplateFile");
        let yaml::Document {
            value: mut whole,
            mut is_portable,
        } = yaml::parse(&content, name)?;
        // Spark's own manual writes `Kind:`.
        let kind = ["Kind", "kind"]
            .into_iter()
            .filter_map(|field| whole.as_object_mut()?.remove(field))
            .last();
        if let Some(other) = kind.as_ref().filter(|kind| **kind != "Pod") {
            return Err(Error::new(format!("{name} has the kind {other}"))
                .fix("write the template as a Pod"));
        }
        is_portable &=
            kind.is_some() && whole["apiVersion"].is_string() && whole["spec"].is_object();
        (whole["apiVersion"], whole["kind"]) = (json!("v1"), json!("Pod"));
        let report = schema::conform_pod(&mut whole).map_err(|mismatch| {
            Error::new(format!("{name} is not a valid pod: {mismatch}"))
                .fix("see `kubectl explain pod` for that field's shape")
        })?;
        is_portable &= !report.has_other_spellings
            && (!report.has_octal || application.version.has(Since::OCTAL_MODES));
        for path in report.unknown.iter().take(20) {
            let unknown = Error::at(
                &key,
                format!(
                    "{name}: {path} is not a field that this release of Kubernetes has, and is passed on as it is"
                ),
            );
            problems.warn(unknown.fix("check its spelling and indentation"));
        }
        if let Some(metadata) = whole.get_mut("metadata").and_then(Value::as_object_mut) {
            is_portable &= SET_BY_SERVER
                .iter()
                .filter_map(|field| metadata.remove(*field))
                .count()
                == 0;
        }
        if whole["spec"].is_null() {
            whole["spec"] = json!({});
        }

        let container_key = keys::of(role, "podTemplateContainerName");
        let wanted = application.effective_conf.get(&container_key);
        let pod = SparkPod::from_pod(whole, wanted);
        if let Some(wanted) = wanted.filter(|wanted| pod.container["name"] != *wanted) {
            let absent = Error::at(
                container_key,
                format!("{name} has no container {wanted}, so its first one runs Spark"),
            );
            problems.warn(absent.fix("name one of the template's containers"));
        }
        let usual = format!("spark-kubernetes-{role}");
        if wanted.is_none()
            && items(&pod.pod["spec"]["containers"])
                .iter()
                .any(|sidecar| sidecar["name"] == usual)
        {
            let first = Error::at(
                &key,
                format!("Spark runs in the first container of {name}, and not in {usual}"),
            );
            problems.warn(first.fix(format!(
                "put it first, or name it in {}",
                keys::of(role, "podTemplateContainerName")
            )));
        }
        Ok(Self {
            text: content,
            pod,
            is_portable,
        })
    }
}
