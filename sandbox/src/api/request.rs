//! A request about one kind of object, and what every verb needs of it.

use std::sync::Arc;

use axum::Json;
use axum::http::HeaderMap;
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::catalog::Resource;
use crate::selector::Selector;
use crate::status::Refusal;
use crate::store::{Key, Store};

pub type Reply = Result<Response, Refusal>;

pub fn ok(body: &Value) -> Reply {
    Ok(Json(body).into_response())
}

/// The query string.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Options {
    pub label_selector: String,
    pub field_selector: String,
    pub watch: String,
    pub resource_version: String,
    pub timeout_seconds: Option<u32>,
    pub grace_period_seconds: Option<i64>,
    pub dry_run: Option<String>,
    pub limit: usize,
    pub r#continue: String,
}

pub struct Request<'a> {
    pub store: &'a Arc<Store>,
    pub resource: Resource,
    pub namespace: Option<&'a str>,
    pub options: Options,
    pub headers: HeaderMap,
    pub body: Value,
}

impl Request<'_> {
    pub fn key(&self, name: &str) -> Key {
        Key {
            resource: self.resource,
            namespace: self.namespace.unwrap_or_default().to_owned(),
            name: name.to_owned(),
        }
    }

    pub fn selector(&self) -> Result<Selector, Refusal> {
        let labels = &self.options.label_selector;
        let fields = &self.options.field_selector;
        Selector::parse(self.resource, self.namespace, labels, fields)
    }

    pub fn reply_with_list(&self, objects: &[Arc<Value>], metadata: Value) -> Reply {
        let items: Vec<&Value> = objects.iter().map(Arc::as_ref).collect();
        ok(&json!({
            "apiVersion": self.resource.api_version,
            "kind": format!("{}List", self.resource.kind),
            "metadata": metadata,
            "items": items,
        }))
    }
}
