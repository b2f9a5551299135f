//! An executor's name, image, ports, environment and resources.

use std::time::Duration;

use firesteel_core::{Conf, Error, Extras, Job, Result, SparkPod};
use firesteel_job::formats::java;
use firesteel_job::{Since, names};
use serde_json::json;

use super::{Context, conf_map, metadata, port, resources};

pub fn pod_name(context: Context<'_>, job: &Job) -> String {
    let prefix = job
        .conf
        .get("spark.kubernetes.executor.podNamePrefix")
        .unwrap_or(&job.name_prefix);
    format!("{prefix}-exec-{}", context.executor_id)
}

pub fn apply(
    context: Context<'_>,
    job: &Job,
    pod: &mut SparkPod,
    extras: &mut Extras,
) -> Result<()> {
    let conf = &job.conf;
    let name = pod_name(context, job);
    metadata::apply(context, job, &name, pod, extras);
    resources::apply(
        job,
        conf.number(resources::OVERHEAD_FACTOR)?.unwrap_or(0.1),
        pod,
        extras,
    )?;
    add_environment(context, job, pod, extras)?;
    pod.add_to_container("args", json!("executor"));

    let is_in_workload = matches!(
        conf.get("spark.kubernetes.allocation.pods.allocator"),
        Some("statefulset" | "deployment")
    );
    pod.pod["spec"]["restartPolicy"] = json!(if is_in_workload { "Always" } else { "Never" });
    pod.pod["spec"]["hostname"] = json!(names::hostname(&name));
    if context.has(Since::EXECUTOR_GRACE_PERIOD) {
        let grace = conf.duration(
            "spark.kubernetes.executor.terminationGracePeriodSeconds",
            Duration::from_secs(1),
        )?;
        pod.pod["spec"]["terminationGracePeriodSeconds"] =
            json!(grace.map_or(30, |grace| grace.as_secs()));
    }
    if context.has(Since::RESIZE_POLICY) {
        for resource in ["cpu", "memory"] {
            pod.add_to_container(
                "resizePolicy",
                json!({"resourceName": resource, "restartPolicy": "NotRequired"}),
            );
        }
    }
    if conf.flag("spark.decommission.enabled")? == Some(true) {
        let script = conf
            .get("spark.kubernetes.decommission.script")
            .unwrap_or("/opt/decom.sh");
        pod.container["lifecycle"] = json!({"preStop": {"exec": {"command": [script]}}});
    }
    if conf.flag("spark.kubernetes.executor.disableConfigMap")? != Some(true) {
        conf_map::mount_on_executor(context, pod);
    }
    match port(conf, "spark.blockManager.port", 7079)? {
        0 => {}
        number @ 1024..=65535 => pod.add_to_container(
            "ports",
            json!({"name": "blockmanager", "containerPort": number}),
        ),
        _ => {
            return Err(Error::at("spark.blockManager.port", "is out of range")
                .fix("use 0, or 1024 to 65535"));
        }
    }
    Ok(())
}

