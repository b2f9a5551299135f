//! A driver and an executor whose maps can be left open while something happens to the cluster.

use std::io::Read;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use firesteel_core::Result;
use firesteel_core::shuffle::{Attempt, MapOutput, MapWriter, Selection, Shuffle, ShuffleDataIo};
use firesteel_tests::celeborn::Relay;
use firesteel_tests::store;

pub const PARTITIONS: u32 = 6;
/// So that a few rounds fill a push.
const BATCH_BYTES: usize = 16 << 10;
const CONF: &str = "spark.celeborn.client.shuffle.compression.codec=none";

/// An attempt, a partition, and the batch's number. A batch is this, over and over.
type Label = [u32; 4];

fn label(attempt: Attempt, partition: u32, round: u32) -> Label {
    [attempt.index, attempt.id as u32, partition, round]
}

fn batch(label: Label) -> Vec<u8> {
    let bytes = label.map(u32::to_le_bytes).concat();
    bytes.repeat(BATCH_BYTES / bytes.len())
}

pub struct Map {
    attempt: Attempt,
    writer: Box<dyn MapWriter>,
    rounds: u32,
}

#[derive(Clone)]
pub struct Output {
    attempt: Attempt,
    sizes: Vec<u64>,
    rounds: u32,
}

impl Map {
    /// A round is a batch for each partition.
    pub fn write(&mut self, rounds: u32) -> Result<()> {
        for round in self.rounds..self.rounds + rounds {
            for partition in 0..PARTITIONS {
                let batch = batch(label(self.attempt, partition, round));
                self.writer.write(partition, &batch)?;
            }
        }
        self.rounds += rounds;
        Ok(())
    }

    pub fn commit(self) -> Result<Output> {
        Ok(Output {
            attempt: self.attempt,
            sizes: self.writer.commit()?,
            rounds: self.rounds,
        })
    }
}

pub struct Application {
    pub driver: Box<dyn ShuffleDataIo>,
    executor: Box<dyn ShuffleDataIo>,
    pub shuffle: Shuffle,
    pub relay: Relay,
    next_attempt: AtomicU64,
    /// The attempts that count.
    pub outputs: Mutex<Vec<Output>>,
}

impl Application {
    pub fn start(conf: &str, maps: u32) -> Self {
        let job = store::job("app", &format!("{CONF} {conf}"));
        let driver = store::open("celeborn", &job).unwrap();
        let mut shuffle = store::trial(&*driver, maps, PARTITIONS, 0).shuffle;
        Self {
            driver,
            executor: store::open("celeborn", &job).unwrap(),
            relay: Relay::insert(&mut shuffle),
            shuffle,
            next_attempt: AtomicU64::new(0),
            outputs: Mutex::default(),
        }
    }

    pub fn begin(&self, index: u32) -> Result<Map> {
        let id = self.next_attempt.fetch_add(1, Ordering::SeqCst);
        let attempt = Attempt { index, id };
        let output = MapOutput::new(&self.shuffle, attempt);
        Ok(Map {
            attempt,
            writer: self.executor.create_writer(&output)?,
            rounds: 0,
        })
    }

    /// A map with pushes on their way, and more bytes that wait.
    pub fn begin_and_push(&self, index: u32) -> Map {
        let mut map = self.begin(index).unwrap();
        map.write(14).unwrap();
        map
    }

    /// Writes a little more, and makes this the attempt that counts.
    pub fn finish(&self, mut map: Map) {
        map.write(2).unwrap();
        let output = map.commit().unwrap();
        let mut outputs = self.outputs.lock().unwrap();
        outputs.retain(|other| other.attempt.index != output.attempt.index);
        outputs.push(output);
    }

    pub fn run(&self, maps: impl IntoIterator<Item = u32>) {
        for index in maps {
            self.finish(self.begin(index).unwrap());
        }
    }

    /// Reads everything, and panics if it comes back other than it was written.
    pub fn read(&self, outputs: &[Output]) -> Result<()> {
        self.read_range(outputs, 0..self.shuffle.maps)
    }

    /// Reads only some maps, as Spark does when it splits a skewed partition.
    pub fn verify_maps(&self, maps: Range<u32>) {
        let mut outputs = self.outputs.lock().unwrap().clone();
        outputs.retain(|output| maps.contains(&output.attempt.index));
        assert_eq!(outputs.len(), maps.len());
        self.read_range(&outputs, maps).unwrap();
    }

    fn read_range(&self, outputs: &[Output], maps: Range<u32>) -> Result<()> {
        let mut expected = Vec::new();
        let mut committed = Vec::new();
        for output in outputs {
            committed.push((output.attempt, output.sizes.clone()));
            for partition in 0..PARTITIONS {
                let rounds = 0..output.rounds;
                expected.extend(rounds.map(|round| label(output.attempt, partition, round)));
            }
        }
        let selection = Selection::new(&self.shuffle, maps, 0..PARTITIONS, &committed);
        let mut bytes = Vec::new();
        let mut reader = self.executor.open_reader(&selection)?;
        reader.read_to_end(&mut bytes)?;
        let mut found = Vec::new();
        for read in bytes.chunks(BATCH_BYTES) {
            let (words, _) = read.as_chunks();
            let label: Label = std::array::from_fn(|field| u32::from_le_bytes(words[field]));
            assert!(read == batch(label), "a batch has changed");
            found.push(label);
        }
        found.sort_unstable();
        expected.sort_unstable();
        assert!(found == expected, "other batches came back");
        Ok(())
    }

    pub fn try_to_verify(&self) -> Result<()> {
        let outputs = self.outputs.lock().unwrap().clone();
        assert!(!outputs.is_empty());
        self.read(&outputs)
    }

    pub fn verify(&self) {
        self.try_to_verify().unwrap();
    }
}
