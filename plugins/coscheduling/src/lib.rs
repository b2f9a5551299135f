//! A feature step for the coscheduling plugin of `kubernetes-sigs/scheduler-plugins`.

use firesteel_core::{Extras, FeatureStep, Job, Plugin, Result, Role, SparkPod, json};

struct Coscheduling;

impl FeatureStep for Coscheduling {
    fn apply(&self, job: &Job, pod: &mut SparkPod, extras: &mut Extras) -> Result<()> {
        job.require_cluster_mode()?;
        // It is installed under many names, so one in the conf is no cause for a warning.
        if let Some(warning) = job.use_scheduler("scheduler-plugins-scheduler", pod)
            && warning.key.is_none()
        {
            extras.warnings.push(warning);
        }
        pod.set_label("scheduling.x-k8s.io/pod-group", &job.app_id);
        Ok(())
    }

    fn finish(&self, job: &Job, pod: &mut SparkPod, extras: &mut Extras) -> Result<()> {
        if job.role == Role::Driver {
            extras.before.push(json!({
                "apiVersion": "scheduling.x-k8s.io/v1alpha1",
                "kind": "PodGroup",
                "metadata": {"name": job.app_id},
                "spec": {"minMember": 1, "minResources": job.gang_requests(pod)?},
            }));
        }
        Ok(())
    }
}

firesteel_core::export_plugins![
    Plugin::step("coscheduling", Coscheduling)
        .about("Starts the driver only when the cluster has room for it and its initial executors")
        .for_both_roles()
];

#[test]
fn both_roles_are_labelled_with_a_group_that_holds_the_gang() {
    let built = firesteel_core::testing::TestJob::new()
        .run_step(plugins(), "coscheduling")
        .unwrap();
    let group = &built.extras.before[0];
    assert_eq!(
        group["spec"],
        json!({"minMember": 1, "minResources": {"cpu": "3", "memory": "4224Mi"}})
    );
    for pod in [&built.driver, &built.executor] {
        assert_eq!(
            pod.label("scheduling.x-k8s.io/pod-group"),
            group["metadata"]["name"].as_str()
        );
    }
}
