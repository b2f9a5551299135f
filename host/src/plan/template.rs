//! Pod templates: reading them, and mending what Spark would get wrong.

use firesteel_core::{Conf, Error, Job, Result, Role, SparkPod};
use k8s_openapi::api::core::v1::Pod;
use serde_json::{Value, json};

use crate::Problems;
use crate::formats::{schema, yaml};
use crate::job::{Application, Since, keys};
use crate::names::LOCAL_DIR_PREFIX;
use crate::objects::{items, text};
use crate::steps::{self, Context, local_dirs, volumes};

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
        let report = schema::conform::<Pod>(&mut whole).map_err(|mismatch| {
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
        let wanted = application.conf.get(&container_key);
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

pub fn apply_service_links(conf: &Conf, template: &mut SparkPod) {
    if let Ok(Some(enabled)) = conf.flag(SERVICE_LINKS) {
        template.pod["spec"]["enableServiceLinks"] = json!(enabled);
    }
}

/// The driver's own code builds executors, so its faults are avoided through its input.
pub fn repair_for_executors(
    context: Context<'_>,
    job: &Job,
    template: &mut SparkPod,
    problems: &mut Problems,
) {
    keep_service_account(&job.conf, &mut template.pod["spec"], problems);

    let is_local_dir = |name: &str| name.starts_with(LOCAL_DIR_PREFIX);
    let would_clash = items(&template.pod["spec"]["volumes"])
        .iter()
        .any(|volume| {
            text(&volume["name"])
                .strip_prefix(LOCAL_DIR_PREFIX)
                .is_some_and(|number| number.parse::<u32>().is_ok())
        });
    let conf_has_one = volumes::declared(&job.conf, Role::Executor)
        .iter()
        .any(|volume| is_local_dir(volume.name));
    if would_clash
        && !conf_has_one
        && !steps::excludes(&job.conf, Role::Executor, "LocalDirsFeatureStep")
    {
        problems.note(local_dirs::provide(context, job, template));
    }
}

/// Spark replaces the template's account unless the deprecated field names it, and applies none
/// if that field is empty.
fn keep_service_account(conf: &Conf, spec: &mut Value, problems: &mut Problems) {
    let (Some((key, configured)), Some(fields)) =
        (steps::executor_account(conf), spec.as_object_mut())
    else {
        return;
    };
    let named = ["serviceAccountName", "serviceAccount"]
        .iter()
        .find_map(|field| fields.get(*field).filter(|account| **account != ""))
        .cloned();
    match named {
        None => drop(fields.remove("serviceAccount")),
        Some(account) if account == configured && !fields.contains_key("serviceAccount") => {}
        Some(account) => {
            if account != configured {
                let conflict = format!(
                    "executors run as the account {account} of their template, not as {configured:?}"
                );
                problems.warn(
                    Error::at(key, conflict)
                        .fix("if that is not meant, remove the account from the template"),
                );
            }
            fields.insert("serviceAccount".to_owned(), account);
        }
    }
}
