//! Kubernetes objects as JSON, which is how the host holds them.

use serde_json::{Value, json};

/// The label by which Spark finds an application's objects.
pub const APP_ID_LABEL: &str = "spark-app-selector";
/// The most data that a ConfigMap or a Secret holds.
pub const MAX_OBJECT_BYTES: usize = 1 << 20;

/// The items of a list. An absent list has none.
pub fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

/// The text of a field. An absent field is empty.
pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// `ConfigMap spark-drv-…`, for messages.
pub fn title(object: &Value) -> String {
    format!(
        "{} {}",
        text(&object["kind"]),
        text(&object["metadata"]["name"])
    )
}

/// A reference to a pod. It has no uid if the pod does not exist yet.
pub fn owner_reference(pod_metadata: &Value) -> Value {
    let mut reference = json!({
        "apiVersion": "v1",
        "kind": "Pod",
        "name": pod_metadata["name"],
        "controller": true,
    });
    if let Some(uid) = pod_metadata.get("uid") {
        reference["uid"] = uid.clone();
    }
    reference
}

/// Makes a pod the object's only owner.
pub fn owned_by(mut object: Value, pod_metadata: &Value) -> Value {
    object["metadata"]["ownerReferences"] = json!([owner_reference(pod_metadata)]);
    object
}
