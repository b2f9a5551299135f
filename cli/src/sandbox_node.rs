//! The Spark that runs the sandbox's pods, if there is one.

use std::ffi::OsStr;

use firesteel_core::{Error, Result};
use firesteel_job::Environment;
use firesteel_sandbox::Installation;

use crate::handover;

/// SPARK_HOME's Spark, with this firesteel added as it would be to an image.
pub fn installation(
    environment: &Environment,
    plugin_path: &OsStr,
    shows_driver_output: bool,
) -> Result<Option<Installation>> {
    let Some(spark_home) = environment.spark_home() else {
        return Ok(None);
    };
    if !spark_home.join("bin/spark-class").is_file() {
        return Err(Error::new(format!("SPARK_HOME is {}, which holds no Spark", spark_home.display()))
            .fix("point it at an installation for the sandbox to run, or unset it to have pods simulated"));
    }
    let inherited = [
        "PATH",
        "JAVA_HOME",
        "JAVA_TOOL_OPTIONS",
        "LANG",
        "PYSPARK_PYTHON",
    ];
    let mut variables: Vec<(&str, String)> = inherited
        .into_iter()
        .filter_map(|name| Some((name, environment.get(name)?.to_owned())))
        .collect();
    if let Ok((home, jar)) = handover::bridge() {
        let own = [
            ("FIRESTEEL_HOME", home.as_os_str()),
            ("SPARK_DIST_CLASSPATH", jar.as_os_str()),
            ("FIRESTEEL_PLUGIN_PATH", plugin_path),
        ];
        variables.extend(own.map(|(name, value)| (name, value.to_string_lossy().into_owned())));
    }
    let variables = variables
        .into_iter()
        .map(|(name, value)| (name.to_owned(), value))
        .collect();
    Ok(Some(Installation {
        spark_home,
        variables,
        shows_driver_output,
    }))
}

pub fn fate_of_pods(installation: &Option<Installation>) -> &'static str {
    if installation.is_some() {
        "pods run here as processes of SPARK_HOME's Spark"
    } else {
        "pods are simulated"
    }
}
