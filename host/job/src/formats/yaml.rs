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

/// A parsed file.
#[derive(Debug)]
pub struct Document {
    /// Always an object.
    pub value: Value,
    /// Whether Spark's own parser would read the text as this value.
    pub is_portable: bool,
}

/// Reads one mapping, with merge keys applied. A bare scalar becomes a number or a boolean only if
/// JSON spells it the same way, so `1.10` and `0644` keep their text until a schema says more.
pub fn parse(text: &str, name: &str) -> Result<Document> {
    parse_choosing(text, name, |_| {})
}

/// Like [`parse`], for a file of several documents. `choose` must take away all but one.
pub(crate) fn parse_choosing(
    text: &str,
    name: &str,
    choose: impl FnOnce(&mut Vec<Value>),
) -> Result<Document> {
    let invalid = |cause: &dyn fmt::Display| {
        Error::new(format!("{name} cannot be used: {cause}")).fix("make it one YAML or JSON object")
    };
    if has_too_many_open_brackets(text) {
        return Err(invalid(&too_deep()));
    }
    if count_value_marks(text) > MAX_VALUES {
        let cause = format!("it is over the limit of {MAX_VALUES} values");
        return Err(invalid(&cause));
    }
    let mut stream = match read_json(text) {
        Some(stream) => stream,
        None => read_yaml(text).map_err(|error| invalid(&error))?,
    };
    let is_portable = stream.documents.len() == 1 && !stream.needs_rewriting;
    stream.documents.retain(|document| !document.is_null());
    choose(&mut stream.documents);
    let count = stream.documents.len();
    match stream.documents.pop() {
        None => Err(invalid(&"it is empty")),
        Some(_) if count > 1 => Err(invalid(&format!("it holds {count} documents"))),
        Some(value) if value.is_object() => Ok(Document { value, is_portable }),
        Some(_) => Err(invalid(&"it is not a mapping of fields")),
    }
}

/// YAML that `kubectl` reads back unchanged. `serde_yaml` would leave `yes` and `1_000` unquoted.
pub fn write(value: &impl Serialize) -> Result<String> {
    serde_saphyr::to_string(value).map_err(Error::new)
}

fn too_deep() -> String {
    format!("it nests deeper than the limit of {MAX_DEPTH} levels")
}

fn has_too_many_open_brackets(text: &str) -> bool {
    let mut open: usize = 0;
    for byte in text.bytes() {
        match byte {
            b'[' | b'{' => open += 1,
            b']' | b'}' => open = open.saturating_sub(1),
            _ => {}
        }
        if open > MAX_OPEN_BRACKETS {
            return true;
        }
    }
    false
}

/// Counts the marks that begin a value. The parser holds a whole document before it reports any
/// value, so its own count would come too late.
fn count_value_marks(text: &str) -> usize {
    let begins_value = |pair: &&[u8]| match pair[0] {
        b',' | b'[' | b'{' => true,
        b'-' | b':' | b'?' => matches!(pair[1], b' ' | b'\t' | b'\r' | b'\n'),
        _ => false,
    };
    text.as_bytes().windows(2).filter(begins_value).count()
}

/// All the documents of a file.
struct Stream {
    documents: Vec<Value>,
    needs_rewriting: bool,
}

fn read_json(text: &str) -> Option<Stream> {
    let mut pass = Pass::default();
    let mut json = serde_json::Deserializer::from_str(text);
    let value = pass.root().deserialize(&mut json).ok()?;
    json.end().ok()?;
    Some(Stream {
        documents: vec![value],
        needs_rewriting: pass.needs_rewriting,
    })
}

/// The parser gives a scalar's type or its text, but not both at once. So a first pass learns the
/// types, and a second asks for the text of each number and boolean.
fn read_yaml(text: &str) -> Result<Stream, serde_yaml::Error> {
    let mut first = Pass::default();
    first.read(text)?;
    let mut second = Pass {
        known_types: first.seen_types.into_iter(),
        ..Pass::default()
    };
    let documents = second.read(text)?;
    Ok(Stream {
        documents,
        needs_rewriting: second.needs_rewriting,
    })
}

/// One reading of a file.
#[derive(Default)]
struct Pass {
    /// For each value in reading order, the number or boolean that it is.
    seen_types: Vec<Option<Value>>,
    /// The first pass's `seen_types`, which the second takes one by one.
    known_types: std::vec::IntoIter<Option<Value>>,
    /// The length of all keys and strings so far.
    text_bytes: usize,
    /// Whether there is a merge key, or a scalar that JSON spells in another way.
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

/// One value of a document, about to be read.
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

    /// Notes that the value being read is this number or boolean.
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
            let mebibytes = MAX_FILE_BYTES >> 20;
            return Err(de::Error::custom(format!(
                "it expands past the limit of {MAX_VALUES} values or {mebibytes} MiB"
            )));
        }
        self.pass.seen_types.push(None);
        let Some(typed) = self.pass.known_types.next().flatten() else {
            return deserializer.deserialize_any(self);
        };
        let spelling = String::deserialize(deserializer)?;
        let json_spelling = typed.to_string();
        if spelling == json_spelling {
            return Ok(typed);
        }
        self.pass.needs_rewriting = true;
        Ok(Value::String(spelling))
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
        let mut values = Vec::new();
        while let Some(value) = items.next_element_seed(self.child())? {
            values.push(value);
        }
        Ok(Value::Array(values))
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut entries: A) -> Result<Value, A::Error> {
        let mut fields = Map::new();
        let mut merged = Vec::new();
        while let Some(key) = entries.next_key::<String>()? {
            self.pass.text_bytes += key.len();
            match (key.as_str(), entries.next_value_seed(self.child())?) {
                ("<<", Value::Array(sources)) => merged.extend(sources),
                ("<<", source) => merged.push(source),
                _ if fields.contains_key(&key) => {
                    return Err(de::Error::custom(format!("the key {key} appears twice")));
                }
                (_, value) => {
                    fields.insert(key, value);
                }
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
        let text = "{a: 1.10, b: 0644, c: 1e3, d: 7, e: 0.5, f: true, g: no, 8: '9', \
                    h: 123456789012345678901234, i: .inf}";
        let expected = json!({
            "a": "1.10", "b": "0644", "c": "1e3", "d": 7, "e": 0.5, "f": true, "g": "no", "8": "9",
            "h": "123456789012345678901234", "i": ".inf",
        });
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
