//! `firesteel gc`: finishes or undoes what a killed submission began.

use firesteel_core::{Error, Result};
use firesteel_job::Problems;
use firesteel_job::objects::{APP_ID_LABEL, items, text};
use futures::future::join_all;
use http::Method;
use jiff::Timestamp;
use serde_json::{Value, json};

use crate::api::{Api, Collection, Failure, escape};
use crate::marker::{self, Marker};

/// What Spark's own steps create. Being refused a list of any other kind is no news.
const USUAL: [&str; 5] = [
    "configmaps",
    "networkpolicies",
    "persistentvolumeclaims",
    "secrets",
    "services",
];
/// The server's times are whole seconds.
const MARGIN_SECONDS: i64 = 2;

/// Returns a line for each object. Without a namespace it looks in all of them.
pub async fn sweep(
    api: &Api,
    namespace: Option<&str>,
    is_dry_run: bool,
    problems: &mut Problems,
) -> Result<Vec<String>> {
    let now = api
        .server_time()
        .await
        .map_err(|failure| failure.explain("read the server's clock"))?;
    let collections = listable(api, namespace)
        .await
        .map_err(|failure| failure.explain("find out which kinds the server has"))?;
    let lists = join_all(collections.iter().map(|collection| async {
        api.get(&format!(
            "{}?labelSelector={}",
            collection.path(),
            marker::LABEL
        ))
        .await
    }))
    .await;
    let mut lines = Vec::new();
    for (collection, list) in collections.iter().zip(lists) {
        let list = list.unwrap_or_else(|failure| {
            if USUAL.contains(&collection.plural.as_str()) {
                problems.error(failure.explain(&format!("list {}", collection.plural)));
            }
            Value::Null
        });
        for object in items(&list["items"]) {
            let own = Collection {
                namespace: Some(text(&object["metadata"]["namespace"]).to_owned()),
                ..collection.clone()
            };
            lines.extend(
                problems
                    .note(settle(api, &own, object, now, is_dry_run).await)
                    .flatten(),
            );
        }
    }
    Ok(lines)
}

/// A plugin may create any kind.
async fn listable(api: &Api, namespace: Option<&str>) -> Result<Vec<Collection>, Failure> {
    let groups = api.get("/apis").await?;
    let versions = items(&groups["groups"])
        .iter()
        .map(|group| text(&group["preferredVersion"]["groupVersion"]));
    let roots = ["v1"]
        .into_iter()
        .chain(versions)
        .map(|version| Collection {
            api_version: version.to_owned(),
            ..Collection::core("", namespace)
        });
    let of_group = async |root: Collection| {
        // An extension that is down must not stop the rest.
        let listing = api.get(&root.root()).await.or_else(|failure| {
            if root.group().is_empty() {
                Err(failure)
            } else {
                Ok(Value::Null)
            }
        })?;
        let can = |resource: &Value, verb: &str| {
            items(&resource["verbs"]).iter().any(|known| known == verb)
        };
        let resources = items(&listing["resources"]).iter().filter(|resource| {
            resource["namespaced"] == true && can(resource, "list") && can(resource, "delete")
        });
        // These copy the labels of their Service, and go with it.
        let plurals = resources
            .map(|resource| text(&resource["name"]))
            .filter(|plural| !["endpoints", "endpointslices"].contains(plural));
        Ok(plurals
            .map(|plural| Collection {
                plural: plural.to_owned(),
                ..root.clone()
            })
            .collect::<Vec<_>>())
    };
    Ok(join_all(roots.map(of_group))
        .await
        .into_iter()
        .collect::<Result<Vec<_>, Failure>>()?
        .concat())
}

async fn settle(
    api: &Api,
    collection: &Collection,
    object: &Value,
    now: Timestamp,
    is_dry_run: bool,
) -> Result<Option<String>> {
    let metadata = &object["metadata"];
    let is_free =
        items(&metadata["ownerReferences"]).is_empty() && metadata["deletionTimestamp"].is_null();
    let Some(marker) = Marker::of(object).filter(|_| is_free) else {
        return Ok(None);
    };
    let title = format!(
        "{}/{} in {}",
        collection.plural,
        text(&metadata["name"]),
        text(&metadata["namespace"])
    );
    let created: Timestamp = text(&metadata["creationTimestamp"])
        .parse()
        .map_err(|_| Error::new(format!("{title} has no creation time")))?;
    if now.as_second() - created.as_second() < marker.lifetime.as_secs() as i64 + MARGIN_SECONDS {
        return Ok(Some(format!(
            "Left {title}: its submission may still be at work"
        )));
    }
    let pods = Collection::core("pods", collection.namespace.as_deref());
    let selector = escape(&format!(
        "{APP_ID_LABEL}={},spark-role=driver",
        marker.app_id
    ));
    let drivers = api
        .get(&format!("{}?labelSelector={selector}", pods.path()))
        .await;
    let drivers =
        drivers.map_err(|failure| failure.explain(&format!("look for the driver of {title}")))?;
    let unchanged = json!({"uid": metadata["uid"], "resourceVersion": metadata["resourceVersion"]});
    let (method, body, line) = match items(&drivers["items"]).first() {
        Some(driver) => {
            let verb = if is_dry_run { "Would give" } else { "Gave" };
            (
                Method::PATCH,
                marker::adoption(driver),
                format!(
                    "{verb} {title} to its driver {}",
                    text(&driver["metadata"]["name"])
                ),
            )
        }
        None => {
            let options =
                json!({"apiVersion": "v1", "kind": "DeleteOptions", "preconditions": unchanged});
            (
                Method::DELETE,
                options,
                format!(
                    "{} {title}",
                    if is_dry_run {
                        "Would delete"
                    } else {
                        "Deleted"
                    }
                ),
            )
        }
    };
    if is_dry_run {
        return Ok(Some(line));
    }
    match api
        .send(method, &collection.item(text(&metadata["name"])), &body)
        .await
    {
        Ok(_) => Ok(Some(line)),
        Err(failure) if failure.is(404) => Ok(None),
        Err(failure) if failure.is(409) => Ok(Some(format!("Left {title}: it changed meanwhile"))),
        Err(failure) => Err(failure.explain(&format!("clean up {title}"))),
    }
}
