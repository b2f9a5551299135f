//! What every store must do.

use std::io::Read;

use firesteel_core::Result;
use firesteel_core::shuffle::{Attempt, MapOutput, Selection, Shuffle, ShuffleDataIo};
use firesteel_tests::celeborn::Celeborn;
use firesteel_tests::store;

/// Where a store keeps its data.
enum Backing {
    Celeborn(Celeborn),
    Directory(tempfile::TempDir),
}

impl Backing {
    /// A real Celeborn cannot be looked into.
    fn is_empty(&self) -> bool {
        match self {
            Self::Celeborn(Celeborn::Double(double)) => double.state().registered.is_empty(),
            Self::Celeborn(Celeborn::Real { .. }) => true,
            Self::Directory(directory) => store::files_under(directory.path())
                .iter()
                .all(|file| file.ends_with("firesteel-application")),
        }
    }
}

/// One store as the driver has it, and as an executor does.
struct Pair {
    driver: Box<dyn ShuffleDataIo>,
    executor: Box<dyn ShuffleDataIo>,
    backing: Backing,
}

impl Pair {
    fn of(name: &str) -> Self {
        let (conf, backing) = if name == "celeborn" {
            let celeborn = Celeborn::start();
            (celeborn.conf(), Backing::Celeborn(celeborn))
        } else {
            let directory = tempfile::tempdir().unwrap();
            (
                format!(
                    "spark.local.dir={0} spark.objectShuffle.url=file://{0}",
                    directory.path().display()
                ),
                Backing::Directory(directory),
            )
        };
        let open = || store::open(name, &store::job("app", &conf)).unwrap();
        Self {
            driver: open(),
            executor: open(),
            backing,
        }
    }

    fn shuffle(&self) -> Shuffle {
        store::trial(&*self.driver, 2, 3, 0).shuffle
    }

    fn write(
        &self,
        shuffle: &Shuffle,
        attempt: Attempt,
        batches: &[(u32, &[u8])],
    ) -> (Attempt, Vec<u64>) {
        let mut writer = self
            .executor
            .create_writer(&MapOutput::new(shuffle, attempt))
            .unwrap();
        for (partition, batch) in batches {
            writer.write(*partition, batch).unwrap();
        }
        (attempt, writer.commit().unwrap())
    }

    fn read(&self, shuffle: &Shuffle, committed: &[(Attempt, Vec<u64>)]) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.executor
            .open_reader(&Selection::new(shuffle, 0..2, 0..3, committed))?
            .read_to_end(&mut bytes)?;
        Ok(bytes)
    }
}

const FIRST: Attempt = Attempt { index: 0, id: 10 };

fn retried_attempts_count_once_in_any_range(pair: Pair) {
    let trial = store::trial(&*pair.driver, 4, 5, 3);
    let committed = trial.write(&*pair.executor, &[0, 1, 2, 3]).unwrap();
    trial.verify_all(&*pair.executor, &committed).unwrap();
    for (maps, partitions) in [
        (0..4, 0..5),
        (1..3, 2..3),
        (3..4, 1..4),
        (0..u32::MAX >> 1, 4..5),
    ] {
        trial
            .verify(&*pair.executor, &committed, maps, partitions)
            .unwrap();
    }
}

fn a_size_is_zero_exactly_for_an_empty_partition(pair: Pair) {
    let shuffle = pair.shuffle();
    let committed = [
        pair.write(&shuffle, FIRST, &[(1, b"x")]),
        pair.write(&shuffle, Attempt { index: 1, id: 11 }, &[]),
    ];
    assert_eq!(
        committed
            .clone()
            .map(|(_, sizes)| sizes.iter().map(|size| *size > 0).collect::<Vec<_>>()),
        [[false, true, false], [false; 3]]
    );
    assert_eq!(pair.read(&shuffle, &committed).unwrap(), b"x");
    assert_eq!(pair.read(&shuffle, &committed[1..]).unwrap(), b"");
}

fn a_batch_may_be_larger_than_any_buffer(pair: Pair) {
    let shuffle = pair.shuffle();
    let large = b"0123456789".repeat(2 << 20);
    assert!(
        pair.read(&shuffle, &[pair.write(&shuffle, FIRST, &[(2, &large)])])
            .unwrap()
            == large
    );
}

