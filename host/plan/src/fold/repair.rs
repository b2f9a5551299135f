//! Changes to a template that keep Spark from building the wrong pod out of it.

use firesteel_core::{Conf, Error, Job, Role, SparkPod};
use firesteel_job::Problems;
use firesteel_job::names::LOCAL_DIR_PREFIX;
use firesteel_job::objects::{items, text};
use serde_json::{Value, json};

use crate::inputs::SERVICE_LINKS;
use crate::steps::{self, Context, local_dirs, volumes};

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
