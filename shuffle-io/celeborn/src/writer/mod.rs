//! Numbers and compresses a map's batches, and marks the last of each partition.

mod parcel;
mod pusher;

use std::sync::Arc;

use firesteel_core::shuffle::{Attempt, MapOutput, MapWriter};
use firesteel_core::{Error, Result};

use self::pusher::Pusher;
use crate::executor::Executor;
use crate::runtime::block_on;
use crate::wire::block::{Encoder, Header};

/// In place of a count of batches.
const ENDED: i32 = -1;

pub struct Writer {
    executor: Arc<Executor>,
    shuffle: u32,
    attempt: Attempt,
    encoder: Encoder,
    pusher: Pusher,
    /// By partition.
    batches: Vec<i32>,
    sizes: Vec<u64>,
    /// Batches may be missing after it, so nothing can be committed.
    failure: Option<Error>,
}

impl Writer {
    pub fn new(executor: Arc<Executor>, output: &MapOutput) -> Result<Self> {
        let places = block_on(executor.begin(output))?;
        let partitions = output.shuffle.partitions as usize;
        Ok(Self {
            encoder: Encoder::new(executor.settings().codec)?,
            pusher: Pusher::new(executor.clone(), output.shuffle.id, places),
            executor,
            shuffle: output.shuffle.id,
            attempt: output.attempt,
            batches: vec![0; partitions],
            sizes: vec![0; partitions],
            failure: None,
        })
    }

    fn check(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)
    }

    fn add(&mut self, partition: u32, records: &[u8], is_last: bool) -> Result<()> {
        self.check()?;
        let count = self.batches.get_mut(partition as usize);
        let count =
            count.ok_or_else(|| Error::new(format!("there is no partition {partition}")))?;
        if *count == ENDED {
            return Err(Error::new(format!(
                "partition {partition} has had its last batch"
            )));
        }
        let header = Header {
            map: self.attempt.index as i32,
            attempt: self.attempt.id as i32,
            batch: if is_last { !*count } else { *count },
        };
        let block = self.encoder.encode(records, header.seal(partition))?;
        *count = if is_last { ENDED } else { *count + 1 };
        let append = |out: &mut Vec<u8>| block.append(header, out);
        self.sizes[partition as usize] += self.pusher.add(partition, append) as u64;
        if self.pusher.is_due(partition) {
            self.failure = block_on(self.pusher.push()).err();
        }
        self.check()
    }
}

impl MapWriter for Writer {
    fn write(&mut self, partition: u32, batch: &[u8]) -> Result<()> {
        self.add(partition, batch, false)
    }

    fn write_last(&mut self, partition: u32, batch: &[u8]) -> Result<()> {
        self.add(partition, batch, true)
    }

    fn commit(mut self: Box<Self>) -> Result<Vec<u64>> {
        self.check()?;
        let mut next = 0;
        while let Some(ahead) = self.batches[next..].iter().position(|count| *count > 0) {
            next += ahead;
            self.add(next as u32, &[], true)?;
        }
        block_on(self.pusher.finish())?;
        let generation = self.pusher.generation();
        block_on(self.executor.commit(self.shuffle, generation, self.attempt))?;
        Ok(self.sizes)
    }
}
