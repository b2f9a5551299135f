//! A third-party feature step: the driver on on-demand nodes, its executors on spot nodes.

use firesteel_core::{Extras, FeatureStep, Job, Plugin, Result, Role, SparkPod};
use k8s_openapi::api::core::v1::{Container, Pod, Toleration};

const CAPACITY: &str = "karpenter.sh/capacity-type";

struct SpotExecutors;

impl FeatureStep for SpotExecutors {
    fn apply(&self, job: &Job, pod: &mut SparkPod, _: &mut Extras) -> Result<()> {
        pod.edit(|pod: &mut Pod, _: &mut Container| match job.role {
            Role::Driver => place_on_demand(pod),
            Role::Executor => place_on_spot(pod),
        })
    }
}

fn place_on_demand(pod: &mut Pod) {
    select_capacity(pod, "on-demand");
    let annotations = pod.metadata.annotations.get_or_insert_default();
    annotations.insert("karpenter.sh/do-not-disrupt".into(), "true".into());
}

fn place_on_spot(pod: &mut Pod) {
    select_capacity(pod, "spot");
    let spec = pod.spec.get_or_insert_default();
    spec.tolerations.get_or_insert_default().push(Toleration {
        key: Some("spot".into()),
        operator: Some("Exists".into()),
        effect: Some("NoSchedule".into()),
        ..Toleration::default()
    });
}

fn select_capacity(pod: &mut Pod, capacity: &str) {
    let spec = pod.spec.get_or_insert_default();
    let selector = spec.node_selector.get_or_insert_default();
    selector.insert(CAPACITY.into(), capacity.into());
}

firesteel_core::export_plugins![
    Plugin::step("spot-executors", SpotExecutors)
        .about("Puts executors, but not the driver, on spot nodes")
        .for_both_roles()
];

#[cfg(test)]
mod tests {
    use firesteel_core::json;
    use firesteel_core::testing::TestJob;

    use super::*;

    #[test]
    fn only_executors_go_to_spot_nodes() -> Result<()> {
        let built = TestJob::new().run_step(plugins(), "spot-executors")?;
        let capacity = |pod: &SparkPod| pod.pod["spec"]["nodeSelector"][CAPACITY].clone();
        assert_eq!(capacity(&built.driver), "on-demand");
        assert_eq!(capacity(&built.executor), "spot");
        Ok(())
    }

    #[test]
    fn fields_that_are_newer_than_k8s_openapi_survive() -> Result<()> {
        let mut job = TestJob::new();
        let own = json!({"key": "gpu", "novel": 1});
        job.executor.add_to_spec("tolerations", own.clone());
        job.executor.pod["spec"]["novel"] = json!(2);
        let built = job.run_step(plugins(), "spot-executors")?;
        let spec = &built.executor.pod["spec"];
        assert_eq!(spec["tolerations"][0], own);
        assert_eq!(spec["tolerations"][1]["key"], "spot");
        assert_eq!(spec["novel"], 2);
        Ok(())
    }
}