fn an_aborted_output_cannot_be_read(pair: Pair) {
    let shuffle = pair.shuffle();
    let mut writer = pair
        .executor
        .create_writer(&MapOutput::new(&shuffle, FIRST))
        .unwrap();
    writer.write(0, &vec![1; 9 << 20]).unwrap();
    assert!(
        writer
            .write(3, b"x")
            .unwrap_err()
            .message
            .contains("no partition 3")
    );
    drop(writer);
    assert!(pair.read(&shuffle, &[(FIRST, vec![1, 0, 0])]).is_err());
}

fn a_map_may_run_again_after_the_shuffle_was_read(pair: Pair) {
    let shuffle = pair.shuffle();
    let mut committed = [
        pair.write(&shuffle, FIRST, &[(0, b"a")]),
        pair.write(&shuffle, Attempt { index: 1, id: 11 }, &[(0, b"a")]),
    ];
    assert_eq!(pair.read(&shuffle, &committed).unwrap(), b"aa");
    committed[1] = pair.write(&shuffle, Attempt { index: 1, id: 12 }, &[(0, b"b")]);
    let again = pair.read(&shuffle, &committed).unwrap();
    assert!(again == b"ab" || again == b"ba");
}

fn a_removed_shuffle_is_an_error_and_not_a_short_answer(pair: Pair) {
    let shuffle = pair.shuffle();
    pair.driver.remove(&shuffle).unwrap();
    let shuffle = pair.shuffle();
    let committed = [pair.write(&shuffle, FIRST, &[(0, b"a")])];
    pair.driver
        .remove(&shuffle)
        .and_then(|()| pair.driver.remove(&shuffle))
        .unwrap();
    assert!(pair.read(&shuffle, &committed).is_err());
}

fn a_removed_shuffle_may_be_written_and_removed_again(pair: Pair) {
    let shuffle = pair.shuffle();
    for (id, batch) in [(10, b"a"), (11, b"b"), (12, b"c")] {
        let committed = [pair.write(&shuffle, Attempt { index: 0, id }, &[(0, batch)])];
        assert_eq!(pair.read(&shuffle, &committed).unwrap(), batch);
        if id > FIRST.id {
            assert!(pair.read(&shuffle, &[(FIRST, vec![1, 0, 0])]).is_err());
        }
        pair.driver.remove(&shuffle).unwrap();
        assert!(pair.read(&shuffle, &committed).is_err());
        assert!(pair.backing.is_empty());
    }
}

fn a_removal_never_cuts_an_open_output_short(pair: Pair) {
    let shuffle = pair.shuffle();
    let output = MapOutput::new(&shuffle, FIRST);
    let mut writer = pair.executor.create_writer(&output).unwrap();
    let early = vec![1; 9 << 20];
    writer.write(0, &early).unwrap();
    pair.driver.remove(&shuffle).unwrap();
    let read_back = writer
        .write(0, b"late")
        .and_then(|()| writer.commit())
        .and_then(|sizes| pair.read(&shuffle, &[(FIRST, sizes)]));
    if let Ok(bytes) = read_back {
        assert_eq!(bytes.len(), early.len() + 4);
    }
    pair.driver.remove(&shuffle).unwrap();
    assert!(pair.backing.is_empty());
}

macro_rules! for_each_store {
    ($($rule:ident),+) => {$(
        mod $rule {
            #[test]
            fn local_disk() {
                super::$rule(super::Pair::of("local-disk"));
            }

            #[test]
            fn object_store() {
                super::$rule(super::Pair::of("object-store"));
            }

            #[test]
            fn celeborn() {
                super::$rule(super::Pair::of("celeborn"));
            }
        }
    )+};
}

for_each_store!(
    retried_attempts_count_once_in_any_range,
    a_size_is_zero_exactly_for_an_empty_partition,
    a_batch_may_be_larger_than_any_buffer,
    an_aborted_output_cannot_be_read,
    a_map_may_run_again_after_the_shuffle_was_read,
    a_removed_shuffle_is_an_error_and_not_a_short_answer,
    a_removed_shuffle_may_be_written_and_removed_again,
    a_removal_never_cuts_an_open_output_short
);
