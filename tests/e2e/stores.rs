//! Real Spark jobs whose shuffles go through a store plugin.

use std::sync::OnceLock;

use firesteel_sandbox::Node;
use firesteel_tests::artifacts::root;
use firesteel_tests::celeborn::{Celeborn, Double, IMPATIENT};
use firesteel_tests::spark::{self, Application};
use firesteel_tests::tools::SPARKS;
use firesteel_tests::{Cluster, Run, store};
use serde_json::{Value, json};

use crate::allocators::{run_sums, sums};
use crate::s3::S3;

const IO: &str = "spark.shuffle.sort.io.plugin.class";
const ENCRYPTION: &str = "spark.io.encryption.enabled";
const PASSWORD: &str = "changeit";
const KRYO: &str = "spark.serializer=org.apache.spark.serializer.KryoSerializer";
const ELASTIC: &str = "spark.dynamicAllocation.enabled=true \
    spark.dynamicAllocation.executorIdleTimeout=2s spark.dynamicAllocation.maxExecutors=1";

on_each_spark!(
    every_job_through_the_example_store,
    every_job_through_celeborn,
    no_task_waits_for_a_hung_call_or_is_harmed_by_one
);

fn through(celeborn: &Celeborn) -> String {
    format!(
        "{IO}=celeborn spark.firesteel.shuffle.native=true {}",
        celeborn.conf()
    )
}

fn in_directory(job: Run) -> Run {
    let url = format!("file://{}", job.path("shuffle").display());
    job.conf(IO, "object-store")
        .conf("spark.objectShuffle.url", url)
}

fn through_spark_s_own_shuffle(version: &str) -> &'static Value {
    static RESULTS: [OnceLock<Value>; 2] = [const { OnceLock::new() }; 2];
    let run = || {
        Application::start(
            &Cluster::sandbox(Node::Absent),
            &spark::local_job(version, "shuffles.py"),
        )
        .finish(0)
    };
    RESULTS[usize::from(version == SPARKS[1])].get_or_init(run)
}

struct Traces {
    job: Run,
    /// The driver's and the executor's.
    logs: String,
    /// Whether a record was in `spark.test.files` as it was written.
    is_stored_plain: Option<Value>,
}

fn run_every_job(version: &str, configure: impl FnOnce(Run) -> Run) -> Traces {
    let cluster = spark::sandbox(version);
    let job = configure(
        spark::job(&cluster, version, "shuffles.py")
            .confs("spark.executor.cores=2 spark.executor.memory=1500m"),
    );
    let mut results = Application::start(&cluster, &job).finish(0);
    let is_stored_plain = results.as_object_mut().unwrap().remove("is stored plain");
    assert_eq!(
        (&results["reads what it wrote"], &results["grouping"]),
        (&json!(true), &json!(700))
    );
    assert_eq!(&results, through_spark_s_own_shuffle(version));
    Traces {
        job,
        logs: cluster.log("driver") + &cluster.log("app-exec-1"),
        is_stored_plain,
    }
}

// Each store meets both serializers, and runs with and without encryption.
fn every_job_through_the_example_store(version: &str) {
    let is_encrypted = version == SPARKS[1];
    let traces = run_every_job(version, |job| {
        let files = job.path("shuffle");
        in_directory(job)
            .conf("spark.test.files", files.display())
            .conf(ENCRYPTION, is_encrypted)
            .confs(if version == SPARKS[0] { KRYO } else { "" })
    });
    assert_eq!(traces.is_stored_plain, Some(json!(!is_encrypted)));
    assert!(!traces.job.path("shuffle").exists(), "shuffle data is left");
}

/// Has the double demand authentication and TLS, and returns the conf for them.
fn secure(double: &Double) -> String {
    let guard = &mut double.state().guard;
    guard.show(&["server-v1.crt"]);
    guard.demands_login = true;
    format!(
        "spark.celeborn.auth.enabled=true spark.celeborn.ssl.enabled=true
         spark.celeborn.ssl.trustStore={} spark.celeborn.ssl.trustStorePassword={PASSWORD}",
        root()
            .join("tests/certificates/stores/keytool.jks")
            .display()
    )
}

