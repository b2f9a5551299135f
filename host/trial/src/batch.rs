//! Batches whose bytes follow from where they belong, so that a reader can check each by itself.

use std::sync::LazyLock;

/// The size of every batch.
pub const BATCH_BYTES: usize = 64 << 10;
/// A batch starts with the fields of its [`BatchId`], big-endian.
const HEAD_BYTES: usize = 16;
const PATTERN_BYTES: usize = 1 << 20;

/// Half of every 32 bytes is noise, so that it compresses about as rows do.
static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut random = fastrand::Rng::with_seed(1);
    (0..PATTERN_BYTES + BATCH_BYTES)
        .map(|index| if index % 32 < 16 { random.u8(..) } else { 0 })
        .collect()
});

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct BatchId {
    pub attempt: u64,
    pub partition: u32,
    /// Its place among the attempt's batches for the partition.
    pub number: u32,
}

impl BatchId {
    /// The id that a batch says it has.
    pub fn of(batch: &[u8]) -> Self {
        Self {
            attempt: big_endian(&batch[0..8]),
            partition: big_endian(&batch[8..12]) as u32,
            number: big_endian(&batch[12..HEAD_BYTES]) as u32,
        }
    }

    /// Replaces the content of `batch` with this batch.
    pub fn fill(self, batch: &mut Vec<u8>) {
        batch.clear();
        batch.extend_from_slice(&self.attempt.to_be_bytes());
        batch.extend_from_slice(&self.partition.to_be_bytes());
        batch.extend_from_slice(&self.number.to_be_bytes());
        batch.extend_from_slice(self.body());
    }

    pub fn has_right_body(self, batch: &[u8]) -> bool {
        batch[HEAD_BYTES..] == *self.body()
    }

    /// A window on the pattern. Primes spread the windows of different batches over it.
    fn body(self) -> &'static [u8] {
        let spread = self.attempt as usize * 7919
            + self.partition as usize * 104_729
            + self.number as usize * 31;
        let offset = spread % PATTERN_BYTES;
        &PATTERN[offset..offset + BATCH_BYTES - HEAD_BYTES]
    }
}

fn big_endian(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .fold(0, |number, byte| number << 8 | u64::from(*byte))
}
