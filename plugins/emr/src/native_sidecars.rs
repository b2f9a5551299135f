//! An init container with `restartPolicy: Always` runs beside Spark and is stopped after it.

use firesteel_core::{Extras, FeatureStep, Job, Result, SparkPod, json};

use crate::items;

pub struct NativeSidecars;

impl FeatureStep for NativeSidecars {
    fn apply(&self, _: &Job, pod: &mut SparkPod, _: &mut Extras) -> Result<()> {
        let sidecars = items(&pod.pod["spec"]["containers"]).to_vec();
        // They go last, because until now they started only after every init container.
        for mut sidecar in sidecars {
            sidecar["restartPolicy"] = json!("Always");
            pod.add_to_spec("initContainers", sidecar);
            pod.pod["spec"]["containers"] = json!([]);
        }
        Ok(())
    }
}

#[test]
fn sidecars_follow_the_init_containers() {
    let mut job = firesteel_core::testing::TestJob::new();
    job.driver
        .add_to_spec("initContainers", json!({"name": "fetch"}));
    job.driver
        .add_to_spec("containers", json!({"name": "logs"}));
    let pod = job
        .run_step(crate::plugins(), "native-sidecars")
        .unwrap()
        .driver
        .to_pod();
    assert_eq!(
        pod["spec"]["initContainers"],
        json!([{"name": "fetch"}, {"name": "logs", "restartPolicy": "Always"}])
    );
    assert_eq!(items(&pod["spec"]["containers"]).len(), 1);
}