/// The event log holds all that the UI shows.
fn assert_no_secret_is_logged(double: &Double, traces: &Traces) {
    let events = std::fs::read_to_string(&store::files_under(&traces.job.path("events"))[0]);
    let logged = events.unwrap() + &traces.logs;
    assert!(logged.contains("spark.celeborn.ssl.trustStorePassword"));
    let (_, secret) = double.state().guard.secrets.pop_first().unwrap();
    assert!(!logged.contains(&secret) && !logged.contains(PASSWORD));
}

fn every_job_through_celeborn(version: &str) {
    let celeborn = Celeborn::start();
    let secured = match &celeborn {
        Celeborn::Double(double) if version == SPARKS[0] => Some(double),
        _ => None,
    };
    let traces = run_every_job(version, |job| {
        let events = job.path("events");
        std::fs::create_dir(&events).unwrap();
        job.confs(&through(&celeborn))
            .confs(&secured.map(secure).unwrap_or_default())
            .conf("spark.eventLog.enabled", secured.is_some())
            .conf("spark.eventLog.dir", events.display())
            .conf(ENCRYPTION, version == SPARKS[0])
            .conf("spark.firesteel.shuffle.bufferSize", "2m")
            .confs(if version == SPARKS[0] { "" } else { KRYO })
    });
    if let Some(double) = secured {
        assert_no_secret_is_logged(double, &traces);
    }
    if let Celeborn::Double(double) = &celeborn {
        let state = double.state();
        assert!(state.history.len() > 10 && state.registered.is_empty() && !state.has_application);
    }
}

#[test]
fn the_example_store_works_on_s3() {
    let s3 = S3::start();
    let cluster = spark::sandbox(SPARKS[0]);
    let options = [
        &format!("endpoint={}", s3.url()),
        "allow_http=true",
        "access_key_id=id",
        "secret_access_key=secret",
    ];
    let job = spark::job(&cluster, SPARKS[0], "sums.py")
        .conf(IO, "object-store")
        .conf("spark.objectShuffle.url", "s3://jobs/shuffle");
    run_sums(
        &cluster,
        job.confs(
            &options
                .map(|option| format!("spark.objectShuffle.option.{option}"))
                .join(" "),
        ),
    );
    assert!(s3.server.output().contains(".index") && s3.count() == 0);
}

/// Runs `abandoned.py` to the right answer, and returns the maps that ran.
fn abandon(
    version: &str,
    configure: impl FnOnce(Run) -> Run,
    meanwhile: impl FnOnce(&Run),
) -> Value {
    let cluster = spark::sandbox(version);
    let job = configure(spark::job(&cluster, version, "abandoned.py").confs(ELASTIC));
    let mut application = Application::start(&cluster, &job);
    application.at("mapped", || meanwhile(&job));
    let mut report = application.finish(0);
    assert_eq!(report["sums"], sums());
    report["maps"].take()
}

#[test]
fn replicated_celeborn_outlives_every_executor_and_a_worker() {
    let mut celeborn = Celeborn::start();
    let conf = format!(
        "{} spark.celeborn.client.push.replicate.enabled=true",
        through(&celeborn)
    );
    assert_eq!(
        abandon(
            SPARKS[1],
            |job| job.confs(&conf),
            |_| celeborn.kill_worker()
        ),
        json!([0, 1, 2, 3])
    );
}

