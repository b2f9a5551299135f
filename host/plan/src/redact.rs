//! Hides credentials in what is about to be printed.

use firesteel_core::Conf;
use firesteel_job::formats::properties;
use firesteel_job::objects::text;
use firesteel_job::{HIDDEN, Secrets};
use serde_json::{Value, json};

use crate::fold::Change;
use crate::steps::conf_map::PROPERTIES;

/// Blanks the contents of a Secret, and the credentials in `spark.properties`. A pod stays exact.
pub fn redact(object: &mut Value, secrets: &Secrets) {
    if object["kind"] == "Secret" {
        for field in ["data", "stringData"] {
            let values = object
                .get_mut(field)
                .and_then(Value::as_object_mut)
                .into_iter()
                .flat_map(|data| data.values_mut());
            values.for_each(|value| *value = json!(HIDDEN));
        }
    } else if let Some(text) = object["data"][PROPERTIES].as_str() {
        let entries = properties::parse(text, PROPERTIES).unwrap_or_default();
        let conf: Conf = entries
            .iter()
            .map(|entry| (entry.key.clone(), secrets.mask(&entry.key, &entry.value)))
            .collect();
        object["data"][PROPERTIES] = json!(properties::write(&conf));
    }
}

impl Change {
    pub fn redact(&mut self, secrets: &Secrets) {
        let is_users =
            self.path.ends_with("].value") || self.path.starts_with("metadata.annotations.");
        let name = if is_users { &self.path } else { "" };
        [&mut self.old, &mut self.new]
            .into_iter()
            .for_each(|value| mask(name, value, secrets));
    }
}

fn mask(name: &str, value: &mut Value, secrets: &Secrets) {
    let own_name = text(&value["name"]).to_owned();
    match value {
        Value::String(text) => *text = secrets.mask(name, text),
        Value::Array(items) => items.iter_mut().for_each(|item| mask("", item, secrets)),
        Value::Object(fields) => fields.iter_mut().for_each(|(field, inner)| {
            mask(
                if field == "value" { &own_name } else { "" },
                inner,
                secrets,
            )
        }),
        _ => {}
    }
}
