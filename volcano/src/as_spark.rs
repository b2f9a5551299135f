//! What Spark's `VolcanoFeatureStep` does, and nothing more.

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
            extras.warnings.push(
                Error::at(
                    "spark.kubernetes.scheduler.name",
                    "is not set, so Volcano will not schedule this job",
                )
                .fix(fix),
            );
        }
        const EXECUTOR_STEPS: &str = "spark.kubernetes.executor.pod.featureSteps";
        if !job
            .conf
            .list(EXECUTOR_STEPS)
            .iter()
            .any(|step| step.to_lowercase().contains("volcano"))
        {
            extras.warnings.push(
                Error::at(
                    EXECUTOR_STEPS,
                    "lacks the Volcano step, so executors will miss the PodGroup",
                )
                .fix(fix),
            );
        }
        pod_group::create(job, json!({}), extras)
    }
}
