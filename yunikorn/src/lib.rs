//! A feature step for the YuniKorn scheduler: the queue, and a gang sized from the finished pods.

mod gang;

use firesteel_core::keys::YUNIKORN_QUEUE;
use firesteel_core::{Error, Extras, FeatureStep, Job, Plugin, Result, SparkPod};

const ALLOW_PREEMPTION: &str = "spark.firesteel.yunikorn.allowPreemption";
const QUEUE_FIELD: &str = "yunikorn.apache.org/queue";
const APP_ID_FIELD: &str = "yunikorn.apache.org/app-id";

struct YuniKorn;

impl FeatureStep for YuniKorn {
    fn apply(&self, job: &Job, pod: &mut SparkPod, extras: &mut Extras) -> Result<()> {
        if let Some(warning) = job.use_scheduler("yunikorn", pod) {
            extras.warnings.push(warning);
        }
        let app_id = field_of(pod, APP_ID_FIELD)
            .unwrap_or(&job.app_id)
            .to_owned();
        set_field(pod, APP_ID_FIELD, &app_id);
        if let Some(queue) = queue(job, pod)? {
            set_field(pod, QUEUE_FIELD, &queue);
        }
        if let Some(allowed) = job.conf.flag(ALLOW_PREEMPTION)? {
            pod.set_annotation("yunikorn.apache.org/allow-preemption", allowed.to_string());
        }
        Ok(())
    }

    fn finish(&self, job: &Job, pod: &mut SparkPod, _: &mut Extras) -> Result<()> {
        gang::declare(job, pod)
    }
}

/// YuniKorn reads a label before the annotation of the same name.
fn field_of<'a>(pod: &'a SparkPod, field: &str) -> Option<&'a str> {
    pod.label(field).or(pod.annotation(field))
}

/// Releases before 1.6 read only the annotation.
fn set_field(pod: &mut SparkPod, field: &str, value: &str) {
    pod.set_label(field, value);
    pod.set_annotation(field, value);
}

/// The queue in the conf, or else the one that the pod already names, in YuniKorn's order.
fn queue(job: &Job, pod: &SparkPod) -> Result<Option<String>> {
    let Some(queue) = job.conf.get(YUNIKORN_QUEUE) else {
        let named_by_pod = field_of(pod, QUEUE_FIELD).or(pod.label("queue"));
        return Ok(named_by_pod.map(str::to_owned));
    };
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    if queue.is_empty() || queue.len() > 63 || !queue.chars().all(is_allowed) {
        return Err(Error::at(
            YUNIKORN_QUEUE,
            format!("{queue:?} cannot be put in a label"),
        )
        .fix("name the queue like root.etl, in up to 63 characters"));
    }
    Ok(Some(queue.to_owned()))
}

firesteel_core::export_plugins![
    Plugin::step("yunikorn", YuniKorn)
        .about("Schedules both roles with YuniKorn, with task groups sized from the finished pods")
        .for_both_roles()
        .reads_keys(&[
            YUNIKORN_QUEUE,
            ALLOW_PREEMPTION,
            gang::ENABLED,
            gang::STYLE,
            gang::TIMEOUT
        ])
];

#[cfg(test)]
mod tests;
