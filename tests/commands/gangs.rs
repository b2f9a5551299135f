//! A reservation holds the pods that are really made.

use std::collections::BTreeMap;

use firesteel_tests::{Run, artifacts, items, named, of_kind, text};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

const STEPS: &str = "spark.kubernetes.driver.pod.featureSteps";
const RESOURCES: [&str; 3] = ["cpu", "memory", "nvidia.com/gpu"];

fn task_groups(driver: &Value) -> Value {
    serde_json::from_str(text(
        &driver["metadata"]["annotations"]["yunikorn.apache.org/task-groups"],
    ))
    .unwrap()
}

#[test]
fn python_memory_counts() {
    let job = Run::job("render").conf(STEPS, "yunikorn").confs(
        "spark.executor.memory=4096m spark.executor.memoryOverhead=1200m \
         spark.executor.pyspark.memory=2000",
    );
    let groups = task_groups(of_kind(&job.objects("driver"), "Pod"));
    assert_eq!(
        named(&groups, "spark-executor")["minResource"]["memory"],
        "7296Mi"
    );
}

/// In thousandths, from the few spellings that these tests meet.
fn amount(quantity: &Value) -> u64 {
    let text = quantity.as_str().unwrap_or("0");
    let (digits, unit) = text.split_at(text.find(['m', 'M']).unwrap_or(text.len()));
    digits.parse::<u64>().unwrap()
        * BTreeMap::from([("m", 1), ("", 1000), ("Mi", 1000 << 20)])[unit]
}

/// The most that a pod holds at any moment of its life, found by playing that life through.
fn peak(pod: &Value, resource: &str) -> u64 {
    let own = |container: &Value| {
        let resources = &container["resources"];
        amount(
            resources["requests"]
                .get(resource)
                .unwrap_or(&resources["limits"][resource]),
        )
    };
    let init = items(&pod["spec"]["initContainers"]);
    let still_running = |count: usize| {
        init[..count]
            .iter()
            .filter(|c| c["restartPolicy"] == "Always")
            .map(own)
            .sum::<u64>()
    };
    let steady = still_running(init.len())
        + items(&pod["spec"]["containers"])
            .iter()
            .map(own)
            .sum::<u64>();
    let moments = init
        .iter()
        .enumerate()
        .map(|(index, container)| still_running(index) + own(container));
    moments.fold(steady, u64::max) + amount(&pod["spec"]["overhead"][resource])
}

fn template() -> impl Strategy<Value = Value> {
    let container = (
        0..3,
        prop::sample::select(&["requests", "limits"][..]),
        1..6000,
        1..9000,
    );
    (prop::collection::vec(container, 0..5), 0..300).prop_map(|(containers, overhead)| {
        let mut running = vec![json!({"name": "spark"})];
        let mut init = Vec::new();
        for (index, (kind, side, cpu, memory)) in containers.into_iter().enumerate() {
            let resources = json!({
                side: {"cpu": format!("{cpu}m"), "memory": format!("{memory}Mi")},
            });
            let policy = (kind == 2).then_some("Always");
            let container = json!({
                "name": format!("c{index}"),
                "image": "x",
                "resources": resources,
                "restartPolicy": policy,
            });
            if kind == 0 { &mut running } else { &mut init }.push(container);
        }
        json!({
            "spec": {
                "containers": running,
                "initContainers": init,
                "overhead": {"cpu": format!("{overhead}m")},
            },
        })
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(5),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_pod_exceeds_its_reservation(
        scheduler in prop::sample::select(&["volcano", "yunikorn", "coscheduling"][..]),
        others in Just(vec!["scripted", "native-sidecars", "scheduler"]).prop_shuffle(),
        (driver, executor) in (template(), template()),
        (heap, python, off_heap, gpus) in (512..9000, 0..3000, 1..2000, 0..3),
        (instances, initial, is_dynamic) in (1..4usize, 0..6usize, any::<bool>()),
    ) {
        let job = Run::job("render").plugin(&artifacts::library("fixture_misbehaving"))
            .template("driver", driver.to_string())
            .template("executor", executor.to_string())
            .conf(STEPS, others.join(",").replace("scheduler", scheduler))
            .confs(&format!(
                "spark.test.do=grow spark.executor.memory={heap}m
                 spark.executor.pyspark.memory={python} spark.memory.offHeap.enabled=true
                 spark.memory.offHeap.size={off_heap}m spark.executor.resource.gpu.amount={gpus}
                 spark.executor.resource.gpu.vendor=nvidia.com
                 spark.executor.instances={instances}
                 spark.dynamicAllocation.enabled={is_dynamic}
                 spark.dynamicAllocation.initialExecutors={initial}"
            ));
        let objects = job.objects("driver");
        let executors = job.objects("executor");
        let driver = of_kind(&objects, "Pod");
        let expected_count = if is_dynamic { instances.max(initial) } else { instances };
        prop_assert_eq!(executors.len(), expected_count);
        for resource in RESOURCES {
            if scheduler == "yunikorn" {
                let groups = task_groups(driver);
                prop_assert_eq!(&named(&groups, "spark-executor")["minMember"], executors.len());
                for pod in executors.iter().chain([driver]) {
                    let annotations = &pod["metadata"]["annotations"];
                    let group_name = text(&annotations["yunikorn.apache.org/task-group-name"]);
                    let group = named(&groups, group_name);
                    prop_assert_eq!(amount(&group["minResource"][resource]), peak(pod, resource));
                }
            } else {
                let pods = executors.iter().chain([driver]);
                let needed: u64 = pods.map(|pod| peak(pod, resource)).sum();
                let reserved = &of_kind(&objects, "PodGroup")["spec"]["minResources"];
                prop_assert_eq!(amount(&reserved[resource]), needed);
            }
        }
    }
}
