//! Allocators on the virtual clock.

use firesteel_tests::{Run, artifacts, items};
use serde_json::{Value, json};

const CLAIM: &str = "spark.kubernetes.executor.volumes.persistentVolumeClaim.data";
const SHORT: &str = "--workload 16x2s,3x6s,8s,6x1s --room 6 --startup 2s
                     --conf spark.dynamicAllocation.executorIdleTimeout=4s";

fn simulate(flags: &str) -> Run {
    Run::new("simulate -o json").flags(flags)
}

fn report(run: Run) -> Value {
    run.run().ok().json()["report"].take()
}

fn on_demand_claims() -> String {
    format!(
        "{CLAIM}.mount.path=/data {CLAIM}.options.claimName=OnDemand
         {CLAIM}.options.storageClass=gp {CLAIM}.options.sizeLimit=1Gi"
    )
}

/// The command exits with 1 at the first run that has a fault.
fn unruly(first_seed: u64, conf: &str) {
    let flags = format!("{SHORT} --unruly --lose-every 8s --runs 250 --seed {first_seed} {conf}");
    let run = simulate(&flags).confs(&on_demand_claims());
    assert_eq!(run.run().ok().json()["seed"], first_seed + 249);
}

#[test]
fn unruly_runs_under_dynamic_allocation() {
    unruly(0, "");
}

#[test]
fn unruly_runs_under_a_quota() {
    unruly(250, "--quota 4");
}

#[test]
fn unruly_runs_that_wait_for_claims() {
    unruly(
        500,
        "--conf spark.kubernetes.driver.waitToReusePersistentVolumeClaim=true
         --conf spark.dynamicAllocation.maxExecutors=5",
    );
}

#[test]
fn unruly_runs_with_a_fixed_target_and_batches() {
    unruly(
        750,
        "--num-executors 5 --conf spark.kubernetes.allocation.batch.size=2",
    );
}

#[test]
fn workloads_remove_no_busy_executor() {
    for allocator in ["statefulset", "deployment"] {
        let run = simulate(&format!(
            "{SHORT} --allocator {allocator} --lose-every 8s --runs 40"
        ));
        assert_eq!(report(run)["faults"], json!([]));
    }
}

#[test]
fn the_target_grows_by_one_two_four_eight_and_idle_executors_go() {
    let report = report(simulate("--workload 40x60s --room 99"));
    let mut targets: Vec<(u64, u64)> = items(&report["samples"])
        .iter()
        .map(|sample| {
            (
                sample["at_ms"].as_u64().unwrap() / 1000,
                sample["target"].as_u64().unwrap(),
            )
        })
        .collect();
    targets.dedup_by_key(|(_, target)| *target);
    assert_eq!(
        targets[..7],
        [(0, 0), (1, 1), (2, 3), (3, 7), (4, 15), (5, 31), (6, 40)]
    );
    assert_eq!(
        (report["ended_ms"].as_u64().unwrap() - report["finished_ms"].as_u64().unwrap()) / 10_000,
        6
    );
}

#[test]
fn shuffle_tracking_keeps_idle_executors() {
    let cost = |flags: &str| {
        report(simulate("--workload 8x10s,1x10min").flags(flags))["executor_seconds"]
            .as_u64()
            .unwrap()
    };
    assert!(
        cost("") > 8 * 600
            && cost("--conf spark.dynamicAllocation.shuffleTracking.timeout=1s") < 3 * 600
    );
}

#[test]
fn a_fault_is_found_and_the_example_avoids_it() {
    let starved = Run::new("simulate --room 0 --workload 1x1s").run();
    starved
        .exits(1)
        .says(&["fault: the job did not finish", "░ pending", "1 ┤▒▒▒"]);
    let spot_first = |flags| {
        report(
            simulate("--allocator spot-first --workload 4x1s")
                .flags(flags)
                .plugin(&artifacts::library("spot_first")),
        )
    };
    assert_eq!(spot_first("")["pods_created"], 4);
    assert_eq!(
        spot_first("--no-room-for karpenter.sh/capacity-type=spot")["pods_created"],
        8
    );
}

#[test]
fn unruly_workloads_lose_busy_executors_only_in_races() {
    for allocator in ["statefulset", "deployment"] {
        let flags = format!("{SHORT} --allocator {allocator} --unruly --lose-every 8s --runs 250");
        let outcome = simulate(&flags).run().ok().json();
        assert_eq!(outcome["seed"], 249);
        assert_ne!(outcome["races"], 0, "{allocator}");
    }
}

#[test]
fn a_stateful_set_that_shrinks_slowly_has_not_leaked() {
    let report = report(simulate(
        "--allocator statefulset --lose-every 1min --seed 10",
    ));
    assert_eq!(report["faults"], json!([]));
}

#[test]
fn each_safety_fault_is_found() {
    for (allocator, fault) in [
        ("leaky", "it ended with 1 pods for a target of 0"),
        ("sharing", "a claim went to two executors"),
        ("reckless", "a busy executor was removed"),
    ] {
        let run = simulate(&format!("{SHORT} --allocator {allocator}"))
            .confs(&on_demand_claims())
            .plugin(&artifacts::library("fixture_bad_allocators"));
        let outcome = run.run().exits(1).json();
        let faults = items(&outcome["report"]["faults"]);
        assert!(faults.contains(&json!(fault)), "{allocator}: {faults:?}");
    }
}
