//! The arguments that the image's entry point passes to `spark-submit` in the driver pod.

use firesteel_core::{Conf, Extras, Job, Result, SparkPod, keys};
use firesteel_job::{Application, Environment, Language};
use serde_json::json;

use super::{Context, conf_map};

pub(super) fn apply(
    context: Context<'_>,
    job: &Job,
    pod: &mut SparkPod,
    extras: &mut Extras,
) -> Result<()> {
    let application = context.application;
    add_arguments(application, pod);
    let resource_type = match application.language {
        Language::Jvm => "java",
        Language::Python => "python",
        Language::R => "r",
    };
    extras.conf.set(keys::RESOURCE_TYPE, resource_type);
    if application.language == Language::Python {
        add_interpreters(&job.conf, &application.environment, pod);
    }
    Ok(())
}

fn add_arguments(application: &Application, pod: &mut SparkPod) {
    let properties = format!("{}/{}", conf_map::DIRECTORY, conf_map::PROPERTIES);
    let mut arguments = vec!["driver"];
    if let Some(user) = &application.proxy_user {
        arguments.extend(["--proxy-user", user]);
    }
    arguments.extend(["--properties-file", &properties]);
    arguments.extend(["--class", &application.main_class]);
    arguments.push(&application.resource);
    arguments.extend(application.arguments.iter().map(String::as_str));
    for argument in arguments {
        pod.add_to_container("args", json!(argument));
    }
}

/// Either conf key wins over either of the submitter's variables.
fn add_interpreters(conf: &Conf, environment: &Environment, pod: &mut SparkPod) {
    const SHARED: &str = "PYSPARK_PYTHON";
    const FOR_DRIVER: &str = "PYSPARK_DRIVER_PYTHON";
    let shared = conf.get(keys::PYSPARK_PYTHON).or(environment.get(SHARED));
    let for_driver = conf
        .get(keys::PYSPARK_DRIVER_PYTHON)
        .or(conf.get(keys::PYSPARK_PYTHON))
        .or(environment.get(FOR_DRIVER))
        .or(environment.get(SHARED));
    if let Some(interpreter) = shared {
        pod.add_env(SHARED, interpreter);
    }
    if let Some(interpreter) = for_driver {
        pod.add_env(FOR_DRIVER, interpreter);
    }
}
