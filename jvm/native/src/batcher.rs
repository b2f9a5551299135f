//! Sorts a task's records into batches by partition, within a bound on memory.

use firesteel_core::shuffle::MapWriter;
use firesteel_core::{Error, Result};

const BATCH_BYTES: usize = 64 << 10;
/// In a fragment's length: the record goes on in the next fragment.
const CONTINUES: u32 = 1 << 31;

pub struct Batcher {
    writer: Box<dyn MapWriter>,
    buckets: Vec<Vec<u8>>,
    is_written: Vec<bool>,
    /// What the buckets have allocated.
    held_bytes: usize,
    most_bytes: usize,
}

impl Batcher {
    pub fn new(writer: Box<dyn MapWriter>, partitions: u32, most_bytes: usize) -> Self {
        let partitions = partitions as usize;
        Self {
            writer,
            buckets: vec![Vec::new(); partitions],
            is_written: vec![false; partitions],
            held_bytes: 0,
            most_bytes,
        }
    }

    /// Takes fragments of records, each after its partition and its length, in the machine's byte
    /// order.
    pub fn add(&mut self, mut fragments: &[u8]) -> Result<()> {
        let malformed = || Error::new("a record is malformed, or is for no partition");
        while !fragments.is_empty() {
            let (partition, rest) = fragments.split_first_chunk().ok_or_else(malformed)?;
            let (length, rest) = rest.split_first_chunk().ok_or_else(malformed)?;
            let partition = u32::from_ne_bytes(*partition) as usize;
            let length = u32::from_ne_bytes(*length);
            let (bytes, rest) = rest
                .split_at_checked((length & !CONTINUES) as usize)
                .ok_or_else(malformed)?;
            fragments = rest;

            let bucket = self.buckets.get_mut(partition).ok_or_else(malformed)?;
            let capacity = bucket.capacity();
            let needed = bucket.len() + bytes.len();
            if needed > capacity && (BATCH_BYTES / 2..BATCH_BYTES).contains(&capacity) {
                // Room for a batch and the record that completes it, where doubling might give
                // twice that.
                let room = (BATCH_BYTES + BATCH_BYTES / 16).max(needed);
                bucket.reserve_exact(room - bucket.len());
            }
            bucket.extend_from_slice(bytes);
            self.held_bytes += bucket.capacity() - capacity;
            if length & CONTINUES != 0 {
                continue;
            }
            if bucket.len() >= BATCH_BYTES {
                self.emit(partition)?;
            }
            if self.held_bytes > self.most_bytes {
                self.emit_all()?;
            }
        }
        Ok(())
    }

    fn emit(&mut self, partition: usize) -> Result<()> {
        let bucket = &mut self.buckets[partition];
        if !bucket.is_empty() {
            self.writer.write(partition as u32, bucket)?;
            self.is_written[partition] = true;
            bucket.clear();
        }
        Ok(())
    }

    fn emit_all(&mut self) -> Result<()> {
        for partition in 0..self.buckets.len() {
            self.emit(partition)?;
        }
        self.buckets.fill(Vec::new());
        self.held_bytes = 0;
        Ok(())
    }

    /// Spark reads no block whose size is 0, so a store that got a size wrong would lose records
    /// silently.
    pub fn commit(mut self) -> Result<Vec<u64>> {
        self.emit_all()?;
        let sizes = self.writer.commit()?;
        let has_bytes = sizes.iter().map(|size| *size > 0);
        if !has_bytes.eq(self.is_written) {
            return Err(Error::new(
                "its commit returned sizes that do not match what was written",
            ));
        }
        Ok(sizes)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::{Sender, channel};

    use super::*;

    struct Recorder(Sender<(u32, Vec<u8>)>);

    impl MapWriter for Recorder {
        fn write(&mut self, partition: u32, batch: &[u8]) -> Result<()> {
            self.0.send((partition, batch.to_vec())).map_err(Error::new)
        }

        fn commit(self: Box<Self>) -> Result<Vec<u64>> {
            Ok(vec![1, 0])
        }
    }

    fn fragment(partition: u32, flag: u32, bytes: &[u8]) -> Vec<u8> {
        [
            &partition.to_ne_bytes(),
            &(bytes.len() as u32 | flag).to_ne_bytes(),
            bytes,
        ]
        .concat()
    }

    #[test]
    fn the_bound_holds_but_never_splits_a_record() {
        let (sender, batches) = channel();
        let mut batcher = Batcher::new(Box::new(Recorder(sender)), 2, 100);
        batcher
            .add(&[fragment(1, 0, b"a"), fragment(0, CONTINUES, &[7; 200])].concat())
            .unwrap();
        assert_eq!(batches.try_iter().count(), 0);
        batcher.add(&fragment(0, 0, &[7; 1])).unwrap();
        assert_eq!(
            batches.try_iter().collect::<Vec<_>>(),
            [(0, vec![7; 201]), (1, b"a".to_vec())]
        );
        assert!(batcher.add(&fragment(2, 0, b"a")).is_err());
        assert!(
            batcher
                .commit()
                .unwrap_err()
                .message
                .contains("do not match")
        );
    }
}
