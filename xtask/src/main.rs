//! `cargo xtask`: the project's tasks that need more than Rust.

use std::process::{Command, ExitCode};

use clap::Parser;
use firesteel_tests::{artifacts, jvm, tools};

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Compare firesteel with the recordings of Spark (needs Python 3.11)
    Conformance {
        /// Record the cases from every supported Spark instead (needs a JDK)
        #[arg(long)]
        record: bool,
        #[arg(long, value_name = "GLOB", default_value = "*")]
        only: String,
    },
    /// Run the end-to-end tests (needs Python 3.11, a JDK and Go)
    E2e {
        /// Only the tests whose names hold one of these
        filters: Vec<String>,
    },
    /// Build firesteel.jar, beside the binary (needs a JDK and Python)
    Jar,
    /// Run a real Spark job on the sandbox, with executors from firesteel's allocator (needs a JDK and Python)
    Demo,
    /// Lint and type-check the code that is not Rust
    Lint,
}

fn main() -> ExitCode {
    let commands = match Task::parse() {
        Task::Conformance { record, only } => conformance(record, &only),
        Task::E2e { filters } => {
            let mut tests = artifacts::cargo("test --locked --workspace --test e2e --");
            tests.args(filters);
            vec![tests]
        }
        Task::Jar => {
            println!("{}", jvm::jar().display());
            Vec::new()
        }
        Task::Demo => vec![demo()],
        Task::Lint => lint(),
    };
    let succeeds = |mut command: Command| match command.current_dir(artifacts::root()).status() {
        Ok(status) => status.success(),
        Err(error) => panic!("cannot run {:?}: {error}", command.get_program()),
    };
    if commands.into_iter().all(succeeds) { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn conformance(record: bool, only: &str) -> Vec<Command> {
    let suite = |action: &str, program: &std::path::Path| {
        let mut command = Command::new("python3");
        command.args(["tests/conformance/conformance.py", action, "--only", only]).arg(program);
        command
    };
    match record {
        true => tools::SPARKS.map(|version| suite("record", &tools::spark_home(version))).into(),
        false => vec![suite("check", artifacts::firesteel())],
    }
}

fn demo() -> Command {
    let mut submit = Command::new(jvm::jar().with_file_name("firesteel"));
    submit.env("SPARK_HOME", tools::spark_home(tools::SPARKS[1]));
    submit.args(["submit", "--master", "sandbox", "--properties-file", "examples/pi.conf"]);
    submit.args(["--conf", "spark.firesteel.allocator.native=true", "--conf", "spark.kubernetes.report.interval=10s"]);
    submit.arg("local:///opt/spark/examples/src/main/python/pi.py");
    submit
}

fn lint() -> Vec<Command> {
    let bin = tools::python_with("linters", "ruff==0.17.7 mypy==2.4.1");
    let tool = |name: &str, arguments: &str| {
        let mut command = Command::new(bin.join(name));
        command.args(arguments.split(' ')).arg("--cache-dir").arg(tools::cache_dir().join(name));
        command
    };
    let mut checkstyle = Command::new("java");
    checkstyle.arg("-cp").arg(tools::maven_jars("com.puppycrawl.tools:checkstyle:10.26.1").join("*"));
    checkstyle.args([
        "-Dorg.checkstyle.google.severity=error",
        "com.puppycrawl.tools.checkstyle.Main",
        "-c",
        "/google_checks.xml",
    ]);
    checkstyle.args(jvm::sources(artifacts::root()));
    vec![
        checkstyle,
        tool("ruff", "check ."),
        tool("mypy", "--strict tests/conformance/conformance.py tests/conformance/recorder.py"),
    ]
}
