//! Gives a document's scalars the types that Kubernetes expects.
//!
//! A `k8s-openapi` type is deserialised only to learn what it asks for at each place. The JSON is
//! corrected in place and stays the master copy, so fields that the type lacks survive.

use std::fmt;

use serde::de::value::StrDeserializer;
use serde::de::{
    self, DeserializeOwned, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor,
};
use serde_json::Value;

#[derive(Debug, Default)]
pub struct Report {
    /// The paths of the fields that the type lacks.
    pub unknown: Vec<String>,
    /// An octal file mode was read.
    pub has_octal: bool,
    /// A boolean such as `yes`, or a number such as `0x10`, was read.
    pub has_other_spellings: bool,
}

#[derive(Debug, thiserror::Error)]
#[error("{}: {message}", path.as_deref().unwrap_or("the document"))]
pub struct Mismatch {
    path: Option<String>,
    message: String,
}

impl de::Error for Mismatch {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self {
            path: None,
            message: message.to_string(),
        }
    }
}

pub fn conform<T: DeserializeOwned>(value: &mut Value) -> Result<Report, Mismatch> {
    let mut report = Report::default();
    T::deserialize(Place {
        value,
        path: String::new(),
        report: &mut report,
    })?;
    remove_nulls(value);
    Ok(report)
}

fn remove_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            fields.values_mut().for_each(remove_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(remove_nulls),
        _ => {}
    }
}

struct Place<'a> {
    value: &'a mut Value,
    path: String,
    report: &'a mut Report,
}

impl Place<'_> {
    fn fill<'de, S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Mismatch> {
        let path = self.path.clone();
        seed.deserialize(self).map_err(|error| Mismatch {
            path: error.path.or(Some(path)),
            ..error
        })
    }

    fn make_text(&mut self) {
        match self.value {
            Value::Null => *self.value = "".into(),
            Value::Bool(_) | Value::Number(_) => *self.value = self.value.to_string().into(),
            _ => {}
        }
    }

    fn make_integer(&mut self) {
        let Some(text) = self.value.as_str() else {
            return;
        };
        let is_mode = self.path.ends_with(".mode") || self.path.ends_with(".defaultMode");
        let (digits, radix) = match (text.strip_prefix("0o"), text.strip_prefix("0x")) {
            (Some(digits), _) => (digits, 8),
            (_, Some(digits)) => (digits, 16),
            _ => (
                text,
                if is_mode && text.starts_with('0') {
                    8
                } else {
                    10
                },
            ),
        };
        if let Ok(number) = i64::from_str_radix(digits, radix) {
            self.report.has_octal |= radix == 8;
            self.report.has_other_spellings |= digits.len() != text.len();
            *self.value = number.into();
        }
    }
}

impl<'de> Deserializer<'de> for Place<'_> {
    type Error = Mismatch;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        let Self {
            value,
            path,
            report,
        } = self;
        match value {
            Value::Object(fields) => visitor.visit_map(Fields {
                entries: fields.iter_mut(),
                current: None,
                path,
                report,
            }),
            Value::Array(items) => visitor.visit_seq(Items {
                items: items.iter_mut().enumerate(),
                path,
                report,
            }),
            scalar => scalar
                .clone()
                .deserialize_any(visitor)
                .map_err(de::Error::custom),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        if self.value.is_null() {
            visitor.visit_none()
        } else {
            visitor.visit_some(self)
        }
    }

    fn deserialize_string<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Mismatch> {
        self.make_text();
        self.deserialize_any(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        mut self,
        name: &str,
        visitor: V,
    ) -> Result<V::Value, Mismatch> {
        if name == "Quantity" {
            self.make_text();
        }
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_i32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        self.deserialize_i64(visitor)
    }

    fn deserialize_i64<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Mismatch> {
        self.make_integer();
        self.deserialize_any(visitor)
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        let word = self.value.as_str().map(str::to_ascii_lowercase);
        if let Some(word @ ("true" | "yes" | "y" | "on" | "false" | "no" | "n" | "off")) =
            word.as_deref()
        {
            *self.value = matches!(word, "true" | "yes" | "y" | "on").into();
            self.report.has_other_spellings = true;
        }
        self.deserialize_any(visitor)
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        self.report.unknown.push(self.path);
        visitor.visit_unit()
    }

    serde::forward_to_deserialize_any! {
        i8 i16 u8 u16 u32 u64 f32 f64 char str bytes byte_buf unit unit_struct seq tuple tuple_struct map struct enum identifier
    }
}

