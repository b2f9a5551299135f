//! Input past the stated limits is refused under caps on memory and processor time.

use firesteel_tests::{Outcome, Process, Run};

fn capped(run: &Run) -> Outcome {
    let command = run.to_command();
    let mut shell = std::process::Command::new("sh");
    shell
        .args([
            "-c",
            "ulimit -d 262144 && ulimit -t 30 && exec \"$@\"",
            "sh",
        ])
        .arg(command.get_program())
        .args(command.get_args());
    Process::start(shell.current_dir(run.path("")).env_clear()).finish()
}

/// Each way in which a YAML file comes in, reading `file`.
fn readers(file: &str) -> [Run; 4] {
    let job = Run::job("check");
    let volcano = job
        .clone()
        .conf("spark.kubernetes.driver.pod.featureSteps", "volcano");
    [
        job.clone()
            .conf("spark.kubernetes.driver.podTemplateFile", file),
        job.conf("spark.kubernetes.executor.podTemplateFile", file),
        volcano.conf(
            "spark.kubernetes.scheduler.volcano.podGroupTemplateFile",
            file,
        ),
        Run::new("check -f").word(file),
    ]
}

#[test]
fn a_file_without_end_is_too_large() {
    for run in readers("/dev/zero")
        .into_iter()
        .chain([Run::job("check --properties-file /dev/zero")])
    {
        capped(&run).refused(&["/dev/zero", "4 MiB"]);
    }
}

#[test]
fn yaml_that_nests_or_expands_too_far_is_refused() {
    let aliases: String = (1..30)
        .map(|level| {
            format!(
                "a{level}: &a{level} [{}]\n",
                format!("*a{},", level - 1).repeat(9)
            )
        })
        .collect();
    for content in [
        format!("a0: &a0 x\n{aliases}"),
        format!(
            "a: &a {}\nb: [{}]",
            "x".repeat(1 << 20),
            "*a,".repeat(100_000)
        ),
        format!("a: {}", "[".repeat(2 << 20)),
        format!("a:\n{}x", "- ".repeat(1 << 20)),
        (0..100)
            .map(|depth| format!("{}a:\n", " ".repeat(depth)))
            .collect(),
        format!("a: [{}]", "1,".repeat(1 << 20)),
    ] {
        for run in readers("big.yaml") {
            capped(&run.file("big.yaml", &content)).refused(&["big.yaml", "limit"]);
        }
    }
}

#[test]
fn the_limit_on_keys_is_exact_enough_to_state() {
    let with = |count: usize| {
        let conf: String = (0..count)
            .map(|index| format!("spark.k{index} v\n"))
            .collect();
        capped(&Run::job("check --properties-file job.conf").file("job.conf", conf))
    };
    with(9_990).ok();
    with(200_000).refused(&["job.conf:10001", "limit of 10000 conf keys"]);
}
