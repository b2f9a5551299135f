//! Feature steps for the Volcano scheduler: Spark's own, exactly, and one that sizes the gang.

mod as_spark;
mod gang;
mod pod_group;

use firesteel_core::Plugin;

firesteel_core::export_plugins![
    Plugin::step("volcano", gang::Gang)
        .about("Schedules both roles with Volcano, in a PodGroup sized from the finished pods")
        .for_both_roles()
        .reads_document(pod_group::TEMPLATE_FILE)
        .reads_keys(&[gang::QUEUE, gang::PRIORITY_CLASS]),
    Plugin::step("volcano-as-spark", as_spark::AsSpark)
        .about("Spark's Volcano step: a PodGroup that is only its template")
        .also_named("org.apache.spark.deploy.k8s.features.VolcanoFeatureStep")
        .reads_document(pod_group::TEMPLATE_FILE),
];