struct Fields<'a> {
    entries: serde_json::map::IterMut<'a>,
    current: Option<(&'a String, &'a mut Value)>,
    path: String,
    report: &'a mut Report,
}

impl<'de> MapAccess<'de> for Fields<'_> {
    type Error = Mismatch;

    fn next_key_seed<K: DeserializeSeed<'de>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, Mismatch> {
        self.current = self.entries.next();
        self.current
            .as_ref()
            .map(|(key, _)| seed.deserialize(StrDeserializer::new(key)))
            .transpose()
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, Mismatch> {
        let (key, value) = self
            .current
            .take()
            .ok_or_else(|| de::Error::custom("a value without a key"))?;
        let path = if self.path.is_empty() {
            key.clone()
        } else {
            format!("{}.{key}", self.path)
        };
        Place {
            value,
            path,
            report: self.report,
        }
        .fill(seed)
    }
}

struct Items<'a> {
    items: std::iter::Enumerate<std::slice::IterMut<'a, Value>>,
    path: String,
    report: &'a mut Report,
}

impl<'de> SeqAccess<'de> for Items<'_> {
    type Error = Mismatch;

    fn next_element_seed<T: DeserializeSeed<'de>>(
        &mut self,
        seed: T,
    ) -> Result<Option<T::Value>, Mismatch> {
        let Some((index, value)) = self.items.next() else {
            return Ok(None);
        };
        Place {
            value,
            path: format!("{}[{index}]", self.path),
            report: self.report,
        }
        .fill(seed)
        .map(Some)
    }
}

#[cfg(test)]
mod tests {
    use k8s_openapi::api::core::v1::Pod;
    use serde_json::json;

    use super::*;

    #[test]
    fn scalars_take_the_type_of_their_field() {
        let mut pod = json!({"metadata": {"labels": {"a": 1, "b": null}, "name": null}, "spec": {
            "hostNetwork": "yes", "priority": "010", "novel": {"mode": "0644"},
            "volumes": [{"name": "v", "secret": {"defaultMode": "0644", "items": [{"mode": "0o400"}]}}],
            "containers": [{"args": [true, 2], "resources": {"limits": {"cpu": 0.5}}, "livenessProbe": {"tcpSocket": {"port": 80}}}],
        }});
        let report = conform::<Pod>(&mut pod).unwrap();
        let expected = json!({"metadata": {"labels": {"a": "1", "b": ""}}, "spec": {
            "hostNetwork": true, "priority": 10, "novel": {"mode": "0644"},
            "volumes": [{"name": "v", "secret": {"defaultMode": 420, "items": [{"mode": 256}]}}],
            "containers": [{"args": ["true", "2"], "resources": {"limits": {"cpu": "0.5"}}, "livenessProbe": {"tcpSocket": {"port": 80}}}],
        }});
        assert_eq!(pod, expected);
        assert_eq!(report.unknown, ["spec.novel"]);
    }

    #[test]
    fn a_wrong_shape_names_its_path() {
        let error = conform::<Pod>(&mut json!({"spec": {"containers": [{}, {"env": {"A": "b"}}]}}))
            .unwrap_err();
        assert!(
            error.to_string().starts_with("spec.containers[1].env: "),
            "{error}"
        );
    }
}
