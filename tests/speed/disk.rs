//! Spark's shuffle files: verifying them, and writing them across the ABI.

use std::io::Read;
use std::path::Path;
use std::process::Command;

use firesteel_core::shuffle::{Attempt, Found, MapOutput, Shuffle, ShuffleDataIo};
use firesteel_tests::store;
use firesteel_tests::tools::{SPARKS, check, spark_home};
use firesteel_trial::BATCH_BYTES;

use crate::measure::{in_turns, timed};
use crate::report::Unit::Seconds;
use crate::report::{Report, Target};

/// Every write is of the one `batch`, since the speed of a copy depends on where its source lies.
fn write(store: &dyn ShuffleDataIo, shuffle: &Shuffle, batch: &[u8]) {
    for index in 0..shuffle.maps {
        let attempt = Attempt {
            index,
            id: index.into(),
        };
        let output = MapOutput::new(shuffle, attempt);
        let mut writer = store.create_writer(&output).unwrap();
        for partition in 0..shuffle.partitions {
            writer.write(partition, batch).unwrap();
        }
        writer.commit().unwrap();
    }
}

/// With a thread for each core, as recovery has.
fn read_plainly(outputs: &[Found]) {
    let cores = std::thread::available_parallelism().unwrap().get();
    std::thread::scope(|scope| {
        for share in outputs.chunks(outputs.len().div_ceil(cores)) {
            scope.spawn(move || {
                let mut buffer = vec![0; 256 << 10];
                for found in share {
                    let mut file = std::fs::File::open(&found.files[0]).unwrap();
                    while file.read(&mut buffer).unwrap() > 0 {}
                }
            });
        }
    });
}

fn verify_with_spark(outputs: &[Found]) -> f64 {
    let mut java = Command::new("java");
    java.arg("-cp")
        .arg(spark_home(SPARKS[1]).join("jars/*"))
        .arg(Path::new("tests/speed/peers/Verify.java"));
    java.args(outputs.iter().flat_map(|found| &found.files));
    check(&mut java).trim().parse().unwrap()
}

pub fn run(report: &mut Report) {
    let volume = tempfile::tempdir().unwrap();
    let job = store::job("", &format!("spark.local.dir={}", volume.path().display()));
    let loaded = store::open("local-disk", &job).unwrap();
    let linked = firesteel_local_disk::open(&job).unwrap();
    // One store registers them all, so that both write to the same directory.
    let shuffle = |maps| store::trial(&*linked, maps, 256, 1).shuffle;
    let batch = Vec::from_iter((0..BATCH_BYTES).map(|_| fastrand::u8(..)));
    let write_once = |store: &dyn ShuffleDataIo| {
        let shuffle = shuffle(4);
        let (seconds, ()) = timed(|| write(store, &shuffle, &batch));
        store.remove(&shuffle).map(|()| seconds).unwrap()
    };
    // The page cache's speed drifts by more than the difference, so each round is compared in
    // itself.
    let round = |_| {
        let [first, second, third, fourth] =
            [&*loaded, &*linked, &*linked, &*loaded].map(write_once);
        ((first + fourth) / 2.0, (second + third) / 2.0)
    };
    let mut rounds = Vec::from_iter((0..301).map(round));
    rounds.sort_by(|one, other| (one.0 / one.1).total_cmp(&(other.0 / other.1)));
    let (across, direct) = rounds[rounds.len() / 2];
    report.row(
        "64 MiB written across the ABI",
        Seconds,
        across,
        ("the same store linked in", direct),
        Target::Within(1.03),
    );

    write(&*linked, &shuffle(128), &batch);
    let recover = || Vec::from_iter(loaded.recover().unwrap());
    let outputs = recover();
    assert!(outputs.len() == 128 && outputs.iter().all(|found| found.fault.is_none()));
    check(&mut Command::new("sync"));
    let mut verify = || timed(recover).0;
    let mut only_read = || timed(|| read_plainly(&outputs)).0;
    let [ours, plain] = in_turns(9, [&mut verify, &mut only_read]);
    report.row(
        "2 GiB of shuffle files verified",
        Seconds,
        ours,
        ("Spark", verify_with_spark(&outputs)),
        Target::Beats(3.0),
    );
    report.row(
        "2 GiB of shuffle files verified",
        Seconds,
        ours,
        ("only reading them", plain),
        Target::None,
    );
}
