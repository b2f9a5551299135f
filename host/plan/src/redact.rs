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
        hide_data(object);
    } else if let Some(text) = object["data"][PROPERTIES].as_str() {
        object["data"][PROPERTIES] = json!(mask_properties(text, secrets));
    }
}

fn hide_data(secret: &mut Value) {
    for field in ["data", "stringData"] {
        if let Some(Value::Object(data)) = secret.get_mut(field) {
            for value in data.values_mut() {
                *value = json!(HIDDEN);
            }
        }
    }
}

fn mask_properties(text: &str, secrets: &Secrets) -> String {
    let mut conf = Conf::default();
    for entry in properties::parse(text, PROPERTIES).unwrap_or_default() {
        let shown = secrets.mask(&entry.key, &entry.value);
        conf.set(entry.key, shown);
    }
    properties::write(&conf)
}

impl Change {
    /// Hides the credentials in the old and the new value.
    pub fn redact(&mut self, secrets: &Secrets) {
        // The path of a variable or an annotation holds its name, which may mark a credential.
        let has_users_name =
            self.path.ends_with("].value") || self.path.starts_with("metadata.annotations.");
        let name = if has_users_name { &self.path } else { "" };
        mask(name, &mut self.old, secrets);
        mask(name, &mut self.new, secrets);
    }
}

/// Masks all the text in `value`. `name` is what the user has called the value, if anything.
fn mask(name: &str, value: &mut Value, secrets: &Secrets) {
    let variable_name = text(&value["name"]).to_owned();
    match value {
        Value::String(text) => *text = secrets.mask(name, text),
        Value::Array(items) => {
            for item in items {
                mask("", item, secrets);
            }
        }
        Value::Object(fields) => {
            for (field, inner) in fields {
                let name = if field == "value" { &variable_name } else { "" };
                mask(name, inner, secrets);
            }
        }
        _ => {}
    }
}
