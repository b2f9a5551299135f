//! A Spark job that its shuffle dominates, through the native Celeborn client and the Java one.

use std::path::Path;

use firesteel_sandbox::Node;
use firesteel_tests::spark::{self, Application};
use firesteel_tests::tools::{SPARKS, check};
use firesteel_tests::{Cluster, artifacts, jvm};
use serde::Deserialize;
use serde_json::Value;

use crate::celeborn::{PEER, Real};
use crate::measure::{cpu_seconds, median, settle};
use crate::report::Unit::Seconds;
use crate::report::{Report, Target};

const NARROW: u32 = 200;
const WIDE: u32 = 20_000;
const WARM_UPS: [u32; 3] = [NARROW, WIDE, NARROW];
const MEASURED: [u32; 8] = [NARROW, NARROW, NARROW, NARROW, NARROW, WIDE, WIDE, WIDE];

#[derive(Deserialize)]
struct Round {
    seconds: f64,
    answer: Value,
    #[serde(skip)]
    cpu_seconds: f64,
}

/// One client's application, which waits before each round.
struct Side<'a> {
    cluster: &'a Cluster,
    application: Application<'a>,
    cpu_seconds: Vec<f64>,
}

impl<'a> Side<'a> {
    fn start(cluster: &'a Cluster, celeborn: &Real, conf: &str) -> Self {
        let widths = WARM_UPS.iter().chain(&MEASURED).map(u32::to_string);
        let script = format!("exchange.py {}", Vec::from_iter(widths).join(" "));
        let job = spark::job(cluster, SPARKS[0], &script)
            .confs("spark.executor.cores=2 spark.executor.memory=4g spark.driver.memory=2g")
            .conf("spark.scheduler.minRegisteredResourcesRatio", 1)
            .conf("spark.scheduler.maxRegisteredResourcesWaitingTime", "1h")
            .conf("spark.shuffle.sort.io.plugin.class", "celeborn")
            .confs(&celeborn.conf())
            .confs(conf);
        Self {
            cluster,
            application: Application::start(cluster, &job),
            cpu_seconds: Vec::new(),
        }
    }

    /// The CPU time is the whole process's, so that native threads, the collector and the compiler
    /// all count.
    fn run_round(&mut self) {
        let executor = || spark::process_of(&self.cluster.get("pods/app-exec-1"));
        let used = || cpu_seconds(executor().as_raw());
        let before = self.application.at("ready", || {
            // The other side's driver and the workers are still clearing up after the last round.
            settle();
            used()
        });
        let after = self.application.at("done", used);
        self.cpu_seconds.push(after - before);
    }

    fn measured_rounds(mut self) -> Vec<Round> {
        let mut rounds: Vec<Round> = serde_json::from_value(self.application.finish(0)).unwrap();
        for (round, cpu_seconds) in rounds.iter_mut().zip(self.cpu_seconds) {
            round.cpu_seconds = cpu_seconds;
        }
        rounds.split_off(WARM_UPS.len())
    }
}

/// Fills `home` like firesteel's own, but with an optimised JNI library whatever the profile.
fn furnish(home: &Path) {
    let mut library = artifacts::library("firesteeljni");
    let name = library.file_name().unwrap().to_owned();
    if cfg!(debug_assertions) {
        check(&mut artifacts::cargo(
            "build --quiet --locked --release --package firesteel-jni",
        ));
        library = artifacts::target_dir().join("release").join(name);
    }
    for file in [&library, jvm::jar(), artifacts::firesteel()] {
        std::os::unix::fs::symlink(file, home.join(file.file_name().unwrap())).unwrap();
    }
}

fn sandbox(home: &Path) -> Cluster {
    let mut node = spark::node(SPARKS[0], "");
    if let Node::Spark(installation) = &mut node {
        let variables = [
            ("FIRESTEEL_HOME", home.to_str().unwrap()),
            ("CELEBORN_LOCAL_IP", "127.0.0.1"),
            ("CELEBORN_LOCAL_HOSTNAME", "127.0.0.1"),
        ];
        let owned = variables.map(|(name, value)| (name.to_owned(), value.to_owned()));
        installation
            .variables
            .retain(|(name, _)| name != "FIRESTEEL_HOME");
        installation.variables.extend(owned);
    }
    Cluster::sandbox(node)
}

pub fn run(celeborn: &Real, report: &mut Report) {
    let home = tempfile::tempdir().unwrap();
    furnish(home.path());
    let clusters = [sandbox(home.path()), sandbox(home.path())];
    let with_jar = format!(
        "spark.driver.extraClassPath={0} spark.executor.extraClassPath={0}",
        celeborn.jar.display()
    );
    let native = "spark.firesteel.shuffle.native=true";
    let mut ours = Side::start(&clusters[0], celeborn, native);
    let mut theirs = Side::start(&clusters[1], celeborn, &with_jar);
    // They take turns, so that both meet the same noise.
    for _ in 0..WARM_UPS.len() + MEASURED.len() {
        ours.run_round();
        theirs.run_round();
    }
    let ours = ours.measured_rounds();
    let theirs = theirs.measured_rounds();
    for round in ours.iter().chain(&theirs) {
        assert_eq!(round.answer, theirs[0].answer);
    }
    for (width, name) in [(NARROW, "200"), (WIDE, "20,000")] {
        let mut row = |what: &str, figure: fn(&Round) -> f64| {
            let typical = |rounds: &[Round]| {
                let own = rounds.iter().zip(MEASURED).filter(|(_, of)| *of == width);
                median(own.map(|(round, _)| figure(round)))
            };
            let work = format!("1 GiB through {name} partitions{what}");
            let peer = (PEER, typical(&theirs));
            report.row(&work, Seconds, typical(&ours), peer, Target::Beats(1.2));
        };
        row("", |round| round.seconds);
        row(", executor's CPU time", |round| round.cpu_seconds);
    }
}
