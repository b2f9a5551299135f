//! The Kubernetes REST API over the store.

use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::{DefaultBodyLimit, Query, State};
use axum::http::{HeaderMap, Method, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use futures::StreamExt;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::catalog::{self, Resource};
use crate::selector::Selector;
use crate::status::Refusal;
use crate::store::{Key, Store};
use crate::text;
use crate::watch::Watch;

/// The real server's limit.
const MAX_BODY_BYTES: usize = 3 << 20;

type Reply = Result<Response, Refusal>;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Options {
    label_selector: String,
    field_selector: String,
    watch: String,
    resource_version: String,
    timeout_seconds: Option<u32>,
    grace_period_seconds: Option<i64>,
    dry_run: Option<String>,
    limit: usize,
    r#continue: String,
}

struct Request<'a> {
    store: &'a Arc<Store>,
    resource: Resource,
    namespace: Option<&'a str>,
    options: Options,
    headers: HeaderMap,
    body: Value,
}

struct Shared {
    store: Arc<Store>,
    token: String,
    logs: PathBuf,
}

pub fn router(store: Arc<Store>, token: &str, node_directory: &Path) -> Router {
    let shared = Arc::new(Shared {
        store,
        token: token.to_owned(),
        logs: node_directory.join("logs"),
    });
    Router::new()
        .fallback(serve)
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .with_state(shared)
}

