//! The arguments that the image's entry point passes to `spark-submit` in the driver pod.

use firesteel_core::{Extras, Job, Result, SparkPod};
use firesteel_job::Language;
use serde_json::json;

use super::{Context, conf_map};

pub fn apply(
    context: Context<'_>,
    job: &Job,
    pod: &mut SparkPod,
    extras: &mut Extras,
) -> Result<()> {
    let application = context.application;
    let properties = format!("{}/{}", conf_map::DIRECTORY, conf_map::PROPERTIES);
    let mut arguments = vec!["driver"];
    arguments.extend(
        application
            .proxy_user
            .iter()
            .flat_map(|user| ["--proxy-user", user]),
    );
    arguments.extend([
        "--properties-file",
        &properties,
        "--class",
        &application.main_class,
        &application.resource,
    ]);
    arguments.extend(application.arguments.iter().map(String::as_str));
    arguments
        .into_iter()
        .for_each(|argument| pod.add_to_container("args", json!(argument)));

    let kind = match application.language {
        Language::Jvm => "java",
        Language::Python => "python",
        Language::R => "r",
    };
    extras.conf.set("spark.kubernetes.resource.type", kind);

    if application.language == Language::Python {
        let (shared, variable) = (job.conf.get("spark.pyspark.python"), |name| {
            application.environment.get(name)
        });
        let for_driver = job
            .conf
            .get("spark.pyspark.driver.python")
            .or(shared)
            .or(variable("PYSPARK_DRIVER_PYTHON"));
        for (name, interpreter) in [
            ("PYSPARK_PYTHON", shared),
            ("PYSPARK_DRIVER_PYTHON", for_driver),
        ] {
            interpreter
                .or(variable("PYSPARK_PYTHON"))
                .into_iter()
                .for_each(|interpreter| pod.add_env(name, interpreter));
        }
    }
    Ok(())
}
