//! The types that a pod is made of, with the type of each of their fields.
//!
//! `types.json` states what `k8s-openapi` does, and a test of the host compares the two. That crate
//! cannot be used here, because only a final artifact may choose its Kubernetes release.

use std::collections::BTreeMap;
use std::sync::LazyLock;

/// The type of each field, by its name. Types are written as in Go: `[]Volume`, `map[string]bool`.
pub(super) type Fields = BTreeMap<&'static str, &'static str>;

static STRUCTS: LazyLock<BTreeMap<&str, Fields>> = LazyLock::new(|| {
    serde_json::from_str(include_str!("types.json")).expect("types.json holds maps of strings")
});

/// `None` for a type that has no fields, such as `string` or `Quantity`.
pub(super) fn fields_of(type_name: &str) -> Option<&'static Fields> {
    STRUCTS.get(type_name)
}
