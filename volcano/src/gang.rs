//! One switch for Volcano: the scheduler, both roles, and a PodGroup that reserves the whole gang.

use firesteel_core::keys::{VOLCANO_PRIORITY_CLASS, VOLCANO_QUEUE};
use firesteel_core::{Error, Extras, FeatureStep, Job, Result, Role, SparkPod, json};

use crate::pod_group;

pub struct Gang;

impl FeatureStep for Gang {
    fn apply(&self, job: &Job, pod: &mut SparkPod, extras: &mut Extras) -> Result<()> {
        job.require_cluster_mode()?;
        if let Some(warning) = job.use_scheduler("volcano", pod) {
            extras.warnings.push(warning);
        }
        pod_group::join(job, pod);
        Ok(())
    }

    fn finish(&self, job: &Job, pod: &mut SparkPod, extras: &mut Extras) -> Result<()> {
        if job.role == Role::Executor {
            return Ok(());
        }
        // Executors exist only once the driver runs, so `minMember` cannot count them.
        // `minResources` reserves their room.
        let mut spec = json!({"minMember": 1, "minResources": job.gang_requests(pod)?});
        for (field, key) in [
            ("queue", VOLCANO_QUEUE),
            ("priorityClassName", VOLCANO_PRIORITY_CLASS),
        ] {
            if let Some(name) = job.conf.get(key) {
                check_object_name(key, name)?;
                spec[field] = json!(name);
            }
        }
        pod_group::create(job, spec, extras)
    }
}

fn check_object_name(key: &str, name: &str) -> Result<()> {
    let is_allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || "-.".contains(c);
    let has_plain_ends = name.trim_matches(['-', '.']) == name;
    if !name.is_empty() && has_plain_ends && name.chars().all(is_allowed) {
        return Ok(());
    }
    let fix = "use lower-case letters, digits, '-' and '.', with a letter or digit at each end";
    Err(Error::at(key, format!("{name:?} cannot be an object's name")).fix(fix))
}

#[cfg(test)]
mod tests {
    use firesteel_core::Value;
    use firesteel_core::keys::VOLCANO_POD_GROUP_FILE;
    use firesteel_core::testing::TestJob;

    use super::*;
    use crate::plugins;

    fn with_template(template: Value) -> Result<TestJob> {
        TestJob::new()
            .conf(VOLCANO_QUEUE, "etl")
            .document(VOLCANO_POD_GROUP_FILE, template)
            .run_step(plugins(), "volcano")
    }

    #[test]
    fn both_roles_join_a_group_that_holds_the_driver_and_the_initial_executors() {
        let built = TestJob::new()
            .conf(VOLCANO_QUEUE, "etl")
            .conf(VOLCANO_PRIORITY_CLASS, "high")
            .run_step(plugins(), "volcano")
            .unwrap();
        let [group] = &built.extras.before[..] else {
            panic!("{:?}", built.extras.before)
        };
        let spec = json!({
            "minMember": 1,
            "queue": "etl",
            "priorityClassName": "high",
            "minResources": {"cpu": "3", "memory": "4224Mi"},
        });
        assert_eq!(group["spec"], spec);
        for pod in [&built.driver, &built.executor] {
            assert_eq!(pod.pod["spec"]["schedulerName"], "volcano");
            assert_eq!(
                pod.annotation("scheduling.k8s.io/group-name"),
                group["metadata"]["name"].as_str()
            );
        }
    }

    #[test]
    fn the_template_overrides_field_by_field() {
        let template = json!({
            "Kind": "PodGroup",
            "spec": {"queue": 7, "minResources": {"cpu": 8}, "networkTopology": {"mode": "soft"}},
        });
        let built = with_template(template).unwrap();
        let spec = json!({
            "minMember": 1,
            "queue": "7",
            "minResources": {"cpu": "8", "memory": "4224Mi"},
            "networkTopology": {"mode": "soft"},
        });
        assert_eq!(built.extras.before[0]["spec"], spec);
        assert_eq!(built.extras.warnings, []);
    }

    #[test]
    fn a_quorum_above_one_gets_a_warning() {
        for spec in [
            json!({"minMember": "3"}),
            json!({"minTaskMember": {"driver": 1, "executor": 2}}),
        ] {
            let built = with_template(json!({"spec": spec})).unwrap();
            assert!(
                built.extras.warnings[0]
                    .message
                    .contains("3 pods and can never be met")
            );
        }
    }

    #[test]
    fn a_malformed_template_names_its_key() {
        for template in [
            json!({"kind": "Pod"}),
            json!({"spec": []}),
            json!({"spec": {"minResources": {"memory": "4g"}}}),
        ] {
            assert_eq!(
                with_template(template).unwrap_err().key.as_deref(),
                Some(VOLCANO_POD_GROUP_FILE)
            );
        }
    }
}
