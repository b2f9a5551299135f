//! A shuffle of known bytes, by which any store is verified and measured.

use std::collections::HashSet;
use std::io::{self, Read};
use std::ops::Range;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use firesteel_core::shuffle::{Attempt, MapOutput, Selection, Shuffle, ShuffleDataIo};
use firesteel_core::{Error, Result};
use serde::{Deserialize, Serialize};

pub const BATCH_BYTES: usize = 64 << 10;
/// A batch starts with its attempt's id, its partition and its number.
const HEAD_BYTES: usize = 16;
const PATTERN_BYTES: usize = 1 << 20;

/// Half of every 32 bytes is noise, so that it compresses about as rows do.
static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut random = fastrand::Rng::with_seed(1);
    (0..PATTERN_BYTES + BATCH_BYTES)
        .map(|index| if index % 32 < 16 { random.u8(..) } else { 0 })
        .collect()
});

pub type Committed = Vec<(Attempt, Vec<u64>)>;

#[derive(Clone, Serialize, Deserialize)]
pub struct Trial {
    pub shuffle: Shuffle,
    /// How many each map writes to each partition.
    pub batches: u32,
    /// Whether maps also have an attempt that is aborted, and one that commits but does not count.
    pub has_retries: bool,
    pub threads: usize,
}

fn body(id: u64, partition: u32, number: u32) -> &'static [u8] {
    let offset =
        (id as usize * 7919 + partition as usize * 104_729 + number as usize * 31) % PATTERN_BYTES;
    &PATTERN[offset..offset + BATCH_BYTES - HEAD_BYTES]
}

impl Trial {
    pub fn bytes(&self) -> u64 {
        u64::from(self.shuffle.maps)
            * u64::from(self.shuffle.partitions)
            * u64::from(self.batches)
            * BATCH_BYTES as u64
    }

    /// Returns the attempts that count.
    pub fn write(&self, store: &dyn ShuffleDataIo, maps: &[u32]) -> Result<Committed> {
        self.side_by_side(maps, |&index| {
            let attempt = |number: u64| Attempt {
                index,
                id: u64::from(index) * 3 + number,
            };
            if self.has_retries && index % 2 == 0 {
                self.write_attempt(store, attempt(0), self.batches.div_ceil(2), false)?;
            }
            if self.has_retries && index % 3 == 0 {
                self.write_attempt(store, attempt(1), self.batches, true)?;
            }
            Ok((
                attempt(2),
                self.write_attempt(store, attempt(2), self.batches, true)?,
            ))
        })
    }

    fn write_attempt(
        &self,
        store: &dyn ShuffleDataIo,
        attempt: Attempt,
        batches: u32,
        commits: bool,
    ) -> Result<Vec<u64>> {
        let (mut writer, mut batch) = (
            store.create_writer(&MapOutput::new(&self.shuffle, attempt))?,
            Vec::new(),
        );
        for (number, partition) in (0..batches).flat_map(|number| {
            (0..self.shuffle.partitions).map(move |partition| (number, partition))
        }) {
            batch.clear();
            for part in [
                &attempt.id.to_be_bytes()[..],
                &partition.to_be_bytes(),
                &number.to_be_bytes(),
                body(attempt.id, partition, number),
            ] {
                batch.extend_from_slice(part);
            }
            writer.write(partition, &batch)?;
        }
        if commits {
            writer.commit()
        } else {
            Ok(Vec::new())
        }
    }

    /// Reads each partition as a reduce task would.
    pub fn verify_all(&self, store: &dyn ShuffleDataIo, committed: &Committed) -> Result<()> {
        let partitions: Vec<u32> = (0..self.shuffle.partitions).collect();
        self.side_by_side(&partitions, |&partition| {
            self.verify(
                store,
                committed,
                0..self.shuffle.maps,
                partition..partition + 1,
            )
        })
        .map(drop)
    }

    pub fn verify(
        &self,
        store: &dyn ShuffleDataIo,
        committed: &Committed,
        maps: Range<u32>,
        partitions: Range<u32>,
    ) -> Result<()> {
        let wrong = |what: &str| {
            Error::new(format!(
                "partitions {partitions:?} of maps {maps:?} came back {what}"
            ))
        };
        let counting = committed
            .iter()
            .filter(|(attempt, _)| maps.contains(&attempt.index));
        let blocks = counting
            .flat_map(|(attempt, _)| partitions.clone().map(|partition| (attempt.id, partition)));
        let mut missing: HashSet<_> = blocks
            .flat_map(|(id, partition)| {
                (0..self.batches).map(move |number| (id, partition, number))
            })
            .collect();

        let mut reader = store.open_reader(&Selection::new(
            &self.shuffle,
            maps.clone(),
            partitions.clone(),
            committed,
        ))?;
        let mut batch = vec![0; BATCH_BYTES];
        while let count @ 1.. = reader.read(&mut batch)? {
            reader
                .read_exact(&mut batch[count..])
                .map_err(|error| match error.kind() {
                    io::ErrorKind::UnexpectedEof => wrong("with half a batch"),
                    _ => error.into(),
                })?;
            let field = |range: Range<usize>| {
                batch[range]
                    .iter()
                    .fold(0, |number, byte| number << 8 | u64::from(*byte))
            };
            let (id, partition, number) = (field(0..8), field(8..12) as u32, field(12..16) as u32);
            if !missing.remove(&(id, partition, number)) {
                return Err(wrong(
                    "with a batch that is repeated, or is of an attempt that does not count",
                ));
            }
            if batch[HEAD_BYTES..] != *body(id, partition, number) {
                return Err(wrong("with changed bytes"));
            }
        }
        if missing.is_empty() {
            Ok(())
        } else {
            Err(wrong(&format!("without {} batches", missing.len())))
        }
    }

    fn side_by_side<T: Sync, R: Send>(
        &self,
        tasks: &[T],
        run: impl Fn(&T) -> Result<R> + Sync,
    ) -> Result<Vec<R>> {
        let next = AtomicUsize::new(0);
        let work = || {
            std::iter::from_fn(|| tasks.get(next.fetch_add(1, Ordering::Relaxed)))
                .map(&run)
                .collect::<Result<Vec<R>>>()
        };
        std::thread::scope(|scope| {
            let threads: Vec<_> = (0..self.threads.max(1))
                .map(|_| scope.spawn(work))
                .collect();
            let shares = threads.into_iter().map(|thread| {
                thread
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            });
            Ok(shares
                .collect::<Result<Vec<_>>>()?
                .into_iter()
                .flatten()
                .collect())
        })
    }
}
