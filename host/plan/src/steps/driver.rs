//! The driver's name, image, ports, environment and resources.

use firesteel_core::{Conf, Extras, Job, Result, SparkPod};
use firesteel_job::formats::java;
use firesteel_job::{Application, Language, Since};
use serde_json::json;

use super::{Context, metadata, port, resources};

const POD_NAME: &str = "spark.kubernetes.driver.pod.name";

fn driver_pod_name(application: &Application) -> String {
    application.effective_conf.get(POD_NAME).map_or_else(
        || format!("{}-driver", application.name_prefix),
        str::to_owned,
    )
}

/// The driver's ports by name. Spark's pod and its Service disagree on the block manager's default.
pub fn ports(
    context: Context<'_>,
    conf: &Conf,
    block_manager: u32,
) -> Result<Vec<(&'static str, u32)>> {
    let mut ports = vec![
        ("driver-rpc-port", port(conf, "spark.driver.port", 7078)?),
        (
            "blockmanager",
            port(conf, "spark.driver.blockManager.port", block_manager)?,
        ),
        ("spark-ui", port(conf, "spark.ui.port", 4040)?),
    ];
    if context.has(Since::CONNECT_PORT) {
        ports.push((
            "spark-connect",
            port(conf, "spark.connect.grpc.binding.port", 15002)?,
        ));
    }
    Ok(ports)
}

pub fn apply(
    context: Context<'_>,
    job: &Job,
    pod: &mut SparkPod,
    extras: &mut Extras,
) -> Result<()> {
    let (application, conf) = (context.application, &job.conf);
    let name = driver_pod_name(application);
    metadata::apply(context, job, &name, pod, extras);
    pod.pod["spec"]["restartPolicy"] = json!("Never");

    let by_language = if application.language == Language::Jvm {
        0.1
    } else {
        0.4
    };
    let factor = conf
        .number(resources::OVERHEAD_FACTOR)?
        .unwrap_or(by_language);
    resources::apply(job, factor, pod, extras)?;

    pod.add_env("SPARK_USER", &application.user);
    pod.add_env("SPARK_APPLICATION_ID", &job.app_id);
    for (variable, value) in
        metadata::in_reference_order(conf.with_prefix("spark.kubernetes.driverEnv."))
    {
        pod.add_env(variable, value);
    }
    metadata::add_field_env(pod, "SPARK_DRIVER_BIND_ADDRESS", "status.podIP");

    extras.conf.set(POD_NAME, name);
    extras.conf.set("spark.app.id", &job.app_id);
    extras.conf.set("spark.kubernetes.submitInDriver", "true");
    extras
        .conf
        .set(resources::OVERHEAD_FACTOR, java::double(factor));

    for (name, number) in ports(context, conf, port(conf, "spark.blockManager.port", 7079)?)? {
        pod.add_to_container(
            "ports",
            json!({"name": name, "containerPort": number, "protocol": "TCP"}),
        );
    }
    Ok(())
}
