//! The pod template rules of Amazon EMR on EKS, and a step that ends sidecars with Spark.

mod native_sidecars;
mod policy;
mod rules;

use firesteel_core::{Plugin, Value};

firesteel_core::export_plugins![
    Plugin::step("emr", policy::Policy)
        .about("Holds pod templates to the rules of Amazon EMR on EKS")
        .for_both_roles(),
    Plugin::step("native-sidecars", native_sidecars::NativeSidecars)
        .about("Turns sidecars into native sidecars, which end with Spark")
        .for_both_roles(),
];

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}
