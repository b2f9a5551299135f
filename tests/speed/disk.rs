//! Spark's shuffle files: verifying them, and writing them across the ABI.

use std::io::Read;
use std::path::Path;
use std::process::Command;

use firesteel_core::shuffle::{Found, ShuffleDataIo};
use firesteel_host::trial::Trial;
use firesteel_tests::store;
use firesteel_tests::tools::{SPARKS, check, spark_home};

use crate::measure::{in_turns, timed};
use crate::report::Unit::Seconds;
use crate::report::{Report, Target};

/// `owner` says where the files go, so that both ways of writing meet the same directory.
fn write(store: &dyn ShuffleDataIo, owner: &dyn ShuffleDataIo, maps: u32) -> (f64, Trial) {
    let trial = Trial { has_retries: false, threads: 1, ..store::trial(owner, maps, 256, 1) };
    (timed(|| trial.write(store, &Vec::from_iter(0..maps)).unwrap()).0, trial)
}

/// With a thread for each core, as recovery has.
fn read_plainly(outputs: &[Found]) {
    std::thread::scope(|scope| {
        for share in outputs.chunks(outputs.len().div_ceil(std::thread::available_parallelism().unwrap().get())) {
            scope.spawn(move || {
                let mut buffer = vec![0; 256 << 10];
                for mut file in share.iter().map(|found| std::fs::File::open(&found.files[0]).unwrap()) {
                    while file.read(&mut buffer).unwrap() > 0 {}
                }
            });
        }
    });
}

fn verify_with_spark(outputs: &[Found]) -> f64 {
    let mut java = Command::new("java");
    java.arg("-cp").arg(spark_home(SPARKS[1]).join("jars/*")).arg(Path::new("tests/speed/peers/Verify.java"));
    check(java.args(outputs.iter().flat_map(|found| &found.files))).trim().parse().unwrap()
}

pub fn run(report: &mut Report) {
    let volume = tempfile::tempdir().unwrap();
    let job = store::job("", &format!("spark.local.dir={}", volume.path().display()));
    let (loaded, linked) = (store::open("local-disk", &job).unwrap(), firesteel_local_disk::open(&job).unwrap());
    let owner = &*linked;
    let [mut across, mut direct] = [&*loaded, &*linked].map(|store| {
        move || {
            let (seconds, trial) = write(store, owner, 4);
            store.remove(&trial.shuffle).map(|()| seconds).unwrap()
        }
    });
    let [across, direct] = in_turns(201, [&mut across, &mut direct]);
    report.row(
        "64 MiB written across the ABI",
        Seconds,
        across,
        ("the same store linked in", direct),
        Target::Within(1.03),
    );

    write(owner, owner, 128);
    let recover = || Vec::from_iter(loaded.recover().unwrap());
    let outputs = recover();
    assert!(outputs.len() == 128 && outputs.iter().all(|found| found.fault.is_none()));
    check(&mut Command::new("sync"));
    let [ours, plain] = in_turns(9, [&mut || timed(recover).0, &mut || timed(|| read_plainly(&outputs)).0]);
    report.row(
        "2 GiB of shuffle files verified",
        Seconds,
        ours,
        ("Spark", verify_with_spark(&outputs)),
        Target::Beats(3.0),
    );
    report.row("2 GiB of shuffle files verified", Seconds, ours, ("only reading them", plain), Target::None);
}
