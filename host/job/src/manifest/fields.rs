//! Takes a document apart field by field, so that what is left over is what nobody understood.

use std::cell::RefCell;

use firesteel_core::Error;
use serde_json::{Map, Value};

use crate::Problems;
use crate::problem::nearest;

/// How many unknown fields of one mapping get a warning.
const MAX_WARNINGS: usize = 20;

/// A mapping, and where it is. Dropping it warns of the fields that were not taken.
pub(super) struct Fields<'a> {
    /// What comes before a field's name in messages, such as `app.yaml: spec.driver.`.
    prefix: String,
    fields: Map<String, Value>,
    /// The names that were asked for, which an unknown one may be a misspelling of.
    asked: Vec<&'static str>,
    problems: &'a RefCell<&'a mut Problems>,
}

impl<'a> Fields<'a> {
    /// Null counts as an empty mapping.
    pub fn new(prefix: String, value: Value, problems: &'a RefCell<&'a mut Problems>) -> Self {
        let mut mapping = Self {
            prefix,
            fields: Map::new(),
            asked: Vec::new(),
            problems,
        };
        match value {
            Value::Object(fields) => mapping.fields = fields,
            Value::Null => {}
            _ => {
                let error = Error::new(format!("{} is not a mapping", mapping.place()));
                problems
                    .borrow_mut()
                    .error(error.fix("check its indentation"));
            }
        }
        mapping
    }

    /// Where the mapping is, such as `app.yaml: spec.driver`.
    pub fn place(&self) -> &str {
        self.prefix.trim_end_matches('.')
    }

    /// Where a field is, such as `app.yaml: spec.driver.cores`.
    pub fn origin(&self, field: &str) -> String {
        format!("{}{field}", self.prefix)
    }

    pub fn refuse(&self, field: &str, what: &str, fix: &str) {
        let error = Error::new(format!("{} {what}", self.origin(field)));
        self.problems.borrow_mut().error(error.fix(fix));
    }

    pub fn warn(&self, field: &str, what: &str, fix: &str) {
        let warning = Error::new(format!("{} {what}", self.origin(field)));
        self.problems.borrow_mut().warn(warning.fix(fix));
    }

    /// Takes a field of any shape. It is null if it is absent.
    pub fn take(&mut self, field: &'static str) -> Value {
        self.asked.push(field);
        self.fields.remove(field).unwrap_or_default()
    }

    /// Drops a field without a warning.
    pub fn ignore(&mut self, field: &'static str) {
        self.take(field);
    }

    /// Drops whatever else there is, without a warning.
    pub fn ignore_the_rest(&mut self) {
        self.fields.clear();
    }

    /// Takes a mapping.
    pub fn inner(&mut self, field: &'static str) -> Self {
        let prefix = format!("{}.", self.origin(field));
        Self::new(prefix, self.take(field), self.problems)
    }

    /// Takes a single value. An empty one counts as absent, as it does for the operator.
    pub fn text(&mut self, field: &'static str) -> Option<String> {
        let value = self.take(field);
        self.as_text(field, value).filter(|text| !text.is_empty())
    }

    /// Takes a switch, in any of YAML's words for true.
    pub fn is_on(&mut self, field: &'static str) -> bool {
        let word = self.text(field).unwrap_or_default().to_ascii_lowercase();
        matches!(word.as_str(), "true" | "yes" | "on")
    }

    /// Takes a list.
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

    /// Takes a list of single values.
    pub fn texts(&mut self, field: &'static str) -> Vec<String> {
        self.list(field)
            .into_iter()
            .map(|item| self.as_text(field, item).unwrap_or_default())
            .collect()
    }

    /// Takes a list of mappings.
    pub fn each(&mut self, field: &'static str) -> Vec<Self> {
        let mut mappings = Vec::new();
        for (index, item) in self.list(field).into_iter().enumerate() {
            let prefix = format!("{}[{index}].", self.origin(field));
            mappings.push(Self::new(prefix, item, self.problems));
        }
        mappings
    }

    /// Takes a mapping with names of the user's choice.
    pub fn entries(&mut self, field: &'static str) -> Map<String, Value> {
        std::mem::take(&mut self.inner(field).fields)
    }

    /// Takes a mapping from names of the user's choice to single values.
    pub fn pairs(&mut self, field: &'static str) -> Vec<(String, String)> {
        let mut pairs = Vec::new();
        for (name, value) in self.entries(field) {
            let text = self.as_text(&format!("{field}.{name}"), value);
            pairs.push((name, text.unwrap_or_default()));
        }
        pairs
    }

    fn as_text(&self, field: &str, value: Value) -> Option<String> {
        match value {
            Value::Null => None,
            Value::String(text) => Some(text),
            Value::Bool(_) | Value::Number(_) => Some(value.to_string()),
            _ => {
                let fix = "write it as text, in quotes if it has brackets or colons";
                self.refuse(field, "is not a single value", fix);
                None
            }
        }
    }
}

impl Drop for Fields<'_> {
    fn drop(&mut self) {
        for field in self.fields.keys().take(MAX_WARNINGS) {
            let what = "is not a field of a SparkApplication, and is ignored";
            let fix = match nearest(field, self.asked.iter().copied()) {
                Some((close, 0..=3)) => format!("did you mean {close}?"),
                _ => "check its spelling and indentation".to_owned(),
            };
            self.warn(field, what, &fix);
        }
    }
}
