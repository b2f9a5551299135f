//! Takes a document apart field by field, so that what is left over is what nobody understood.

use std::cell::RefCell;

use firesteel_core::Error;
use serde_json::{Map, Value};

use crate::Problems;
use crate::problem::nearest;

/// A mapping, and where it is. Dropping it warns of the fields that were not taken.
pub struct Fields<'a> {
    /// Such as `app.yaml: spec.driver.`.
    place: String,
    fields: Map<String, Value>,
    asked: Vec<&'static str>,
    pub problems: &'a RefCell<&'a mut Problems>,
}

impl<'a> Fields<'a> {
    pub fn new(place: String, value: Value, problems: &'a RefCell<&'a mut Problems>) -> Self {
        if !(value.is_object() || value.is_null()) {
            let error = Error::new(format!("{} is not a mapping", place.trim_end_matches('.')));
            problems
                .borrow_mut()
                .error(error.fix("check its indentation"));
        }
        let fields = if let Value::Object(fields) = value {
            fields
        } else {
            Map::new()
        };
        Self {
            place,
            fields,
            asked: Vec::new(),
            problems,
        }
    }

    pub fn origin(&self, field: &str) -> String {
        format!("{}{field}", self.place)
    }

    pub fn refuse(&self, field: &str, what: &str, fix: &str) {
        self.problems
            .borrow_mut()
            .error(Error::new(format!("{} {what}", self.origin(field))).fix(fix));
    }

    pub fn warn(&self, field: &str, what: &str, fix: &str) {
        self.problems
            .borrow_mut()
            .warn(Error::new(format!("{} {what}", self.origin(field))).fix(fix));
    }

    /// Null if it is absent.
    pub fn take(&mut self, field: &'static str) -> Value {
        self.asked.push(field);
        self.fields.remove(field).unwrap_or_default()
    }

    /// Drops whatever else there is, without a warning.
    pub fn ignore_the_rest(&mut self) {
        self.fields.clear();
    }

    pub fn inner(&mut self, field: &'static str) -> Self {
        Self::new(
            format!("{}.", self.origin(field)),
            self.take(field),
            self.problems,
        )
    }

    fn as_text(&self, field: &str, value: Value) -> Option<String> {
        match value {
            Value::Null => None,
            Value::String(text) => Some(text),
            Value::Bool(_) | Value::Number(_) => Some(value.to_string()),
            _ => {
                self.refuse(
                    field,
                    "is not a single value",
                    "write it as text, in quotes if it has brackets or colons",
                );
                None
            }
        }
    }

    /// An empty one counts as absent, as it does for the operator.
    pub fn text(&mut self, field: &'static str) -> Option<String> {
        let value = self.take(field);
        self.as_text(field, value).filter(|text| !text.is_empty())
    }

    pub fn is_on(&mut self, field: &'static str) -> bool {
        self.text(field)
            .is_some_and(|text| ["true", "yes", "on"].contains(&text.to_ascii_lowercase().as_str()))
    }

    pub fn list(&mut self, field: &'static str) -> Vec<Value> {
        match self.take(field) {
            Value::Array(items) => items,
            Value::Null => Vec::new(),
            _ => {
                self.refuse(field, "is not a list", "begin each entry with a dash");
                Vec::new()
            }
        }
    }

    pub fn texts(&mut self, field: &'static str) -> Vec<String> {
        self.list(field)
            .into_iter()
            .map(|item| self.as_text(field, item).unwrap_or_default())
            .collect()
    }

    /// A list of mappings.
    pub fn each(&mut self, field: &'static str) -> Vec<Self> {
        let items = self.list(field).into_iter().enumerate();
        items
            .map(|(index, item)| {
                Self::new(
                    format!("{}[{index}].", self.origin(field)),
                    item,
                    self.problems,
                )
            })
            .collect()
    }

    /// A mapping with names of the user's choice.
    pub fn entries(&mut self, field: &'static str) -> Map<String, Value> {
        std::mem::take(&mut self.inner(field).fields)
    }

    pub fn pairs(&mut self, field: &'static str) -> Vec<(String, String)> {
        let entries = self.entries(field).into_iter();
        entries
            .map(|(name, value)| {
                (
                    name.clone(),
                    self.as_text(&format!("{field}.{name}"), value)
                        .unwrap_or_default(),
                )
            })
            .collect()
    }
}

impl Drop for Fields<'_> {
    fn drop(&mut self) {
        for field in self.fields.keys().take(20) {
            let fix = match nearest(field, self.asked.iter().copied()) {
                Some((close, 0..=3)) => format!("did you mean {close}?"),
                _ => "check its spelling and indentation".to_owned(),
            };
            self.warn(
                field,
                "is not a field of a SparkApplication, and is ignored",
                &fix,
            );
        }
    }
}
