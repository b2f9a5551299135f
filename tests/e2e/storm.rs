//! A real job, from its submission to its end, behind a gateway that fails all the time.

use std::collections::BTreeSet;

use firesteel_tests::proxy::{Gateway, Harm, Request};
use firesteel_tests::spark::{self, Application};
use firesteel_tests::{eventually, name};

use crate::allocators::{DYNAMIC, NATIVE, on_demand_volume, sums};

const HARMS: [Harm; 9] = [
    Harm::Status(401),
    Harm::Page(404),
    Harm::Status(503),
    Harm::Stall,
    Harm::Reset,
    Harm::Page(502),
    Harm::Cut,
    Harm::Page(403),
    Harm::Page(200),
];

on_each_spark!(a_job_ends_rightly_behind_a_failing_gateway);

/// Harms every other try of each request, with each harm in turn. So the first try of every
/// request fails, and none is starved by chance.
fn storm() -> impl FnMut(&Request) -> Option<Harm> + Send {
    let mut harms = HARMS.into_iter().cycle();
    let mut just_harmed = BTreeSet::new();
    move |request| {
        // Spark creates the executors' ConfigMap itself, under any allocator, and does not retry.
        let is_ours = request.user_agent.starts_with("firesteel/");
        if !is_ours && request.method == "POST" {
            return None;
        }
        let path = request.path.split('?').next().unwrap();
        let key = (
            request.method.clone(),
            path.to_owned(),
            request.is_watch(),
            request.body.clone(),
            is_ours,
        );
        if just_harmed.remove(&key) {
            return None;
        }
        just_harmed.insert(key);
        harms.next()
    }
}

fn a_job_ends_rightly_behind_a_failing_gateway(version: &str) {
    let cluster = spark::sandbox(version);
    let gateway = Gateway::start(&cluster);
    gateway.set_rule(storm());
    let job = spark::job(&cluster, version, "elastic.py")
        .flags(&format!("--master k8s://{}", gateway.url))
        .conf("spark.kubernetes.driverEnv.API_GATEWAY", &gateway.url)
        .conf("spark.kubernetes.submission.requestTimeout", 3000)
        .conf("spark.kubernetes.driver.requestTimeout", 3000)
        .confs(&on_demand_volume("data", "/data"))
        .confs(NATIVE)
        .confs(DYNAMIC);
    let mut application = Application::start(&cluster, &job);
    let executors = || {
        let pods = cluster.pods("executor");
        pods.iter()
            .map(|pod| name(pod).to_owned())
            .collect::<Vec<_>>()
    };
    // Setting the rule breaks the watches that have got through.
    application.at("idle", || gateway.set_rule(storm()));
    application.at("busy", || {
        assert_eq!(executors(), ["app-exec-1", "app-exec-2"]);
        gateway.set_rule(storm());
        spark::crash(spark::process_of(&cluster.get("pods/app-exec-2")));
        eventually("a replacement", || {
            (executors() == ["app-exec-1", "app-exec-3"]).then_some(())
        });
    });
    application.at("idle again", || {
        eventually("no executor pods", || executors().is_empty().then_some(()));
        gateway.set_rule(storm());
    });
    assert_eq!(application.finish(0), sums());

    assert_eq!(cluster.pods("driver").len(), 1);
    assert!(
        cluster
            .log("driver")
            .contains("firesteel: warning: cannot use the API server")
    );
    let harmed = gateway.harmed();
    for harm in HARMS {
        let has_met_us = |(request, done): &(Request, Harm)| {
            *done == harm && request.user_agent.starts_with("firesteel/")
        };
        assert!(
            harmed.iter().any(has_met_us),
            "firesteel never met {harm:?}"
        );
    }
}