#[test]
fn a_rolling_restart_of_celeborn_runs_no_map_again() {
    let celeborn = Celeborn::start();
    let cluster = spark::sandbox(SPARKS[1]);
    let job = spark::job(&cluster, SPARKS[1], "rolling.py")
        .confs(&through(&celeborn))
        .confs("spark.executor.cores=2 spark.task.maxFailures=1")
        .conf("spark.celeborn.client.application.heartbeatInterval", "1s");
    let mut application = Application::start(&cluster, &job);
    application.at("map 4", || celeborn.stop_worker(0));
    application.at("map 9", || celeborn.start_worker(0));
    application.at("map 14", || celeborn.stop_worker(1));
    application.at("map 19", || celeborn.start_worker(1));
    assert_eq!(
        application.finish(0),
        json!({"is right": true, "maps": Vec::from_iter(0..24)})
    );
}

#[test]
fn data_that_celeborn_lost_runs_the_stage_again_under_a_fresh_id() {
    let mut celeborn = Celeborn::start();
    let conf = format!("{} {IMPATIENT}", through(&celeborn));
    assert_eq!(
        abandon(
            SPARKS[0],
            |job| job.confs(&conf),
            |_| celeborn.kill_worker()
        ),
        json!([0, 0, 1, 1, 2, 2, 3, 3])
    );
    if let Celeborn::Double(double) = &celeborn {
        assert!(matches!(&double.state().history[..], [first, second] if first != second));
    }
}

#[test]
fn damaged_data_is_a_fetch_failure() {
    let damage = |job: &Run| {
        let part = std::fs::read_dir(job.path("shuffle"))
            .unwrap()
            .next()
            .unwrap()
            .unwrap()
            .path()
            .join("2.0");
        std::fs::write(&part, vec![0; part.metadata().unwrap().len() as usize]).unwrap();
    };
    assert_eq!(
        abandon(SPARKS[1], in_directory, damage),
        json!([0, 0, 1, 1, 2, 2, 3, 3])
    );
}

#[test]
fn a_panic_fails_the_task_with_its_cause_and_not_the_executor() {
    let cluster = spark::sandbox(SPARKS[0]);

    Application::start(
        &cluster,
        &spark::job(&cluster, SPARKS[0], "sums.py").conf(IO, "broken"),
    )
    .finish(1);
    let log = cluster.log("driver");
    assert!(
        log.contains("failed 4 times") && log.contains("the shuffle store broken: panicked at")
    );
    assert_eq!(cluster.log("app-exec-2"), "");
}

fn no_task_waits_for_a_hung_call_or_is_harmed_by_one(version: &str) {
    let cluster = spark::sandbox(version);
    let job = spark::job(&cluster, version, "hung_store.py").conf(IO, "stubborn");
    assert_eq!(
        Application::start(&cluster, &job).finish(0),
        json!({
            "open": 50_000, "create_writer": 50_000, "write": 50_000, "commit": 50_000,
            "open_reader": 50_000, "read": 50_000, "drop": 50_000,
            "abandoned read": 5000, "late read": "the shuffle's stream has been closed",
            "maps after an outage": "kept",
            "register": "the shuffle store has not answered for 1 s (spark.network.timeout)",
        })
    );
    assert_eq!(cluster.log("app-exec-2"), "");
}

fn run_cleaned(version: &str, conf: &str) -> Run {
    let cluster = spark::sandbox(version);
    let job = spark::job(&cluster, version, "cleaned.py")
        .conf("spark.kubernetes.driver.master", "local[2]")
        .confs(conf);
    assert_eq!(
        Application::start(&cluster, &job).finish(0),
        json!({"sums": vec![sums(); 3], "rows": vec![[0, 1, 2]; 3]})
    );
    job
}

#[test]
fn removed_shuffles_run_again_through_celeborn() {
    let celeborn = Celeborn::start();
    run_cleaned(SPARKS[1], &through(&celeborn));
    if let Celeborn::Double(double) = &celeborn {
        let state = double.state();
        // One shuffle ran four times, and five ran three times.
        assert_eq!((state.history.len(), state.registered.len()), (19, 0));
    }
}

#[test]
fn removed_shuffles_run_again_through_a_store_that_forgets_them() {
    let job = run_cleaned(SPARKS[0], &format!("{IO}=stubborn"));
    assert_eq!(store::files_under(&job.path("shuffle")).len(), 0);
}