fn add_environment(
    context: Context<'_>,
    job: &Job,
    pod: &mut SparkPod,
    extras: &mut Extras,
) -> Result<()> {
    let (conf, id) = (&job.conf, context.executor_id.to_string());
    let host = driver_host(context, conf)?;
    let mut task_slots = resources::cores(job)?;
    if conf.flag("spark.kubernetes.allocation.recoveryMode.enabled")? == Some(true) {
        task_slots = conf
            .number("spark.task.cpus")?
            .unwrap_or(1.0)
            .ceil()
            .max(1.0) as u32;
    }
    pod.add_env("SPARK_USER", &context.application.user);
    pod.add_env(
        "SPARK_DRIVER_URL",
        format!(
            "spark://CoarseGrainedScheduler@{host}:{}",
            port(conf, "spark.driver.port", 7078)?
        ),
    );
    pod.add_env("SPARK_EXECUTOR_CORES", task_slots.to_string());
    pod.add_env(
        "SPARK_EXECUTOR_MEMORY",
        format!("{}m", resources::heap_mib(job)?),
    );
    pod.add_env("SPARK_APPLICATION_ID", &job.app_id);
    pod.add_env("SPARK_CONF_DIR", conf_map::DIRECTORY);
    pod.add_env("SPARK_EXECUTOR_ID", &id);
    pod.add_env("SPARK_RESOURCE_PROFILE_ID", context.profile.to_string());
    if context.has(Since::LOG_URL_ATTRIBUTES)
        && conf.get("spark.ui.custom.executor.log.url").is_some()
    {
        pod.add_env("SPARK_EXECUTOR_ATTRIBUTE_APP_ID", &job.app_id);
        pod.add_env("SPARK_EXECUTOR_ATTRIBUTE_EXECUTOR_ID", &id);
    }
    for (name, value) in metadata::in_reference_order(conf.with_prefix("spark.executorEnv.")) {
        if !names::Rule::DataKey.allows(name) || name.starts_with(|c: char| c.is_ascii_digit()) {
            let dropped = Error::at(
                format!("spark.executorEnv.{name}"),
                "Spark drops a variable with this name",
            );
            extras.warnings.push(
                dropped.fix("use letters, digits, '_', '-' and '.', and do not start with a digit"),
            );
        } else if name == "SPARK_EXECUTOR_DIRS" {
            pod.add_env(
                name,
                value
                    .replace("SPARK_APPLICATION_ID", &job.app_id)
                    .replace("SPARK_EXECUTOR_ID", &id),
            );
        } else {
            pod.add_env(name, value);
        }
    }
    if let Some(class_path) = joined(conf, &["defaultExtraClassPath", "extraClassPath"], ":") {
        pod.add_env("SPARK_CLASSPATH", class_path);
    }
    if let Some(path) = conf
        .get("spark.executor.extraLibraryPath")
        .filter(|_| context.has(Since::EXECUTOR_LIBRARY_PATH))
    {
        pod.add_env("SPARK_EXECUTOR_LIBRARY_PATH", path);
    }
    let is_once = context.has(Since::DEFAULT_OPTIONS_ONCE) || context.application.running.is_some();
    let defaults = vec!["defaultJavaOptions"; if is_once { 1 } else { 3 }];
    let own_options =
        joined(conf, &[&defaults[..], &["extraJavaOptions"]].concat(), " ").unwrap_or_default();
    let own_options = java::split_options(&metadata::with_ids(&own_options, context, job));
    let startup_conf = conf
        .iter()
        .filter(|(key, _)| is_needed_at_startup(context, key))
        .map(|(key, value)| format!("-D{key}={value}"));
    for (index, option) in own_options.into_iter().chain(startup_conf).enumerate() {
        pod.add_env(&format!("SPARK_JAVA_OPT_{index}"), option);
    }
    metadata::add_field_env(pod, "SPARK_EXECUTOR_POD_IP", "status.podIP");
    metadata::add_field_env(pod, "SPARK_EXECUTOR_POD_NAME", "metadata.name");
    Ok(())
}

fn driver_host(context: Context<'_>, conf: &Conf) -> Result<String> {
    let by_address = conf
        .flag("spark.kubernetes.executor.useDriverPodIP")?
        .unwrap_or(context.has(Since::DRIVER_IP_BY_DEFAULT));
    let host = conf
        .get("spark.driver.bindAddress")
        .filter(|_| by_address)
        .or(conf.get("spark.driver.host"))
        .unwrap_or("localhost");
    Ok(if host.contains(':') && !host.starts_with('[') {
        format!("[{host}]")
    } else {
        host.to_owned()
    })
}

/// An administrator's default, then the job's own value.
fn joined(conf: &Conf, names: &[&str], separator: &str) -> Option<String> {
    let parts: Vec<&str> = names
        .iter()
        .filter_map(|name| conf.get(&format!("spark.executor.{name}")))
        .collect();
    (!parts.is_empty()).then(|| parts.join(separator))
}

/// Keys that an executor needs before it can ask the driver for the rest.
fn is_needed_at_startup(context: Context<'_>, key: &str) -> bool {
    (key.starts_with("spark.auth") && key != "spark.authenticate.secret")
        || (key.starts_with("spark.ssl")
            && !key.contains("Password")
            && context.has(Since::SSL_FOR_EXECUTORS))
        || ["spark.rpc", "spark.network", "spark.port."]
            .iter()
            .any(|prefix| key.starts_with(prefix))
        || key.ends_with(".port")
}
