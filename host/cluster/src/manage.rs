//! `--kill` and `--status`.

use std::time::Duration;

use firesteel_core::{Conf, Error, Result};
use firesteel_job::objects::{items, text};
use http::Method;
use serde_json::{Value, json};

use crate::api::{Api, Collection, escape};
use crate::driver_state::DriverPod;

pub async fn status(api: &Api, id: &str, conf: &Conf) -> Result<()> {
    for pod in find(api, id, conf).await? {
        let driver = DriverPod(&pod);
        let obstacle = driver
            .obstacle()
            .map(|why| format!("\n\t waiting for: {why}"))
            .unwrap_or_default();
        tracing::info!(
            "Application status (driver):{}{obstacle}",
            driver.describe()
        );
    }
    Ok(())
}

/// Tries every driver, even if one cannot be deleted.
pub async fn kill(api: &Api, id: &str, conf: &Conf) -> Result<()> {
    let grace = conf.duration(
        "spark.kubernetes.appKillPodDeletionGracePeriod",
        Duration::from_secs(1),
    )?;
    let mut options = json!({"apiVersion": "v1", "kind": "DeleteOptions"});
    if let Some(grace) = grace {
        options["gracePeriodSeconds"] = json!(grace.as_secs());
    }
    let mut outcome = Ok(());
    for pod in find(api, id, conf).await? {
        let name = text(&pod["metadata"]["name"]);
        tracing::info!("Deleting driver pod: {name}.");
        options["preconditions"] = json!({"uid": pod["metadata"]["uid"]});
        match api
            .send(
                Method::DELETE,
                &Collection::core("pods", pod["metadata"]["namespace"].as_str()).item(name),
                &options,
            )
            .await
        {
            Err(failure) if !failure.is(404) => {
                outcome = outcome.and(Err(failure.explain(&format!("delete Pod {name}"))))
            }
            _ => {}
        }
    }
    outcome
}

/// Finding nothing is no error, as in Spark, so that killing twice is safe.
async fn find(api: &Api, id: &str, conf: &Conf) -> Result<Vec<Value>> {
    let (namespace, name) = id
        .split_once(':')
        .map_or((None, id), |(namespace, name)| (Some(namespace), name));
    let pattern = glob::Pattern::new(&name.replace("**", "*"))
        .ok()
        .filter(|_| !name.is_empty() && namespace != Some(""));
    let pattern = pattern.ok_or_else(|| {
        Error::new(format!("{id:?} is not a submission ID"))
            .fix("write NAMESPACE:POD, as in etl:nightly-*")
    })?;
    let pods = Collection::core(
        "pods",
        namespace
            .or(conf.get("spark.kubernetes.namespace"))
            .or(api.namespace.as_deref()),
    );
    let is_exact = !name.contains(['*', '?', '[']);
    let found = if is_exact && pods.namespace.is_some() {
        api.get(&pods.item(name)).await.map(|pod| vec![pod])
    } else {
        let list = api
            .get(&format!(
                "{}?labelSelector={}",
                pods.path(),
                escape("spark-role=driver")
            ))
            .await;
        list.map(|list| {
            items(&list["items"])
                .iter()
                .filter(|pod| pattern.matches(text(&pod["metadata"]["name"])))
                .cloned()
                .collect()
        })
    };
    let found = found.or_else(|failure| {
        if failure.is(404) {
            Ok(Vec::new())
        } else {
            Err(failure.explain(&format!("look up {id}")))
        }
    })?;
    if found.is_empty() {
        tracing::info!(
            "{}",
            if is_exact {
                "Application not found."
            } else {
                "No applications found."
            }
        );
    }
    Ok(found)
}
