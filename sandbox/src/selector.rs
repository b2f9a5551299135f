//! Which objects a list, a watch or a bulk deletion is about.

use serde_json::Value;

use crate::catalog::Resource;
use crate::status::Refusal;

#[derive(Clone, Debug)]
struct Term {
    /// A JSON pointer into the object.
    pointer: String,
    /// `None` asks only that the field exists.
    values: Option<Vec<String>>,
    is_negated: bool,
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
        let label = |name: &str| format!("/metadata/labels/{}", name.replace('/', "~1"));
        let field = |name: &str| format!("/{}", name.replace('.', "/"));
        let in_namespace = namespace.map(|name| {
            Ok(Term {
                pointer: field("metadata.namespace"),
                values: Some(vec![name.to_owned()]),
                is_negated: false,
            })
        });
        let terms = split(labels)
            .map(|text| term(text, label))
            .chain(split(fields).map(|text| term(text, field)))
            .chain(in_namespace);
        Ok(Self {
            resource,
            terms: terms.collect::<Result<_, _>>()?,
        })
    }

    pub fn matches(&self, object: &Value) -> bool {
        self.terms.iter().all(|term| {
            let found = object.pointer(&term.pointer).and_then(Value::as_str);
            let is_field = !term.pointer.starts_with("/metadata/labels/");
            let found = found.or(is_field.then_some(""));
            found.is_some_and(|found| {
                term.values
                    .as_ref()
                    .is_none_or(|values| values.iter().any(|value| value == found))
            }) != term.is_negated
        })
    }
}

/// At the commas that are outside parentheses.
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

fn term(text: &str, pointer: impl Fn(&str) -> String) -> Result<Term, Refusal> {
    let (name, values, is_negated) = if let Some((head, set)) = text.split_once('(') {
        let values = set
            .trim_end_matches(')')
            .split(',')
            .map(|value| value.trim().to_owned())
            .collect();
        match head.split_whitespace().collect::<Vec<_>>()[..] {
            [name, operator @ ("in" | "notin")] => (name, Some(values), operator == "notin"),
            _ => {
                return Err(Refusal::bad_request(format!(
                    "cannot parse the selector term {text:?}"
                )));
            }
        }
    } else if let Some((name, value)) = text.split_once('=') {
        (
            name.trim_end_matches('!'),
            Some(vec![value.trim_start_matches('=').trim().to_owned()]),
            name.ends_with('!'),
        )
    } else {
        (text.trim_start_matches('!'), None, text.starts_with('!'))
    };
    Ok(Term {
        pointer: pointer(name.trim()),
        values,
        is_negated,
    })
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
