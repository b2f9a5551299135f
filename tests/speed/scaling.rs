//! What ten times the work costs.

use firesteel_core::allocator::{ObservedPod, Phase, Profile, Snapshot};
use firesteel_loader::Registry;
use firesteel_sandbox::Node;
use firesteel_tests::driver::Driver;
use firesteel_tests::{Cluster, Run, artifacts, eventually, store};
use serde_json::{Value, json};

use crate::measure::{cost, in_turns, peak_mebibytes, settle, timed};
use crate::report::Unit::{Mebibytes, Seconds};
use crate::report::{Report, Target};

fn job_of_size(count: usize) -> Run {
    let list = |item: fn(usize) -> Value| (0..count / 10).map(item).collect::<Value>();
    let template = json!({
        "spec": {
            "volumes": list(|id| json!({"name": format!("v{id}"), "emptyDir": {}})),
            "containers": [{
                "name": "spark",
                "env": list(|id| json!({"name": format!("E{id}"), "value": "text"})),
                "volumeMounts": list(|id| json!({
                    "name": format!("v{id}"),
                    "mountPath": format!("/v{id}"),
                })),
            }],
        },
    });
    let families = [
        "spark.k",
        "spark.kubernetes.driver.annotation.a",
        "spark.kubernetes.driverEnv.D",
        "spark.executorEnv.X",
    ];
    let conf: String = (0..count)
        .map(|id| format!("{}{id} text\n", families[id % 4]))
        .collect();
    let job = Run::job("render --properties-file job.conf").file("job.conf", conf);
    let template = serde_saphyr::to_string(&template).unwrap();
    job.conf("spark.kubernetes.driver.pod.featureSteps", "yunikorn")
        .template("driver", &template)
        .template("executor", &template)
}

fn snapshot(count: u32) -> Snapshot {
    let mut snapshot = Snapshot::default();
    let mut profile = Profile::default();
    profile.target = count + 1;
    snapshot.profiles.insert(0, profile);
    snapshot.pods.extend((0..count).map(|id| {
        let mut pod = ObservedPod::default();
        pod.name = format!("nightly-etl-0123456789abcdef-exec-{id}");
        pod.phase = Phase::Registered;
        pod.created_ms = 1_800_000_000_000;
        pod
    }));
    snapshot
}

pub fn run(report: &mut Report) {
    let [usual, small, large] = [90, 900, 9000].map(job_of_size);
    let [usual, small, large] = in_turns(
        9,
        [
            &mut || cost(&usual).seconds,
            &mut || cost(&small).seconds,
            &mut || cost(&large).seconds,
        ],
    );
    report.row(
        "`render` with 900 keys and 90 volumes",
        Seconds,
        small,
        ("a tenth of each", usual),
        Target::Within(10.0),
    );
    report.row(
        "`render` with 9,000 keys and 900 volumes",
        Seconds,
        large,
        ("a tenth of each", small),
        Target::None,
    );

    let installed = Run::new("").plugin(&artifacts::library("firesteel_allocators"));
    let registry = Registry::new(vec![installed.path("plugins")], Vec::new());
    let [mut small, mut large] = [1000, 10_000].map(|count| {
        let mut allocator = registry
            .open_allocator("direct", &store::job("app", ""))
            .unwrap();
        let snapshot = snapshot(count);
        move || timed(|| assert_eq!(allocator.decide(&snapshot).unwrap().create.len(), 1)).0
    });
    let [small, large] = in_turns(101, [&mut small, &mut large]);
    report.row(
        "One decision over 10,000 pods, across the ABI",
        Seconds,
        large,
        ("1,000 pods", small),
        Target::Below(0.01),
    );

    let sandbox = Cluster::sandbox(Node::Absent);
    let driver = Driver::on(&sandbox, "");
    let [small, large] = [1000, 10_000].map(|count| {
        driver.want(count);
        eventually("the last pod", || {
            let (code, _) = sandbox.send("GET", &format!("pods/app-exec-{count}"), &Value::Null);
            (code == 200).then_some(())
        });
        settle();
        peak_mebibytes(driver.agent.id())
    });
    report.row(
        "The agent's peak memory with 10,000 pods",
        Mebibytes,
        large,
        ("1,000 pods", small),
        Target::Below(100.0),
    );
}
