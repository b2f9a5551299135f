//! YAML and JSON documents. This is the only module that uses `serde_yaml`.

use std::fmt;

use firesteel_core::{Error, Result};
use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::text::MAX_FILE_BYTES;

const MAX_DEPTH: usize = 64;
/// Counted with aliases expanded, as is the text.
const MAX_VALUES: usize = 200_000;
/// The scanner's time grows with the square of open brackets, so they are counted before it runs.
const MAX_OPEN_BRACKETS: usize = 1000;

#[derive(Debug)]
pub struct Document {
    pub value: Value,
    /// Whether Spark's own parser would read the text as this value.
    pub is_portable: bool,
}

/// Reads one mapping, with merge keys applied. A bare scalar becomes a number or a boolean only if
/// JSON spells it the same way, so `1.10` and `0644` keep their text until a schema says more.
pub fn parse(text: &str, name: &str) -> Result<Document> {
    parse_choosing(text, name, |_| {})
}

/// `choose` may take away documents, of which one must be left.
pub fn parse_choosing(
    text: &str,
    name: &str,
    choose: impl FnOnce(&mut Vec<Value>),
) -> Result<Document> {
    let invalid = |cause: &dyn fmt::Display| {
        Error::new(format!("{name} cannot be used: {cause}")).fix("make it one YAML or JSON object")
    };
    let mut depths = text.bytes().scan(0usize, |open, byte| {
        *open = match byte {
            b'[' | b'{' => *open + 1,
            b']' | b'}' => open.saturating_sub(1),
            _ => *open,
        };
        Some(*open)
    });
    if depths.any(|open| open > MAX_OPEN_BRACKETS) {
        return Err(invalid(&too_deep()));
    }
    // The parser holds a whole document before it reports a value, so the marks that begin one are counted first.
    let begins_value = |pair: &&[u8]| {
        matches!(
            pair,
            [b',' | b'[' | b'{', _] | [b'-' | b':' | b'?', b' ' | b'\t' | b'\r' | b'\n']
        )
    };
    if text.as_bytes().windows(2).filter(begins_value).count() > MAX_VALUES {
        return Err(invalid(&format!(
            "it is over the limit of {MAX_VALUES} values"
        )));
    }
    let mut pass = Pass::default();
    let mut json = serde_json::Deserializer::from_str(text);
    let mut documents = match pass.root().deserialize(&mut json) {
        Ok(value) if json.end().is_ok() => vec![value],
        _ => {
            pass = Pass::default();
            // The parser gives a scalar's type or its text, but not both at once.
            pass.read(text).map_err(|error| invalid(&error))?;
            pass = Pass {
                known_types: Some(pass.seen_types.into_iter()),
                ..Pass::default()
            };
            pass.read(text).map_err(|error| invalid(&error))?
        }
    };
    let is_portable = documents.len() == 1 && !pass.needs_rewriting;
    documents.retain(|document| !document.is_null());
    choose(&mut documents);
    match (documents.pop(), documents.len()) {
        (Some(value @ Value::Object(_)), 0) => Ok(Document { value, is_portable }),
        (Some(_), 0) => Err(invalid(&"it is not a mapping of fields")),
        (Some(_), others) => Err(invalid(&format!("it holds {} documents", others + 1))),
        (None, _) => Err(invalid(&"it is empty")),
    }
}

/// YAML that `kubectl` reads back unchanged. `serde_yaml` would leave `yes` and `1_000` unquoted.
pub fn write(value: &impl Serialize) -> Result<String> {
    serde_saphyr::to_string(value).map_err(Error::new)
}

fn too_deep() -> String {
    format!("it nests deeper than the limit of {MAX_DEPTH} levels")
}

#[derive(Default)]
struct Pass {
    /// For each value in reading order, the number or boolean that it is.
    seen_types: Vec<Option<Value>>,
    known_types: Option<std::vec::IntoIter<Option<Value>>>,
    text_bytes: usize,
    needs_rewriting: bool,
}

impl Pass {
    fn root(&mut self) -> Node<'_> {
        Node {
            pass: self,
            depth: 0,
        }
    }

    /// Stops at the first error, after which the parser's iterator never ends.
    fn read(&mut self, text: &str) -> Result<Vec<Value>, serde_yaml::Error> {
        serde_yaml::Deserializer::from_str(text)
            .map(|document| self.root().deserialize(document))
            .collect()
    }
}

struct Node<'a> {
    pass: &'a mut Pass,
    depth: usize,
}

impl Node<'_> {
    fn child(&mut self) -> Node<'_> {
        Node {
            pass: self.pass,
            depth: self.depth + 1,
        }
    }

    fn typed<E>(self, value: impl Into<Value>) -> Result<Value, E> {
        let value = value.into();
        if let Some(last) = self.pass.seen_types.last_mut() {
            *last = Some(value.clone());
        }
        Ok(value)
    }
}

impl<'de> DeserializeSeed<'de> for Node<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        if self.depth > MAX_DEPTH {
            return Err(de::Error::custom(too_deep()));
        }
        if self.pass.seen_types.len() >= MAX_VALUES || self.pass.text_bytes > MAX_FILE_BYTES {
            let megabytes = MAX_FILE_BYTES >> 20;
            return Err(de::Error::custom(format!(
                "it expands past the limit of {MAX_VALUES} values or {megabytes} MiB"
            )));
        }
        self.pass.seen_types.push(None);
        let Some(typed) = self
            .pass
            .known_types
            .as_mut()
            .and_then(Iterator::next)
            .flatten()
        else {
            return deserializer.deserialize_any(self);
        };
        let (spelling, as_json) = (String::deserialize(deserializer)?, typed.to_string());
        self.pass.needs_rewriting |= spelling != as_json;
        Ok(if spelling == as_json {
            typed
        } else {
            Value::String(spelling)
        })
    }
}

