//! The driver's headless Service, and the policy that keeps strangers away from executors.

use firesteel_core::{Error, Extras, Job, Result, SparkPod};
use firesteel_job::objects::APP_ID_LABEL;
use firesteel_job::{Since, names};
use serde_json::json;

use super::{Context, driver, metadata, object, string_map};

const PREFIX: &str = "spark.kubernetes.driver.service.";

pub fn apply(context: Context<'_>, job: &Job, _: &mut SparkPod, extras: &mut Extras) -> Result<()> {
    let conf = &job.conf;
    if conf.get("spark.driver.bindAddress").is_some() {
        let managed = Error::at(
            "spark.driver.bindAddress",
            "cannot be set in cluster mode, where the driver binds to its pod's address",
        );
        extras.errors.push(managed.fix("remove it"));
    }
    let name = names::service(&job.name_prefix, &context.application.short_id);
    let option = |name: &str| format!("{PREFIX}{name}");
    let labels = [(APP_ID_LABEL, job.app_id.as_str())]
        .into_iter()
        .chain(conf.with_prefix(&option("label.")));
    let mut service = json!({
        "metadata": {"labels": string_map(labels), "annotations": string_map(conf.with_prefix(&option("annotation.")))},
        "spec": {
            "clusterIP": "None",
            "ipFamilyPolicy": conf.get(&option("ipFamilyPolicy")).unwrap_or("SingleStack"),
            "ipFamilies": conf.get(&option("ipFamilies")).unwrap_or("IPv4").split(',').collect::<Vec<_>>(),
            "selector": metadata::labels(context, job, extras),
        },
    });
    if conf.flag(&option("publishNotReadyAddresses"))? == Some(true) {
        service["spec"]["publishNotReadyAddresses"] = json!(true);
    }
    let ports = driver::ports(context, conf, 7079)?;
    let described = ports.iter().map(|(name, number)| {
        let mut port = json!({"name": name, "port": number, "targetPort": number});
        if *name == "spark-connect" && context.has(Since::CONNECT_APP_PROTOCOL) {
            port["appProtocol"] = json!("grpc");
        }
        port
    });
    service["spec"]["ports"] = described.collect();
    extras.before.push(object("Service", &name, service));
    extras
        .conf
        .set("spark.driver.host", format!("{name}.{}.svc", job.namespace));
    for (key, (_, number)) in ["spark.driver.port", "spark.driver.blockManager.port"]
        .into_iter()
        .zip(ports)
    {
        extras.conf.set(key, number.to_string());
    }
    Ok(())
}

pub fn network_policy(
    context: Context<'_>,
    job: &Job,
    _: &mut SparkPod,
    extras: &mut Extras,
) -> Result<()> {
    if context.has(Since::NETWORK_POLICY) {
        let application = json!({APP_ID_LABEL: job.app_id});
        extras.before.push(json!({
            "apiVersion": "networking.k8s.io/v1",
            "kind": "NetworkPolicy",
            "metadata": {"name": format!("{}-policy", job.name_prefix), "labels": application},
            "spec": {
                "podSelector": {"matchLabels": {APP_ID_LABEL: job.app_id, "spark-role": "executor"}},
                "ingress": [{"from": [{"podSelector": {"matchLabels": application}}]}],
            },
        }));
    }
    Ok(())
}
