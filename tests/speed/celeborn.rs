//! The native Celeborn client beside the Java one, on a real cluster.

use std::path::PathBuf;
use std::process::Command;

use firesteel_tests::spark::{self, Application};
use firesteel_tests::tools::{SPARKS, check, spark_home};
use firesteel_tests::{Cluster, Run};
use serde_json::Value;

use crate::measure::{cpu_seconds, median, settle};
use crate::report::Unit::Seconds;
use crate::report::{Report, Target};

const ROUNDS: usize = 5;
const PEER: &str = "Celeborn's Java client";

pub struct Real {
    pub master: String,
    pub jar: PathBuf,
}

impl Real {
    fn conf(&self) -> String {
        format!("spark.celeborn.master.endpoints={}", self.master)
    }

    pub fn push_and_read(&self, report: &mut Report) {
        let bench = Run::new("shuffle bench celeborn --size 1g -o json").confs(&self.conf());
        let mut java = Command::new("java");
        java.arg("-cp").arg(
            std::env::join_paths([self.jar.clone(), spark_home(SPARKS[0]).join("jars/*")]).unwrap(),
        );
        java.args(
            ["java.nio", "sun.nio.ch", "jdk.internal.misc"]
                .map(|package| format!("--add-opens=java.base/{package}=ALL-UNNAMED")),
        );
        java.args([
            "-Dio.netty.tryReflectionSetAccessible=true",
            "tests/speed/peers/PushAndRead.java",
            &self.master,
            &(ROUNDS + 1).to_string(),
        ]);
        java.envs([
            ("CELEBORN_LOCAL_IP", "127.0.0.1"),
            ("CELEBORN_LOCAL_HOSTNAME", "127.0.0.1"),
        ]);
        // The first round of each warms up the workers or the JVM.
        bench.run().ok();
        let theirs: Vec<Value> = check(&mut java)
            .lines()
            .filter_map(|line| serde_json::from_str(line).ok())
            .skip(1)
            .collect();
        let ours: Vec<Value> = (0..ROUNDS)
            .map(|_| (settle(), bench.run().ok().json()).1)
            .collect();
        for (phase, work) in [("write", "1 GiB pushed"), ("read", "1 GiB read")] {
            for (field, work) in [
                ("seconds", work.to_owned()),
                ("cpuSeconds", format!("{work}, CPU time")),
            ] {
                let [ours, theirs] = [&ours, &theirs].map(|rounds| {
                    median(
                        rounds
                            .iter()
                            .map(|round| round[phase][field].as_f64().unwrap()),
                    )
                });
                report.row(&work, Seconds, ours, (PEER, theirs), Target::Beats(1.0));
            }
        }
    }

    pub fn sort(&self, report: &mut Report) {
        let celeborn = format!(
            "spark.shuffle.sort.io.plugin.class=celeborn {}",
            self.conf()
        );
        let with_jar = format!(
            "{celeborn} spark.driver.extraClassPath={0} spark.executor.extraClassPath={0}",
            self.jar.display()
        );
        let [ours, java, local] = [
            &format!("{celeborn} spark.firesteel.shuffle.native=true"),
            &with_jar,
            "",
        ]
        .map(sort);
        for (index, work) in ["2 GiB sorted", "2 GiB sorted, executor's CPU time"]
            .into_iter()
            .enumerate()
        {
            report.row(
                work,
                Seconds,
                ours[index],
                (PEER, java[index]),
                Target::Beats(1.0),
            );
            report.row(
                work,
                Seconds,
                ours[index],
                ("Spark's local shuffle", local[index]),
                Target::None,
            );
        }
    }
}

/// The median time and executor CPU time of three sorts, after one to warm up.
fn sort(conf: &str) -> [f64; 2] {
    let cluster = Cluster::sandbox(spark::node(SPARKS[0], ""));
    let job = spark::job(&cluster, SPARKS[0], "sort.py 4")
        .confs(conf)
        .confs("spark.executor.cores=2 spark.executor.memory=4g");
    let mut application = Application::start(&cluster, &job);
    let used: Vec<f64> = (0..4)
        .map(|_| {
            application.at("sorted", || {
                (
                    settle(),
                    cpu_seconds(spark::process_of(&cluster.get("pods/app-exec-1")).as_raw()),
                )
                    .1
            })
        })
        .collect();
    let times: Vec<f64> = serde_json::from_value(application.finish(0)).unwrap();
    [
        median(times[1..].iter().copied()),
        median(used.windows(2).map(|pair| pair[1] - pair[0])),
    ]
}
