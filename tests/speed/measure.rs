//! What a process or a piece of work costs.

use std::process::{Command, Stdio};
use std::time::Instant;

use firesteel_tests::Run;
use firesteel_tests::tools::check;
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

pub struct Cost {
    pub seconds: f64,
    pub cpu_seconds: f64,
    pub mebibytes: f64,
}

/// Runs the command from a small process of its own, since a child starts with its parent's peak
/// memory.
pub fn cost(run: &Run) -> Cost {
    let command = run.to_command();
    let mut parent = Command::new(std::env::current_exe().unwrap());
    parent
        .arg("measure")
        .arg(command.get_program())
        .args(command.get_args())
        .current_dir(run.path(""))
        .env_clear();
    parent.envs(
        command
            .get_envs()
            .filter_map(|(name, value)| Some((name, value?))),
    );
    let [seconds, cpu_seconds, mebibytes] = serde_json::from_str(&check(&mut parent)).unwrap();
    Cost {
        seconds,
        cpu_seconds,
        mebibytes,
    }
}

pub fn main(words: &[String]) {
    let (seconds, status) = timed(|| {
        Command::new(&words[0])
            .args(&words[1..])
            .stdout(Stdio::null())
            .status()
            .unwrap()
    });
    assert!(status.success());
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN).unwrap();
    let cpu_seconds = (usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e6;
    println!(
        "{:?}",
        [seconds, cpu_seconds, usage.max_rss() as f64 / 1024.0]
    );
}

pub fn timed<T>(work: impl FnOnce() -> T) -> (f64, T) {
    let started = Instant::now();
    let result = work();
    (started.elapsed().as_secs_f64(), result)
}

pub fn median(figures: impl IntoIterator<Item = f64>) -> f64 {
    let mut figures = Vec::from_iter(figures);
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

/// The median of each piece of work. They take turns, so that all meet the same noise.
pub fn in_turns<const N: usize>(
    rounds: usize,
    mut works: [&mut dyn FnMut() -> f64; N],
) -> [f64; N] {
    let rounds: Vec<[f64; N]> = (0..rounds)
        .map(|_| works.each_mut().map(|work| work()))
        .collect();
    std::array::from_fn(|index| median(rounds.iter().map(|round| round[index])))
}

/// A running process's peak resident memory.
pub fn peak_mebibytes(process: u32) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let (_, rest) = status.split_once("VmHWM:").unwrap();
    let kibibytes = rest.split_whitespace().next().unwrap();
    kibibytes.parse::<f64>().unwrap() / 1024.0
}

pub fn cpu_seconds(process: i32) -> f64 {
    const TICKS_PER_SECOND: f64 = 100.0;
    let stat = std::fs::read_to_string(format!("/proc/{process}/stat")).unwrap();
    let (_, after_name) = stat.rsplit_once(") ").unwrap();
    let user_and_system = after_name.split(' ').skip(11).take(2);
    let ticks: f64 = user_and_system
        .map(|ticks| ticks.parse::<f64>().unwrap())
        .sum();
    ticks / TICKS_PER_SECOND
}

/// Waits until the servers have digested the last round.
pub fn settle() {
    let busy_ticks = || {
        let stat = std::fs::read_to_string("/proc/stat").unwrap();
        let user_nice_and_system = stat.split_whitespace().skip(1).take(3);
        user_nice_and_system
            .map(|ticks| ticks.parse::<u64>().unwrap())
            .sum::<u64>()
    };
    firesteel_tests::eventually("an idle machine", || {
        let before = busy_ticks();
        std::thread::sleep(std::time::Duration::from_millis(200));
        (busy_ticks() - before < 6).then_some(())
    });
}
