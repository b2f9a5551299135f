//! A feature step for the YuniKorn scheduler: the queue, and a gang sized from the finished pods.

mod gang;

use firesteel_core::{Error, Extras, FeatureStep, Job, Plugin, Result, SparkPod};

const QUEUE: &str = "spark.firesteel.yunikorn.queue";
const ALLOW_PREEMPTION: &str = "spark.firesteel.yunikorn.allowPreemption";
const QUEUE_FIELD: &str = "yunikorn.apache.org/queue";
const APP_ID_FIELD: &str = "yunikorn.apache.org/app-id";

struct YuniKorn;

impl FeatureStep for YuniKorn {
    fn apply(&self, job: &Job, pod: &mut SparkPod, extras: &mut Extras) -> Result<()> {
        extras.warnings.extend(job.use_scheduler("yunikorn", pod));
        let app_id = pod
            .label(APP_ID_FIELD)
            .or(pod.annotation(APP_ID_FIELD))
            .unwrap_or(&job.app_id)
            .to_owned();
        for (field, value) in [
            (APP_ID_FIELD, Some(app_id)),
            (QUEUE_FIELD, queue(job, pod)?),
        ] {
            // Releases before 1.6 read only the annotation.
            if let Some(value) = value {
                pod.set_label(field, &value);
                pod.set_annotation(field, value);
            }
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

/// Our key, or else the queue that the pod already names, in YuniKorn's order.
fn queue(job: &Job, pod: &SparkPod) -> Result<Option<String>> {
    let Some(queue) = job.conf.get(QUEUE) else {
        return Ok(pod
            .label(QUEUE_FIELD)
            .or(pod.annotation(QUEUE_FIELD))
            .or(pod.label("queue"))
            .map(str::to_owned));
    };
    if queue.is_empty()
        || queue.len() > 63
        || !queue
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
    {
        return Err(
            Error::at(QUEUE, format!("{queue:?} cannot be put in a label"))
                .fix("name the queue like root.etl, in up to 63 characters"),
        );
    }
    Ok(Some(queue.to_owned()))
}

firesteel_core::export_plugins![
    Plugin::step("yunikorn", YuniKorn)
        .about("Schedules both roles with YuniKorn, with task groups sized from the finished pods")
        .for_both_roles()
        .reads_keys(&[
            QUEUE,
            ALLOW_PREEMPTION,
            gang::ENABLED,
            gang::STYLE,
            gang::TIMEOUT
        ])
];

#[cfg(test)]
mod tests;
