//! A firesteel feature step. Turn it on with
//! `--conf spark.kubernetes.driver.pod.featureSteps={{name}}`.

use firesteel_core::{Extras, FeatureStep, Job, Plugin, Result, SparkPod};

const TEAM: &str = "spark.{{name}}.team";

struct Step;

impl FeatureStep for Step {
    fn apply(&self, job: &Job, pod: &mut SparkPod, _: &mut Extras) -> Result<()> {
        pod.set_label("example.com/team", job.conf.get(TEAM).unwrap_or("unknown"));
        Ok(())
    }
}

firesteel_core::export_plugins![
    Plugin::step("{{name}}", Step)
        .about("Labels pods with their team")
        .for_both_roles()
        .reads_keys(&[TEAM])
];

#[cfg(test)]
mod tests {
    use firesteel_core::testing::TestJob;

    use super::*;

    #[test]
    fn both_roles_get_the_label() -> Result<()> {
        let job = TestJob::new().conf(TEAM, "data");
        let built = job.run_step(plugins(), "{{name}}")?;
        assert_eq!(built.driver.label("example.com/team"), Some("data"));
        assert_eq!(built.executor.label("example.com/team"), Some("data"));
        Ok(())
    }
}
