//! The verbs that change objects: create, update, patch, scale and delete.

use std::sync::Arc;

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use serde::Deserialize;
use serde_json::{Value, json};

use super::request::{Reply, Request, ok};
use crate::status::Refusal;
use crate::store::{Key, State};
use crate::{catalog, items, text};

impl Request<'_> {
    pub fn create(&self) -> Reply {
        let mut object = self.admit(self.body.clone())?;
        let created = if self.resource.api_version.starts_with("authorization.") {
            object["status"] = json!({"allowed": true, "reason": "the sandbox has no RBAC"});
            Arc::new(object)
        } else {
            self.store
                .write(|state| state.create(self.resource, object, self.is_dry_run()))?
        };
        Ok((StatusCode::CREATED, Json(&*created)).into_response())
    }

    pub fn update(&self, name: &str, is_patch: bool, is_status: bool) -> Reply {
        let key = self.key(name);
        if self.is_server_side_apply() && self.store.read().get(&key).is_err() {
            return self.create();
        }
        let updated = self.store.write(|state| {
            let old = state.get(&key)?;
            let new = if is_patch {
                self.patched(&old)?
            } else {
                self.body.clone()
            };
            let mut new = self.admit(new)?;
            // A pod's status and the rest of it are written through different routes.
            if self.resource == catalog::PODS {
                let kept = if is_status { "spec" } else { "status" };
                new[kept] = old[kept].clone();
            }
            state.replace(&key, new, self.is_dry_run())
        })?;
        ok(&updated)
    }

    pub fn scale(&self, name: &str, is_write: bool) -> Reply {
        let key = self.key(name);
        let workload = self.store.write(|state| {
            let mut workload = Arc::unwrap_or_clone(state.get(&key)?);
            if is_write {
                let wanted = self.body["spec"]["replicas"].as_u64().unwrap_or(0);
                workload["spec"]["replicas"] = json!(wanted);
            }
            state.replace(&key, workload, false)
        })?;
        let replicas = json!({"replicas": workload["spec"]["replicas"]});
        ok(&json!({
            "apiVersion": "autoscaling/v1",
            "kind": "Scale",
            "metadata": workload["metadata"],
            "spec": replicas,
            "status": replicas,
        }))
    }

    pub fn delete(&self, name: &str) -> Reply {
        let key = self.key(name);
        let deleted = self.store.write(|state| self.delete_from(state, &key))?;
        ok(&deleted)
    }

    pub fn delete_all(&self) -> Reply {
        let selector = self.selector()?;
        self.store.write(|state| {
            let mut deleted = Vec::new();
            for object in state.list(&selector) {
                if let Ok(last) = self.delete_from(state, &Key::of(self.resource, &object)) {
                    deleted.push(last);
                }
            }
            self.reply_with_list(&deleted, json!({}))
        })
    }

    fn delete_from(&self, state: &mut State, key: &Key) -> Result<Arc<Value>, Refusal> {
        let mut options = if self.body.is_object() {
            self.body.clone()
        } else {
            json!({})
        };
        if self.is_dry_run() || !items(&options["dryRun"]).is_empty() {
            return state.get(key);
        }
        if let Some(seconds) = self.options.grace_period_seconds {
            options["gracePeriodSeconds"] = json!(seconds);
        }
        state.delete(key, &options)
    }

    /// Strategic merge and server-side apply are treated as merge patches, so lists are replaced.
    fn patched(&self, old: &Value) -> Result<Value, Refusal> {
        let mut new = old.clone();
        if self.body.is_array() {
            let patch = json_patch::Patch::deserialize(&self.body).map_err(Refusal::bad_request)?;
            json_patch::patch(&mut new, &patch)
                .map_err(|error| Refusal::new(422, "Invalid", error))?;
        } else {
            json_patch::merge(&mut new, &self.body);
        }
        Ok(new)
    }

    /// Checks the parts of an object that the store indexes into, and sets its namespace.
    fn admit(&self, mut object: Value) -> Result<Value, Refusal> {
        let is_map = |field: &str| object[field].is_object() || object[field].is_null();
        if !(object.is_object() && is_map("metadata") && is_map("spec") && is_map("status")) {
            return Err(Refusal::bad_request(
                "the object, and its metadata, spec and status, must be mappings",
            ));
        }
        let own = text(&object["metadata"]["namespace"]);
        let agrees = |namespace: &str| own.is_empty() || own == namespace;
        if self.resource.is_namespaced && !self.namespace.is_some_and(agrees) {
            return Err(Refusal::bad_request(
                "the namespace of the object does not match the namespace of the request",
            ));
        }
        if let Some(namespace) = self.namespace {
            object["metadata"]["namespace"] = json!(namespace);
        }
        Ok(object)
    }

    fn is_dry_run(&self) -> bool {
        self.options.dry_run.is_some()
    }

    fn is_server_side_apply(&self) -> bool {
        let header = self.headers.get(header::CONTENT_TYPE);
        let content_type = header.and_then(|value| value.to_str().ok());
        content_type.is_some_and(|text| text.contains("apply-patch"))
    }
}
