//! What a plugin is told about the application.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{Conf, Error, Resources, Result, SparkPod};

/// Which pod is being built.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// The one pod that runs the application's main program.
    #[default]
    Driver,
    /// A pod that runs tasks.
    Executor,
}

/// `driver` or `executor`, as in conf keys and the `spark-role` label.
impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Driver => "driver",
            Self::Executor => "executor",
        })
    }
}

/// Where the driver runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DeployMode {
    /// In a pod that the submission creates.
    #[default]
    Cluster,
    /// In the submitting process, so that there is no driver pod to change or to own objects.
    Client,
}

/// The application whose pods are being built.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct Job {
    /// The job's conf, with what earlier steps added.
    pub conf: Conf,
    /// The pod that this call is about.
    pub role: Role,
    /// Where the driver runs.
    pub deploy_mode: DeployMode,
    /// `spark-` and 32 hex digits; also the `spark-app-selector` label.
    pub app_id: String,
    /// Where every object is created.
    pub namespace: String,
    /// A unique, legal start for object names, with room for 24 more characters.
    pub name_prefix: String,
    /// The Spark release that the job runs on, such as `4.3.0`.
    pub spark_version: String,
    /// How many executors the driver asks for at first. It is final in
    /// [`FeatureStep::finish`](crate::FeatureStep::finish).
    pub initial_executors: u32,
    /// The finished executor pod. Given to the driver's
    /// [`FeatureStep::finish`](crate::FeatureStep::finish), unless the job can have no executors.
    pub executor: Option<SparkPod>,
    /// The parsed files that [`Plugin::reads_document`](crate::Plugin::reads_document) asked for,
    /// by conf key.
    pub documents: BTreeMap<String, Value>,
}

impl Job {
    /// Hands the pod to a scheduler, unless the conf names another, as it must where that scheduler
    /// is installed under another name. Returns a warning in that case, and if the pod named another.
    pub fn use_scheduler(&self, name: &str, pod: &mut SparkPod) -> Option<Error> {
        let keys = [
            format!("spark.kubernetes.{}.scheduler.name", self.role),
            "spark.kubernetes.scheduler.name".to_owned(),
        ];
        let configured = keys.iter().find_map(|key| Some((key, self.conf.get(key)?)));
        let chosen = configured.map_or(name, |(_, configured)| configured);
        let earlier = std::mem::replace(&mut pod.pod["spec"]["schedulerName"], chosen.into());
        if let Some(earlier) = earlier
            .as_str()
            .filter(|earlier| !["", chosen].contains(earlier) && configured.is_none())
        {
            let replaced = Error::new(format!(
                "pods go to {name}, and not to {earlier}, which their template or another step named"
            ));
            return Some(replaced.fix(format!(
                "use one scheduler's step, and if {earlier} is your {name}, set {}",
                keys[1]
            )));
        }
        let (key, other) = configured.filter(|(_, configured)| *configured != name)?;
        Some(
            Error::at(key, format!("pods go to {other}, not to {name}"))
                .fix(format!("remove the key, unless {other} is your {name}")),
        )
    }

    /// What the driver and the initial executors request together. For the driver's
    /// [`FeatureStep::finish`](crate::FeatureStep::finish).
    pub fn gang_requests(&self, driver: &SparkPod) -> Result<Resources> {
        let mut total = driver.requests()?;
        for executor in self.executor.iter().filter(|_| self.initial_executors > 0) {
            for (name, each) in executor.requests()? {
                let sum = total.entry(name).or_default();
                *sum = *sum + each * self.initial_executors;
            }
        }
        Ok(total)
    }

    /// Whether the job's Spark is this release or a later one.
    pub fn spark_is_at_least(&self, major: u32, minor: u32) -> bool {
        let mut numbers = self
            .spark_version
            .split(['.', '-'])
            .map(|number| number.parse().unwrap_or(0));
        (numbers.next(), numbers.next()) >= (Some(major), Some(minor))
    }

    /// Refuses client mode, for a step whose objects need a driver pod to own them.
    pub fn require_cluster_mode(&self) -> Result<()> {
        match self.deploy_mode {
            DeployMode::Cluster => Ok(()),
            DeployMode::Client => Err(Error::new(
                "needs objects of its own, and in client mode no driver pod can own them",
            )
            .fix("use --deploy-mode cluster, or create the objects yourself and drop the step")),
        }
    }
}
