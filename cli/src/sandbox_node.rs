//! The Spark that runs the sandbox's pods, if there is one.

use std::ffi::OsStr;

use firesteel_core::{Error, Result};
use firesteel_job::Environment;
use firesteel_loader::PLUGIN_PATH;
use firesteel_sandbox::Installation;

use crate::handover;

/// The variables that containers take from this process.
const INHERITED: [&str; 5] = [
    "PATH",
    "JAVA_HOME",
    "JAVA_TOOL_OPTIONS",
    "LANG",
    "PYSPARK_PYTHON",
];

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
        let message = format!(
            "SPARK_HOME is {}, which holds no Spark",
            spark_home.display()
        );
        return Err(Error::new(message).fix(
            "point it at an installation for the sandbox to run, \
             or unset it to have pods simulated",
        ));
    }
    let mut variables = Vec::new();
    for name in INHERITED {
        if let Some(value) = environment.get(name) {
            variables.push((name.to_owned(), value.to_owned()));
        }
    }
    if let Ok((home, jar)) = handover::bridge() {
        let own = [
            ("FIRESTEEL_HOME", home.as_os_str()),
            ("SPARK_DIST_CLASSPATH", jar.as_os_str()),
            (PLUGIN_PATH, plugin_path),
        ];
        for (name, value) in own {
            variables.push((name.to_owned(), value.to_string_lossy().into_owned()));
        }
    }
    Ok(Some(Installation {
        spark_home,
        variables,
        shows_driver_output,
    }))
}

pub fn how_pods_run(installation: Option<&Installation>) -> &'static str {
    if installation.is_some() {
        "pods run here as processes of SPARK_HOME's Spark"
    } else {
        "pods are simulated"
    }
}
