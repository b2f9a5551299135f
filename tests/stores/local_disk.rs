//! Recovery from a volume.

use std::fs;
use std::path::{Path, PathBuf};

use firesteel_core::shuffle::{Found, ShuffleDataIo};
use firesteel_tests::{Run, eventually, items, store, text};
use firesteel_trial::Trial;

fn open(volume: &Path, app_id: &str) -> Box<dyn ShuffleDataIo> {
    store::open(
        "local-disk",
        &store::job(app_id, &format!("spark.local.dir={}", volume.display())),
    )
    .unwrap()
}

/// An executor that has written maps 2, 5, 8 and so on.
fn executor(volume: &Path, app_id: &str, maps: u32) -> Box<dyn ShuffleDataIo> {
    let store = open(volume, app_id);
    Trial {
        has_retries: false,
        ..store::trial(&*store, maps, 3, 1)
    }
    .write(&*store, &Vec::from_iter(0..maps))
    .unwrap();
    store
}

fn recover(volume: &Path, app_id: &str) -> Vec<Found> {
    let mut found: Vec<Found> = open(volume, app_id).recover().unwrap().collect();
    found.sort_by_key(|found| found.map_id);
    found
}

fn snapshot(directory: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let paths = fs::read_dir(directory)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    paths
        .flat_map(|path| {
            if path.is_dir() {
                snapshot(&path)
            } else {
                vec![(path.clone(), fs::read(path).unwrap())]
            }
        })
        .collect()
}

#[test]
fn only_whole_and_intact_outputs_are_returned_and_nothing_is_changed() {
    type Damage = fn(&mut Vec<u8>);
    let cases: [(usize, Option<Damage>, &str); 10] = [
        (
            0,
            Some(|data| data[70_000] ^= 1),
            "partition 1 does not match its ADLER32 checksum",
        ),
        (0, Some(|data| data.truncate(9)), "it has 9 bytes"),
        (0, Some(|data| data.push(0)), "its index says 196608"),
        (0, None, "its data file is missing"),
        (
            1,
            Some(|checksums| checksums.truncate(16)),
            "its length, 16, is wrong",
        ),
        (
            1,
            Some(|checksums| checksums.extend([0; 8])),
            "4 checksums for 3 partitions",
        ),
        (1, None, "its checksum file is missing"),
        (2, Some(Vec::clear), "its length, 0, is wrong"),
        (2, Some(|index| index[8] = 0x7F), "do not rise"),
        (2, None, "its index file is missing"),
    ];
    let volume = tempfile::tempdir().unwrap();
    drop(executor(volume.path(), "app", 11));
    for (found, (file, damage, _)) in recover(volume.path(), "app").iter().zip(cases) {
        let path = &found.files[file];
        let mut bytes = fs::read(&found.files[file]).unwrap();
        damage
            .map_or_else(
                || fs::remove_file(path),
                |damage| {
                    fs::write(path, {
                        damage(&mut bytes);
                        &bytes
                    })
                },
            )
            .unwrap();
    }
    let before = snapshot(volume.path());
    let found = recover(volume.path(), "app");
    for (found, (_, _, fault)) in found.iter().zip(cases) {
        assert!(found.fault.as_ref().unwrap().contains(fault), "{found:?}");
    }
    assert_eq!(
        (found.len(), &found[10].fault, found[10].bytes),
        (11, &None, 3 << 16)
    );
    let report = Run::new("shuffle recover").word(volume.path()).run();
    report.exits(1).says(&[
        "shuffle 5, map 2: ",
        "shuffle_5_2_0.data: partition 1",
        "1 intact (192.00 KiB), 10 damaged",
    ]);
    assert!(snapshot(volume.path()) == before);
}

#[test]
fn a_map_without_records_is_only_an_index_and_is_recovered() {
    let volume = tempfile::tempdir().unwrap();
    let store = open(volume.path(), "app");
    Trial {
        has_retries: false,
        ..store::trial(&*store, 1, 3, 0)
    }
    .write(&*store, &[0])
    .unwrap();
    let [found] = &recover(volume.path(), "")[..] else {
        panic!("not one output")
    };
    assert_eq!(
        (
            found.files.len(),
            fs::read(&found.files[0]).unwrap(),
            &found.fault
        ),
        (1, vec![0; 32], &None)
    );
}

#[test]
fn another_application_s_files_and_a_live_executor_s_are_left_alone() {
    let volume = tempfile::tempdir().unwrap();
    drop(executor(volume.path(), "other", 1));
    let alive = executor(volume.path(), "app", 2);
    assert_eq!(recover(volume.path(), "app").len(), 0);
    drop(alive);
    // A process that another test is starting holds the lock until it has executed.
    eventually("the dead executor's outputs", || {
        (recover(volume.path(), "app").len() == 2).then_some(())
    });
    Run::new("shuffle recover")
        .word(volume.path())
        .run()
        .ok()
        .says(&["3 intact"]);
    Run::new("shuffle recover absent")
        .run()
        .refused(&["cannot read absent"]);
}

#[test]
fn an_earlier_context_s_files_are_left_alone() {
    let volume = tempfile::tempdir().unwrap();
    let of_context = |id: &str| {
        let conf = format!(
            "spark.local.dir={} spark.firesteel.localDisk.contextId={id}",
            volume.path().display()
        );
        store::open("local-disk", &store::job("app", &conf)).unwrap()
    };
    let first = of_context("first");
    let trial = Trial {
        has_retries: false,
        ..store::trial(&*first, 2, 3, 1)
    };
    trial.write(&*first, &[0, 1]).unwrap();
    drop(first);
    // These have only the application's mark, and the same names.
    drop(executor(volume.path(), "app", 2));

    let found = |id| of_context(id).recover().unwrap().count();
    eventually("the first context's outputs", || {
        (found("first") == 2).then_some(())
    });
    assert_eq!(found("second"), 0);
    Run::new("shuffle recover")
        .word(volume.path())
        .run()
        .ok()
        .says(&["4 intact"]);
}

#[test]
fn a_kill_at_any_point_leaves_a_whole_output_or_none() {
    for files in 1..=24 {
        let run = Run::new(
            "shuffle bench local-disk --maps 500 --partitions 2 --size 1m --conf spark.local.dir=.",
        );
        let process = run.start();
        let written = || {
            fs::read_dir(run.path(""))
                .unwrap()
                .flatten()
                .flat_map(|own| fs::read_dir(own.path()).unwrap())
                .count()
        };
        eventually("some files", || (written() > files).then_some(()));
        drop(process);
        let report = Run::new("shuffle recover -o json")
            .word(run.path(""))
            .run()
            .json();
        // Without its index an output does not exist.
        assert!(
            items(&report["damaged"])
                .iter()
                .all(|output| text(&output["fault"]).ends_with("its index file is missing")),
            "{report:#}"
        );
    }
}
