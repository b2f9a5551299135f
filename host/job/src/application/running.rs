//! An application whose driver runs already, as that driver describes it to the agent.

use std::collections::BTreeMap;

use firesteel_core::{Conf, Result, keys};
use serde::Deserialize;
use serde_json::Value;

use crate::{Application, Arguments, Environment, NO_RESOURCE, Problems, Settings, SparkVersion};

/// What only the driver knows.
#[derive(Clone, Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RunningDriver {
    pub app_id: String,
    pub user: String,
    /// Its pod's `name` and `uid`.
    pub pod: Option<Value>,
    /// The executors' conf directory, which the driver creates.
    pub config_map: String,
    pub conf_files: Vec<String>,
    pub secret: Option<String>,
}

/// A resource profile's requests, under Spark's names: `cores`, `memory`, `gpu` and so on.
pub type ProfileRequests = BTreeMap<String, ResourceRequest>;

#[derive(Clone, Deserialize)]
pub struct ResourceRequest {
    /// In MiB for memory.
    pub amount: u64,
    pub vendor: String,
}

impl Application {
    /// It has no driver pod to build, like one in client mode.
    pub fn of_running_driver(
        mut conf: Conf,
        spark_version: &str,
        driver: RunningDriver,
        environment: &Environment,
        problems: &mut Problems,
    ) -> Result<Self> {
        conf.set(keys::APP_ID, &driver.app_id);
        conf.set(keys::DEPLOY_MODE, "client");
        conf.remove(keys::FEATURE_STEPS.driver);
        let has_secret_file = ["file", "executor.file"].iter().any(|key| {
            conf.get(&format!("spark.authenticate.secret.{key}"))
                .is_some()
        });
        if let Some(secret) = driver.secret.as_ref().filter(|_| !has_secret_file) {
            conf.set("spark.executorEnv._SPARK_AUTH_SECRET", secret);
        }
        let mut environment = environment.clone();
        // The driver has read its conf directory, and says what it ships of it.
        environment.variables.retain(|name, _| {
            !["SPARK_CONF_DIR", "SPARK_HOME", "HADOOP_CONF_DIR"].contains(&name.as_str())
        });
        conf.remove(keys::SPARK_HOME);
        let version = SparkVersion::choose(Some(spark_version), &conf, &environment, problems)?;
        let arguments = Arguments::parse(vec![NO_RESOURCE.to_owned()])?;
        let application = Self::new(
            &arguments,
            &Settings::of(conf),
            &environment,
            version,
            problems,
        )?;
        Ok(Self {
            user: driver.user.clone(),
            running: Some(driver),
            ..application
        })
    }
}

/// The conf under which the default profile's executor would be that of another profile.
pub fn conf_of_profile(conf: &Conf, requests: &ProfileRequests) -> Conf {
    let is_default_only = |key: &str| {
        key.starts_with(keys::RESOURCE_PREFIX.executor)
            || key == keys::REQUEST_CORES.executor
            || key == keys::LIMIT_CORES.executor
            || key == keys::EXECUTOR_MEMORY_LIMIT
    };
    let mut conf: Conf = conf
        .iter()
        .filter(|(key, _)| !is_default_only(key))
        .collect();
    for (name, ResourceRequest { amount, vendor }) in requests {
        match name.as_str() {
            "cores" | "memory" | "memoryOverhead" | "pyspark.memory" => {
                conf.set(format!("spark.executor.{name}"), amount.to_string())
            }
            "offHeap" => conf.set(keys::OFF_HEAP_SIZE, format!("{amount}m")),
            _ => {
                conf.set(
                    format!("spark.executor.resource.{name}.amount"),
                    amount.to_string(),
                );
                if !vendor.is_empty() {
                    conf.set(format!("spark.executor.resource.{name}.vendor"), vendor);
                }
            }
        }
    }
    conf
}