impl<'de> Visitor<'de> for Node<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value without a !tag")
    }

    fn visit_bool<E>(self, value: bool) -> Result<Value, E> {
        self.typed(value)
    }

    fn visit_i64<E>(self, value: i64) -> Result<Value, E> {
        self.typed(value)
    }

    fn visit_u64<E>(self, value: u64) -> Result<Value, E> {
        self.typed(value)
    }

    fn visit_i128<E>(self, value: i128) -> Result<Value, E> {
        self.typed(value as f64)
    }

    fn visit_u128<E>(self, value: u128) -> Result<Value, E> {
        self.typed(value as f64)
    }

    fn visit_f64<E>(self, value: f64) -> Result<Value, E> {
        self.typed(value)
    }

    fn visit_str<E>(self, text: &str) -> Result<Value, E> {
        self.pass.text_bytes += text.len();
        Ok(text.into())
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_none<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Value, A::Error> {
        std::iter::from_fn(|| items.next_element_seed(self.child()).transpose()).collect()
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut entries: A) -> Result<Value, A::Error> {
        let (mut fields, mut merged) = (Map::new(), Vec::new());
        while let Some(key) = entries.next_key::<String>()? {
            self.pass.text_bytes += key.len();
            match (key.as_str(), entries.next_value_seed(self.child())?) {
                ("<<", Value::Array(sources)) => merged.extend(sources),
                ("<<", source) => merged.push(source),
                _ if fields.contains_key(&key) => {
                    return Err(de::Error::custom(format!("the key {key} appears twice")));
                }
                (_, value) => drop(fields.insert(key, value)),
            }
        }
        for source in merged {
            let Value::Object(source) = source else {
                return Err(de::Error::custom("<< takes mappings only"));
            };
            self.pass.needs_rewriting = true;
            for (key, value) in source {
                fields.entry(key).or_insert(value);
            }
        }
        Ok(Value::Object(fields))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn refusal(text: &str) -> String {
        parse(text, "t.yaml").unwrap_err().message
    }

    #[test]
    fn merges_apply_at_every_level_and_own_keys_win() {
        let document = parse(
            "a: &a {x: 1, y: 1}\nb: &b {<<: *a, y: 2}\nc: {z: 3, <<: [*b, {x: 9, w: 4}]}\n",
            "t",
        )
        .unwrap();
        assert_eq!(document.value["c"], json!({"w": 4, "x": 1, "y": 2, "z": 3}));
        assert!(!document.is_portable);
    }

    #[test]
    fn scalars_keep_their_spelling() {
        let text = "{a: 1.10, b: 0644, c: 1e3, d: 7, e: 0.5, f: true, g: no, 8: '9', h: 123456789012345678901234, i: .inf}";
        let expected = json!({"a": "1.10", "b": "0644", "c": "1e3", "d": 7, "e": 0.5, "f": true, "g": "no", "8": "9",
            "h": "123456789012345678901234", "i": ".inf"});
        assert_eq!(parse(text, "t").unwrap().value, expected);
    }

    #[test]
    fn exactly_one_document() {
        assert_eq!(
            parse("---\na: 1\n---\n# end\n", "t").unwrap().value,
            json!({"a": 1})
        );
        assert!(refusal("a: 1\n---\nb: 2").contains("2 documents"));
        assert!(refusal("# nothing").contains("empty"));
        assert!(refusal("a: 1\na: 2").contains("appears twice"));
        assert!(refusal("a: 1\nb: [\nc: 2").contains("line"));
    }

    #[test]
    fn limits() {
        assert!(refusal(&"[".repeat(1_000_000)).contains("64 levels"));
        assert!(refusal(&format!("a: {}{}", "[".repeat(70), "]".repeat(70))).contains("64 levels"));
        let aliases = format!("a: &a {}\nb: [{}]", "x".repeat(100_000), "*a,".repeat(100));
        assert!(refusal(&aliases).contains("expands past"));
        let aliases = format!(
            "a: &a [{}]\nb: [{}]",
            "1,".repeat(10_000),
            "*a,".repeat(100)
        );
        assert!(refusal(&aliases).contains("expands past"));
    }

    #[test]
    fn written_text_stays_text_under_yaml_1_1() {
        for text in [
            "yes",
            "No",
            "on",
            "y",
            "1_000",
            "0644",
            "0x1F",
            "1e3",
            "~",
            "null",
            "",
            "true",
            "1.10",
            "0b11",
            "2026-01-01",
        ] {
            let written = write(&json!({"a": text})).unwrap();
            assert!(
                written.starts_with("a: \"") || written.starts_with("a: '"),
                "{written}"
            );
        }
        let awkward = json!({"on": [" a\n b\n\n", "x: #y", "- z", "a ".repeat(100), "\u{85}\t"]});
        assert_eq!(
            parse(&write(&awkward).unwrap(), "t").unwrap().value,
            awkward
        );
    }
}
