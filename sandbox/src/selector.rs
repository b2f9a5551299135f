//! Which objects a list, a watch or a bulk deletion is about.

use serde_json::Value;

use crate::catalog::Resource;
use crate::status::Refusal;

const LABELS: &str = "/metadata/labels/";

#[derive(Clone, Debug)]
struct Term {
    /// A JSON pointer into the object.
    pointer: String,
    /// `None` asks only that the field exists.
    values: Option<Vec<String>>,
    is_negated: bool,
}

impl Term {
    /// `pointer_to` turns the name of a label or of a field into a JSON pointer.
    fn parse(text: &str, pointer_to: fn(&str) -> String) -> Result<Self, Refusal> {
        if let Some((head, set)) = text.split_once('(') {
            let words: Vec<&str> = head.split_whitespace().collect();
            let [name, operator @ ("in" | "notin")] = words[..] else {
                let message = format!("cannot parse the selector term {text:?}");
                return Err(Refusal::bad_request(message));
            };
            let members = set.trim_end_matches(')').split(',');
            Ok(Self {
                pointer: pointer_to(name),
                values: Some(members.map(|value| value.trim().to_owned()).collect()),
                is_negated: operator == "notin",
            })
        } else if let Some((name, value)) = text.split_once('=') {
            Ok(Self {
                pointer: pointer_to(name.trim_end_matches('!').trim()),
                values: Some(vec![value.trim_start_matches('=').trim().to_owned()]),
                is_negated: name.ends_with('!'),
            })
        } else {
            Ok(Self {
                pointer: pointer_to(text.trim_start_matches('!').trim()),
                values: None,
                is_negated: text.starts_with('!'),
            })
        }
    }

    fn matches(&self, object: &Value) -> bool {
        let mut found = object.pointer(&self.pointer).and_then(Value::as_str);
        // A missing field counts as empty, but a missing label does not.
        if found.is_none() && !self.pointer.starts_with(LABELS) {
            found = Some("");
        }
        let is_met = match (found, &self.values) {
            (None, _) => false,
            (Some(_), None) => true,
            (Some(found), Some(values)) => values.iter().any(|value| value == found),
        };
        is_met != self.is_negated
    }
}

#[derive(Clone, Debug)]
pub struct Selector {
    pub resource: Resource,
    terms: Vec<Term>,
}

impl Selector {
    pub fn all(resource: Resource) -> Self {
        Self {
            resource,
            terms: Vec::new(),
        }
    }

    pub fn parse(
        resource: Resource,
        namespace: Option<&str>,
        labels: &str,
        fields: &str,
    ) -> Result<Self, Refusal> {
        let mut terms = Vec::new();
        for text in split(labels) {
            terms.push(Term::parse(text, label_pointer)?);
        }
        for text in split(fields) {
            terms.push(Term::parse(text, field_pointer)?);
        }
        if let Some(namespace) = namespace {
            terms.push(Term {
                pointer: field_pointer("metadata.namespace"),
                values: Some(vec![namespace.to_owned()]),
                is_negated: false,
            });
        }
        Ok(Self { resource, terms })
    }

    pub fn matches(&self, object: &Value) -> bool {
        self.terms.iter().all(|term| term.matches(object))
    }
}

fn label_pointer(name: &str) -> String {
    format!("{LABELS}{}", name.replace('/', "~1"))
}

fn field_pointer(path: &str) -> String {
    format!("/{}", path.replace('.', "/"))
}

/// Splits at the commas that are outside parentheses.
fn split(selector: &str) -> impl Iterator<Item = &str> {
    let mut in_set = false;
    let is_separator = move |c| {
        in_set = (in_set || c == '(') && c != ')';
        c == ',' && !in_set
    };
    selector
        .split(is_separator)
        .map(str::trim)
        .filter(|term| !term.is_empty())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::catalog::PODS;

    #[test]
    fn every_form_of_term() {
        let pod = json!({"metadata": {"name": "p", "labels": {"a.b/c": "1", "d": "2"}}});
        let matches = |labels, fields| {
            Selector::parse(PODS, None, labels, fields)
                .unwrap()
                .matches(&pod)
        };
        assert!(matches(
            "a.b/c=1,d==2,d!=3,e!=1,d,!e,d in (1, 2),e notin (1)",
            "metadata.name=p,spec.nodeName="
        ));
        for labels in ["a.b/c=2", "d!=2", "e", "!d", "d in (1,3)", "d notin (2)"] {
            assert!(!matches(labels, ""), "{labels}");
        }
    }
}
