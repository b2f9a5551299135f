//! `core` against the real types of `k8s-openapi`, on which it cannot depend.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::iter::once;

use firesteel_core::SparkPod;
use firesteel_tests::artifacts;
use k8s_openapi::api::core::v1::{Container, ContainerPort, Pod};
use serde::Deserialize;
use serde::de::value::{MapDeserializer, SeqDeserializer};
use serde::de::{Deserializer, IntoDeserializer, Visitor};
use serde_json::{Error, Result, json};

/// For each struct, the type of each field.
type Table = BTreeMap<&'static str, BTreeMap<&'static str, String>>;

/// Learns the type of a field from what its `Deserialize` asks for, and answers with a sample.
#[derive(Clone, Copy)]
struct Probe<'a> {
    table: &'a RefCell<Table>,
    parent: &'static str,
    field: &'static str,
    /// `[]` inside a list, and `map[string]` inside a map.
    prefix: &'static str,
}

impl Probe<'_> {
    fn note(self, type_name: &str) {
        let mut table = self.table.borrow_mut();
        let fields = table.entry(self.parent).or_default();
        fields.insert(self.field, format!("{}{type_name}", self.prefix));
    }
}

impl IntoDeserializer<'_, Error> for Probe<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'de> Deserializer<'de> for Probe<'_> {
    type Error = Error;

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        parent: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        self.note(parent);
        let probe = |field| Probe {
            parent,
            field,
            prefix: "",
            ..self
        };
        let entries = fields.iter().map(|field| (*field, probe(*field)));
        visitor.visit_map(MapDeserializer::new(entries))
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_some(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value> {
        self.prefix = "[]";
        visitor.visit_seq(SeqDeserializer::new(once(self)))
    }

    fn deserialize_map<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value> {
        self.prefix = "map[string]";
        visitor.visit_map(MapDeserializer::new(once(("key", self))))
    }

    /// A time will do for `Quantity` and `FieldsV1` too, which take any text.
    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value> {
        self.note(name);
        visitor.visit_newtype_struct(json!("2026-01-31T00:00:00Z"))
    }

    /// A pod accepts only its own `kind` and `apiVersion`.
    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.note("string");
        visitor.visit_str(if self.field == "kind" { "Pod" } else { "v1" })
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.note("bool");
        visitor.visit_bool(true)
    }

    fn deserialize_i32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.note("int32");
        visitor.visit_i32(1)
    }

    fn deserialize_i64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.note("int64");
        visitor.visit_i64(1)
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.note("IntOrString");
        visitor.visit_i32(1)
    }

    serde::forward_to_deserialize_any! {
        i8 i16 u8 u16 u32 u64 f32 f64 char str bytes byte_buf
        unit unit_struct tuple tuple_struct enum identifier ignored_any
    }
}

#[test]
fn the_table_of_types_states_what_k8s_openapi_does() {
    let table = RefCell::default();
    let root = Probe {
        table: &table,
        parent: "",
        field: "",
        prefix: "",
    };
    Pod::deserialize(root).unwrap();
    let mut table = table.into_inner();
    table.remove("");

    let expected = format!("{:#}\n", json!(table));
    let stated = artifacts::root().join("core/src/schema/types.json");
    if std::fs::read_to_string(&stated).unwrap() != expected {
        let fresh = artifacts::target_dir().join("types.json");
        std::fs::write(&fresh, expected).unwrap();
        panic!("{stated:?} is out of date: replace it with {fresh:?}");
    }
}

#[test]
fn a_typed_edit_keeps_unknown_fields_in_a_list_where_only_some_items_have_names() {
    let mut whole = json!({"spec": {"containers": [
        {"image": "unnamed", "novel": 1},
        {"name": "logs", "novel": 2},
        {"name": "spark", "ports": [
            {"name": "ui", "containerPort": 4040, "novel": 3},
            {"containerPort": 9000, "novel": 4},
        ]},
    ]}});
    let mut pod = SparkPod::from_pod(whole.clone(), Some("spark"));
    pod.edit(|pod: &mut Pod, spark: &mut Container| {
        pod.spec.as_mut().unwrap().containers[1].image = Some("logs:1".into());
        spark.ports.as_mut().unwrap().push(ContainerPort {
            container_port: 9001,
            ..ContainerPort::default()
        });
    })
    .unwrap();

    let containers = &mut whole["spec"]["containers"];
    containers[1]["image"] = json!("logs:1");
    let ports = containers[2]["ports"].as_array_mut().unwrap();
    ports.push(json!({"containerPort": 9001}));
    assert_eq!(pod.to_pod(), whole);
}
