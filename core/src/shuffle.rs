//! Shuffle stores: the extension point that keeps map outputs.

use std::io::Read;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::Result;

/// Stores the outputs of map tasks and gives them back by partition. Tasks call it concurrently.
pub trait ShuffleDataIo: Send + Sync {
    /// Whether committed outputs outlive the executor that wrote them.
    fn is_reliable(&self) -> bool;

    /// Starts a map output. No reader sees any of it before [`MapWriter::commit`].
    fn create_writer(&self, output: &MapOutput) -> Result<Box<dyn MapWriter>>;

    /// Streams the bytes of some partitions. Lost data is an error, never a short read.
    fn open_reader(&self, selection: &Selection) -> Result<Box<dyn Read + Send>>;

    /// The whole, intact outputs that an earlier executor left.
    fn recover(&self) -> Result<Vec<MapOutput>> {
        Ok(Vec::new())
    }

    /// Deletes a shuffle. It may be called twice, or for a shuffle that was never written.
    fn remove(&self, shuffle_id: u32) -> Result<()>;
}

/// Writes one map output. Dropping it without a commit aborts it.
pub trait MapWriter: Send {
    /// Appends to a partition.
    fn write(&mut self, partition: u32, bytes: &[u8]) -> Result<()>;

    /// Makes the output visible, whole or not at all, and returns each partition's length.
    fn commit(self: Box<Self>) -> Result<Vec<u64>>;
}

/// One attempt of one map task.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct MapOutput {
    /// The shuffle that it belongs to.
    pub shuffle_id: u32,
    /// The attempt's id, unique in the application.
    pub map_id: u64,
    /// How many partitions the shuffle has.
    pub partitions: u32,
}

/// What a reduce task reads.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct Selection {
    /// The shuffle to read.
    pub shuffle_id: u32,
    /// The attempts that count.
    pub map_ids: Vec<u64>,
    /// The partitions to read from each.
    pub partitions: Range<u32>,
}
