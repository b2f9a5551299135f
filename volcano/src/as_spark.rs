//! What Spark's `VolcanoFeatureStep` does, and nothing more.

use firesteel_core::keys::{FEATURE_STEPS, SCHEDULER_NAME};
use firesteel_core::{Error, Extras, FeatureStep, Job, Result, Role, SparkPod, json};

use crate::pod_group;

pub struct AsSpark;

impl FeatureStep for AsSpark {
    fn apply(&self, job: &Job, pod: &mut SparkPod, extras: &mut Extras) -> Result<()> {
        pod_group::join(job, pod);
        if job.role == Role::Executor {
            return Ok(());
        }
        let fix = "name the step `volcano`, which sets the scheduler and both roles";
        if pod.pod["spec"]["schedulerName"].is_null() {
            let message = "is not set, so Volcano will not schedule this job";
            let warning = Error::at(SCHEDULER_NAME, message).fix(fix);
            extras.warnings.push(warning);
        }
        if !has_executor_step(job) {
            let message = "lacks the Volcano step, so executors will miss the PodGroup";
            let warning = Error::at(FEATURE_STEPS.executor, message).fix(fix);
            extras.warnings.push(warning);
        }
        pod_group::create(job, json!({}), extras)
    }
}

fn has_executor_step(job: &Job) -> bool {
    let steps = job.conf.list(FEATURE_STEPS.executor);
    steps
        .iter()
        .any(|step| step.to_lowercase().contains("volcano"))
}