async fn serve(
    State(shared): State<Arc<Shared>>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> Reply {
    let Shared { store, token, logs } = &*shared;
    if headers
        .get(header::AUTHORIZATION)
        .is_none_or(|given| *given != format!("Bearer {token}"))
    {
        return Err(Refusal::new(
            401,
            "Unauthorized",
            "the sandbox needs the token from its kubeconfig",
        ));
    }
    let not_found = || {
        Refusal::new(
            404,
            "NotFound",
            "the server could not find the requested resource",
        )
    };
    let segments: Vec<&str> = uri
        .path()
        .split('/')
        .filter(|segment| !segment.is_empty())
        .collect();
    let (api_version, rest) = match segments[..] {
        ["healthz" | "livez" | "readyz"] => return Ok("ok".into_response()),
        ["version"] => {
            return ok(
                &json!({"major": "1", "minor": "37", "gitVersion": "v1.37.0+firesteel-sandbox"}),
            );
        }
        ["api"] => return ok(&json!({"kind": "APIVersions", "versions": ["v1"]})),
        ["apis"] => return ok(&catalog::groups()),
        ["api", version, ..] => (version.to_owned(), &segments[2..]),
        ["apis", group, version, ..] => (format!("{group}/{version}"), &segments[3..]),
        _ => return Err(not_found()),
    };
    let (namespace, plural, rest) = match *rest {
        [] => return ok(&catalog::resources(&api_version).ok_or_else(not_found)?),
        ["namespaces", namespace, plural, ..] => (Some(namespace), plural, &rest[3..]),
        [plural, ..] => (None, plural, &rest[1..]),
    };
    let request = Request {
        store,
        resource: catalog::find(&api_version, plural)
            .filter(|resource| resource.is_namespaced || namespace.is_none())
            .ok_or_else(not_found)?,
        namespace,
        options: Query::try_from_uri(&uri).map_err(Refusal::bad_request)?.0,
        headers,
        body: if body.is_empty() {
            Value::Null
        } else {
            serde_json::from_slice(&body).map_err(|_| {
                Refusal::new(415, "UnsupportedMediaType", "the sandbox reads only JSON")
            })?
        },
    };
    match (method, rest) {
        (Method::GET, []) if matches!(request.options.watch.as_str(), "true" | "1") => {
            request.watch()
        }
        (Method::GET, []) => request.list(),
        (Method::POST, []) => request.create(),
        (Method::DELETE, []) => request.delete_all(),
        (Method::GET, [name] | [name, "status"]) => ok(&*store.read().get(&request.key(name))?),
        (Method::GET, [name, "log"]) if plural == "pods" => request.log(name, logs),
        (Method::POST, [_, "token"]) if plural == "serviceaccounts" => {
            ok(&json!({"status": {"token": token}}))
        }
        (method, [name, "scale"]) if api_version == "apps/v1" => {
            request.scale(name, method != Method::GET)
        }
        (Method::DELETE, [name]) => {
            ok(&*store.write(|state| request.delete(state, &request.key(name)))?)
        }
        (method @ (Method::PUT | Method::PATCH), [name] | [name, "status"]) => {
            request.update(name, method == Method::PATCH, rest.len() == 2)
        }
        _ => Err(not_found()),
    }
}

fn ok(body: &Value) -> Reply {
    Ok(Json(body).into_response())
}

impl Request<'_> {
    fn key(&self, name: &str) -> Key {
        Key {
            resource: self.resource,
            namespace: self.namespace.unwrap_or_default().to_owned(),
            name: name.to_owned(),
        }
    }

    fn selector(&self) -> Result<Selector, Refusal> {
        Selector::parse(
            self.resource,
            self.namespace,
            &self.options.label_selector,
            &self.options.field_selector,
        )
    }

    fn listing(&self, objects: &[Arc<Value>], metadata: Value) -> Reply {
        let items: Vec<&Value> = objects.iter().map(Arc::as_ref).collect();
        let kind = format!("{}List", self.resource.kind);
        ok(
            &json!({"apiVersion": self.resource.api_version, "kind": kind, "metadata": metadata, "items": items}),
        )
    }

    /// Later pages may be newer than the version that they give, which a watch from it only repeats.
    fn list(&self) -> Reply {
        let (mut objects, version) = {
            let state = self.store.read();
            (state.list(&self.selector()?), state.version.to_string())
        };
        let (version, after) = self
            .options
            .r#continue
            .split_once(' ')
            .unwrap_or((&version, ""));
        let place = |object: &Value| {
            format!(
                "{} {}",
                text(&object["metadata"]["namespace"]),
                text(&object["metadata"]["name"])
            )
        };
        objects.drain(..objects.partition_point(|object| place(object).as_str() <= after));
        let mut metadata = json!({"resourceVersion": version});
        if (1..objects.len()).contains(&self.options.limit) {
            objects.truncate(self.options.limit);
            metadata["continue"] = json!(
                objects
                    .last()
                    .map(|last| format!("{version} {}", place(last)))
            );
        }
        self.listing(&objects, metadata)
    }

    /// The whole log so far. It is not followed.
    fn log(&self, name: &str, logs: &Path) -> Reply {
        let key = self.key(name);
        self.store.read().get(&key)?;
        Ok(
            std::fs::read(crate::node::log_file(logs, &key.namespace, name))
                .unwrap_or_default()
                .into_response(),
        )
    }

    fn scale(&self, name: &str, is_write: bool) -> Reply {
        let key = self.key(name);
        let workload = self.store.write(|state| {
            let mut workload = Value::clone(&*state.get(&key)?);
            if is_write {
                workload["spec"]["replicas"] =
                    json!(self.body["spec"]["replicas"].as_u64().unwrap_or(0));
            }
            state.replace(&key, workload, false)
        })?;
        let replicas = json!({"replicas": workload["spec"]["replicas"]});
        ok(
            &json!({"apiVersion": "autoscaling/v1", "kind": "Scale", "metadata": workload["metadata"], "spec": replicas, "status": replicas}),
        )
    }

    fn watch(&self) -> Reply {
        // Spark's client asks for a WebSocket first, and takes a plain 200 as the cue to stream.
        if self.headers.contains_key(header::UPGRADE) {
            return ok(&json!({}));
        }
        let since = self
            .options
            .resource_version
            .parse()
            .ok()
            .filter(|version| *version > 0);
        let events = futures::stream::unfold(
            Some(Watch::new(self.store.clone(), self.selector()?, since)),
            async |watch| {
                let mut watch = watch?;
                let (event, watch) = match watch.next().await {
                    Ok((kind, object)) => (json!({"type": kind, "object": *object}), Some(watch)),
                    Err(expired) => (
                        json!({"type": "ERROR", "object": expired.to_status()}),
                        None,
                    ),
                };
                Some((Ok::<_, Infallible>(format!("{event}\n")), watch))
            },
        );
        let limit = tokio::time::sleep(Duration::from_secs(
            self.options.timeout_seconds.unwrap_or(3600).into(),
        ));
        Ok((
            [(header::CONTENT_TYPE, "application/json")],
            Body::from_stream(events.take_until(limit)),
        )
            .into_response())
    }

    /// Checks the parts of an object that the store indexes into.
    fn placed(&self, mut object: Value) -> Result<Value, Refusal> {
        let is_map = |value: &Value| value.is_object() || value.is_null();
        if !object.is_object()
            || !["metadata", "spec", "status"]
                .iter()
                .all(|field| is_map(&object[field]))
        {
            return Err(Refusal::bad_request(
                "the object, and its metadata, spec and status, must be mappings",
            ));
        }
        let own = text(&object["metadata"]["namespace"]);
        if self.resource.is_namespaced
            && self
                .namespace
                .is_none_or(|namespace| !own.is_empty() && own != namespace)
        {
            return Err(Refusal::bad_request(
                "the namespace of the object does not match the namespace of the request",
            ));
        }
        if let Some(namespace) = self.namespace {
            object["metadata"]["namespace"] = json!(namespace);
        }
        Ok(object)
    }

    fn create(&self) -> Reply {
        let mut object = self.placed(self.body.clone())?;
        let created = if self.resource.api_version.starts_with("authorization.") {
            object["status"] = json!({"allowed": true, "reason": "the sandbox has no RBAC"});
            Arc::new(object)
        } else {
            self.store.write(|state| {
                state.create(self.resource, object, self.options.dry_run.is_some())
            })?
        };
        Ok((StatusCode::CREATED, Json(&*created)).into_response())
    }

    /// Strategic merge and server-side apply are treated as merge patches, so lists are replaced.
    fn update(&self, name: &str, is_patch: bool, is_status: bool) -> Reply {
        let key = self.key(name);
        let content_type = self
            .headers
            .get(header::CONTENT_TYPE)
            .and_then(|value| value.to_str().ok())
            .unwrap_or_default();
        if content_type.contains("apply-patch") && self.store.read().get(&key).is_err() {
            return self.create();
        }
        let updated = self.store.write(|state| {
            let old = state.get(&key)?;
            let mut new = Value::clone(&old);
            match &self.body {
                body if !is_patch => new = body.clone(),
                operations @ Value::Array(_) => {
                    let patch =
                        json_patch::Patch::deserialize(operations).map_err(Refusal::bad_request)?;
                    json_patch::patch(&mut new, &patch)
                        .map_err(|error| Refusal::new(422, "Invalid", error))?;
                }
                patch => json_patch::merge(&mut new, patch),
            }
            let mut new = self.placed(new)?;
            // A pod's status and the rest of it are written through different routes.
            if self.resource == catalog::PODS {
                let kept = if is_status { "spec" } else { "status" };
                new[kept] = old[kept].clone();
            }
            state.replace(&key, new, self.options.dry_run.is_some())
        })?;
        ok(&updated)
    }

    fn delete(&self, state: &mut crate::store::State, key: &Key) -> Result<Arc<Value>, Refusal> {
        let mut options = if self.body.is_object() {
            self.body.clone()
        } else {
            json!({})
        };
        if self.options.dry_run.is_some() || !crate::items(&options["dryRun"]).is_empty() {
            return state.get(key);
        }
        if let Some(seconds) = self.options.grace_period_seconds {
            options["gracePeriodSeconds"] = json!(seconds);
        }
        state.delete(key, &options)
    }

    fn delete_all(&self) -> Reply {
        let selector = self.selector()?;
        self.store.write(|state| {
            let deleted: Vec<_> = state
                .list(&selector)
                .iter()
                .filter_map(|object| self.delete(state, &Key::of(self.resource, object)).ok())
                .collect();
            self.listing(&deleted, json!({}))
        })
    }
}
