//! A third-party feature step: the driver on on-demand nodes, its executors on spot nodes.

use firesteel_core::{Extras, FeatureStep, Job, Plugin, Result, Role, SparkPod, json};

const CAPACITY: &str = "karpenter.sh/capacity-type";

struct SpotExecutors;

impl FeatureStep for SpotExecutors {
    fn apply(&self, job: &Job, pod: &mut SparkPod, _: &mut Extras) -> Result<()> {
        if job.role == Role::Driver {
            pod.pod["spec"]["nodeSelector"][CAPACITY] = json!("on-demand");
            pod.set_annotation("karpenter.sh/do-not-disrupt", "true");
        } else {
            pod.pod["spec"]["nodeSelector"][CAPACITY] = json!("spot");
            pod.add_to_spec("tolerations", json!({"key": "spot", "operator": "Exists", "effect": "NoSchedule"}));
        }
        Ok(())
    }
}

firesteel_core::export_plugins![
    Plugin::step("spot-executors", SpotExecutors)
        .about("Puts executors, but not the driver, on spot nodes")
        .for_both_roles()
];

#[test]
fn only_executors_go_to_spot_nodes() -> Result<()> {
    let built = firesteel_core::testing::TestJob::new().run_step(plugins(), "spot-executors")?;
    assert_eq!(built.driver.pod["spec"]["nodeSelector"][CAPACITY], "on-demand");
    assert_eq!(built.executor.pod["spec"]["nodeSelector"][CAPACITY], "spot");
    Ok(())
}
