//! Task groups, from which YuniKorn makes placeholder pods that hold room for the real ones.

use std::time::Duration;

use firesteel_core::{DeployMode, Error, Job, Result, Role, SparkPod, Value, json};

pub const ENABLED: &str = "spark.firesteel.yunikorn.gang.enabled";
pub const STYLE: &str = "spark.firesteel.yunikorn.gang.style";
pub const TIMEOUT: &str = "spark.firesteel.yunikorn.gang.placeholderTimeout";

/// The fields of a pod's spec that decide where it can run, which its placeholders share.
const PLACEMENT_FIELDS: [&str; 4] = [
    "nodeSelector",
    "tolerations",
    "affinity",
    "topologySpreadConstraints",
];

pub fn declare(job: &Job, pod: &mut SparkPod) -> Result<()> {
    let policy = policy(job)?;
    if job.conf.flag(ENABLED)? == Some(false) {
        return Ok(());
    }
    // A group cannot be empty, and a pod must not name one that does not exist.
    if job.role == Role::Executor && job.initial_executors == 0 {
        return Ok(());
    }
    pod.set_annotation("yunikorn.apache.org/task-group-name", name(job.role));
    // The application's first pod carries the groups.
    let groups = match (job.role, job.deploy_mode) {
        (Role::Driver, _) => groups_of_both_roles(job, pod)?,
        (Role::Executor, DeployMode::Client) => {
            json!([group(Role::Executor, job.initial_executors, pod)?])
        }
        (Role::Executor, DeployMode::Cluster) => return Ok(()),
    };
    pod.set_annotation("yunikorn.apache.org/task-groups", groups.to_string());
    if !policy.is_empty() {
        pod.set_annotation(
            "yunikorn.apache.org/schedulingPolicyParameters",
            policy.join(" "),
        );
    }
    Ok(())
}

fn name(role: Role) -> String {
    format!("spark-{role}")
}

fn groups_of_both_roles(job: &Job, driver: &SparkPod) -> Result<Value> {
    let mut groups = vec![group(Role::Driver, 1, driver)?];
    if let Some(executor) = &job.executor
        && job.initial_executors > 0
    {
        groups.push(group(Role::Executor, job.initial_executors, executor)?);
    }
    Ok(Value::Array(groups))
}

fn group(role: Role, members: u32, pod: &SparkPod) -> Result<Value> {
    let mut group =
        json!({"name": name(role), "minMember": members, "minResource": pod.requests()?});
    for field in PLACEMENT_FIELDS {
        if let Some(value) = pod.pod["spec"].get(field) {
            group[field] = value.clone();
        }
    }
    // The user's labels may matter to affinity. With Spark's labels, the driver would take the
    // placeholders for executors.
    let labels = pod.pod["metadata"]["labels"].as_object();
    for (label, value) in labels.into_iter().flatten() {
        if !label.starts_with("spark-") && !label.starts_with("yunikorn.apache.org/") {
            group["labels"][label] = value.clone();
        }
    }
    Ok(group)
}

fn policy(job: &Job) -> Result<Vec<String>> {
    let mut parameters = Vec::new();
    if let Some(timeout) = job.conf.duration(TIMEOUT, Duration::from_secs(1))? {
        let seconds = timeout.as_secs_f64().ceil();
        parameters.push(format!("placeholderTimeoutInSeconds={seconds}"));
    }
    if let Some(style) = job.conf.get(STYLE) {
        // YuniKorn takes any other spelling for Soft, without a word to the user.
        let known = ["Soft", "Hard"]
            .into_iter()
            .find(|known| known.eq_ignore_ascii_case(style.trim()));
        let known = known.ok_or_else(|| {
            Error::at(STYLE, format!("{style:?} is not a gang style")).fix("use Soft or Hard")
        })?;
        parameters.push(format!("gangSchedulingStyle={known}"));
    }
    Ok(parameters)
}
