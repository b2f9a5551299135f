//! The three ways in which Spark can get executor pods.

mod deployment;
mod direct;
mod stateful_set;
mod workload;

use firesteel_core::Plugin;

firesteel_core::export_plugins![
    Plugin::allocator("direct", direct::Direct::new)
        .about("Creates each executor pod itself, and reuses their claims"),
    Plugin::allocator("statefulset", stateful_set::StatefulSet::new)
        .about("Keeps a StatefulSet, with claim templates, for each resource profile")
        .configures(stateful_set::configure),
    Plugin::allocator("deployment", deployment::Deployment::new)
        .about("Keeps a Deployment for each resource profile, and steers it by deletion cost")
        .configures(deployment::configure),
];

#[cfg(test)]
mod tests;
