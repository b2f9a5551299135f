//! Hides credentials in objects that are about to be printed.

use firesteel_core::Conf;
use serde_json::{Value, json};

use crate::formats::properties;
use crate::job::is_secret;
use crate::steps::conf_map::PROPERTIES;

const HIDDEN: &str = "<redacted>";

/// Blanks the contents of a Secret, and the credentials in `spark.properties`.
pub fn redact(object: &mut Value) {
    if object["kind"] == "Secret" {
        for field in ["data", "stringData"] {
            let values =
                object.get_mut(field).and_then(Value::as_object_mut).into_iter().flat_map(|data| data.values_mut());
            values.for_each(|value| *value = json!(HIDDEN));
        }
    } else if let Some(text) = object["data"][PROPERTIES].as_str() {
        let entries = properties::parse(text, PROPERTIES).unwrap_or_default().into_iter();
        let conf: Conf = entries
            .map(|entry| (entry.key.clone(), if is_secret(&entry.key) { HIDDEN.to_owned() } else { entry.value }))
            .collect();
        object["data"][PROPERTIES] = json!(properties::write(&conf));
    }
}
