//! One of the double's workers: its files, and how it stops and starts.

use std::collections::BTreeMap;
use std::time::Duration;

use super::server::strikes;
use super::{Faults, State};
use crate::celeborn::frames::{Frame, bare, take_number, take_text};
use crate::celeborn::protobuf::Message;

const CHUNK_BYTES: usize = 256 << 10;
pub const REPLICA_TIMEOUT: &str = "PUSH_DATA_TIMEOUT_REPLICA";

const PARTIAL_SUCCESS: u64 = 1;
const SHUFFLE_UNKNOWN: u64 = 4;
const MAP_ENDED: u8 = 15;
const HARD_SPLIT: u8 = 21;
const SOFT_SPLIT: u8 = 22;
const WORKER_SHUTDOWN: u64 = 25;
const COMMIT_CANCELLED: u64 = 29;
const CONGESTED: u8 = 30;
const OPEN_FAILED: u64 = 51;

#[derive(Default)]
pub struct File {
    pub batches: Vec<Vec<u8>>,
    bytes: u64,
    /// The port of the worker with the other copy.
    pub peer: Option<u16>,
    split_bytes: u64,
    splits_hard: bool,
    pub is_committed: bool,
    /// A range of maps has been read, so only a sorted copy is left.
    pub is_sorted: bool,
    /// The worker has restarted since, and looks for the original.
    is_sort_forgotten: bool,
}

#[derive(Default)]
struct Shuffle {
    /// By name.
    files: BTreeMap<String, File>,
    /// The reply to each commit, by its number.
    commits: BTreeMap<u64, Message>,
    /// By map, as the first commit said.
    has_ended: Option<Vec<bool>>,
}

#[derive(Default)]
pub struct Worker {
    pub port: u16,
    pub rack: String,
    /// It hangs up at every request, and keeps its files.
    pub is_down: bool,
    /// It stays so for the master until it starts again.
    pub is_stopping: bool,
    /// It answers no primary whose replica it holds.
    pub hangs_as_replica: bool,
    /// How long it waits for a replica, as the latest reservation said.
    pub(super) push_timeout: Duration,
    /// How many more commits it cancels, having closed only their first file.
    pub cancelled_commits: u32,
    /// How many it has accepted.
    pub connections: u32,
    /// The chunks of each stream that is open. They are `None` if its file has been deleted.
    pub streams: BTreeMap<u64, Option<Vec<Vec<u8>>>>,
    last_stream: u64,
    shuffles: BTreeMap<String, Shuffle>,
}

fn shuffle_key(request: &Message) -> String {
    format!("{}-{}", request.texts(1)[0], request.number(2))
}

fn little_endian(batch: &[u8], field: usize) -> u32 {
    u32::from_le_bytes(batch[4 * field..][..4].try_into().unwrap())
}

impl Worker {
    pub fn new(port: u16) -> Self {
        Self {
            port,
            rack: "/default-rack".to_owned(),
            ..Self::default()
        }
    }

    pub fn files(&self) -> impl Iterator<Item = &File> {
        let shuffles = self.shuffles.values();
        shuffles.flat_map(|shuffle| shuffle.files.values())
    }

    pub fn open_files(&self) -> usize {
        self.files().filter(|file| !file.is_committed).count()
    }

    /// It goes down once all of its files are committed.
    pub fn stop(&mut self) {
        self.is_stopping = true;
        self.exit_if_released();
    }

    fn exit_if_released(&mut self) {
        self.is_down |= self.is_stopping && self.open_files() == 0;
    }

    /// It comes back on the same port, with its committed files and nothing else.
    pub fn start(&mut self) {
        for shuffle in self.shuffles.values_mut() {
            shuffle.files.retain(|_, file| file.is_committed);
            for file in shuffle.files.values_mut() {
                file.is_sort_forgotten = file.is_sorted;
            }
            shuffle.commits.clear();
            shuffle.has_ended = None;
        }
        self.shuffles.retain(|_, shuffle| !shuffle.files.is_empty());
        self.streams.clear();
        self.is_stopping = false;
        self.is_down = false;
    }

    pub(super) fn forget(&mut self, key: &str) {
        self.shuffles.remove(key);
        self.exit_if_released();
    }

    pub(super) fn reserve(&mut self, request: &Message) -> Message {
        if self.is_stopping {
            let refusal = Message::default().with_number(1, WORKER_SHUTDOWN);
            return refusal.with_bytes(2, "Current worker is shutting down!");
        }
        let shuffle = self.shuffles.entry(shuffle_key(request)).or_default();
        self.push_timeout = Duration::from_millis(request.number(10));
        let split_bytes = request.number(5);
        let splits_hard = request.number(6) == 1;
        for location in request.messages(3).into_iter().chain(request.messages(4)) {
            let [partition, epoch, mode] = [2, 3, 1].map(|field| location.number(field));
            let name = format!("{partition}-{epoch}-{mode}");
            let peer = location.messages(9).pop();
            let file = shuffle.files.entry(name).or_insert(File {
                peer: peer.map(|peer| peer.number(8) as u16),
                split_bytes,
                splits_hard,
                ..File::default()
            });
            assert!(!file.is_committed, "a file's name was used again");
        }
        Message::default()
    }

    pub(super) fn commit(&mut self, request: &Message) -> Message {
        let number = request.number(6);
        let shuffle = self.shuffles.get_mut(&shuffle_key(request));
        if let Some(reply) = shuffle.as_ref().and_then(|held| held.commits.get(&number)) {
            return reply.clone();
        }
        // It knows a shuffle from a reservation until it restarts.
        let is_known = |shuffle: &&mut Shuffle| {
            shuffle.has_ended.is_some() || shuffle.files.values().any(|file| !file.is_committed)
        };
        let Some(shuffle) = shuffle.filter(is_known) else {
            return Message::default()
                .with_number(1, SHUFFLE_UNKNOWN)
                .with_each(4, request.texts(3))
                .with_each(5, request.texts(4));
        };
        let attempts = request.packed(5).into_iter();
        let has_ended = attempts.map(|attempt| attempt as i32 != -1);
        shuffle.has_ended.get_or_insert(has_ended.collect());
        if strikes(&mut self.cancelled_commits) {
            let first = format!("{}-0", request.texts(3)[0]);
            shuffle.files.get_mut(&first).unwrap().is_committed = true;
            let reply = Message::default()
                .with_number(1, COMMIT_CANCELLED)
                .with_each(4, request.texts(3))
                .with_each(5, request.texts(4));
            shuffle.commits.insert(number, reply.clone());
            return reply;
        }
        let mut reply = Message::default();
        for mode in 0..2 {
            for id in request.texts(3 + mode) {
                let file = shuffle.files.get_mut(&format!("{id}-{mode}"));
                let Some(file) = file.filter(|file| !file.is_committed) else {
                    reply = reply.with_number(1, PARTIAL_SUCCESS);
                    reply = reply.with_bytes(4 + mode, id);
                    continue;
                };
                file.is_committed = true;
                if file.bytes > 0 {
                    reply = reply.with_bytes(2 + mode, id);
                }
            }
        }
        shuffle.commits.insert(number, reply.clone());
        self.exit_if_released();
        reply
    }

    /// Adds batches to a file, or refuses them. Returns the status of a split, if there is one.
    fn write(&mut self, key: &str, name: &str, mut bytes: &[u8]) -> Option<u8> {
        let shuffle = self.shuffles.get_mut(key);
        let file = shuffle.and_then(|shuffle| shuffle.files.get_mut(name));
        let Some(file) = file.filter(|file| !file.is_committed && !self.is_stopping) else {
            return Some(HARD_SPLIT);
        };
        let is_full = name.ends_with("-0") && file.bytes > file.split_bytes;
        if is_full && file.splits_hard {
            return Some(HARD_SPLIT);
        }
        file.bytes += bytes.len() as u64;
        while !bytes.is_empty() {
            let length = 16 + little_endian(bytes, 3) as usize;
            let batch = bytes.split_off(..length).unwrap();
            file.batches.push(batch.to_vec());
        }
        is_full.then_some(SOFT_SPLIT)
    }

    pub(super) fn open(&mut self, request: &Message, faults: &Faults) -> Message {
        let key = request.texts(1).remove(0);
        let names = request.texts(2);
        assert_eq!(request.packed(6), vec![0; names.len()]);
        let ranges = request.packed(3).into_iter().zip(request.packed(4));
        let mut reply = Message::default();
        for (name, (first, end)) in names.iter().zip(ranges) {
            let shuffle = self.shuffles.get_mut(&key);
            let file = shuffle.and_then(|held| held.files.get_mut(name));
            let Some(file) = file.filter(|file| file.is_committed) else {
                let cause = format!("Could not find file {name} for {key}.");
                let failure = Message::default().with_number(1, OPEN_FAILED);
                reply = reply.with_bytes(2, failure.with_bytes(3, cause));
                continue;
            };
            let sorts = end != i32::MAX as u64;
            if sorts && !file.is_sorted && faults.failing_sorts {
                reply = reply.with_bytes(2, refusal_to_sort());
                continue;
            }
            file.is_sorted |= sorts;
            let exists = sorts || !file.is_sort_forgotten;
            let is_wanted =
                |batch: &&Vec<u8>| (first..end).contains(&little_endian(batch, 0).into());
            // Backwards, since no order is promised.
            let batches = file.batches.iter().rev().filter(is_wanted);
            let chunks = chunks(batches, name.ends_with("-0").then_some(faults));
            self.last_stream += 1;
            let stream = Message::default()
                .with_number(1, self.last_stream)
                .with_number(2, chunks.len() as u64);
            self.streams
                .insert(self.last_stream, exists.then_some(chunks));
            reply = reply.with_bytes(2, Message::default().with_bytes(2, stream));
        }
        reply
    }
}

/// What a real worker said of a file that it could not sort.
fn refusal_to_sort() -> Message {
    let mut real = &captured!("sort-refused.bin")[..];
    let body = Frame::read(&mut real).unwrap().body;
    Message(body[8..].to_vec()).messages(2).remove(0)
}

fn chunks<'a>(batches: impl Iterator<Item = &'a Vec<u8>>, faults: Option<&Faults>) -> Vec<Vec<u8>> {
    let mut chunks: Vec<Vec<u8>> = Vec::new();
    for batch in batches {
        if chunks.last().is_none_or(|last| last.len() >= CHUNK_BYTES) {
            chunks.push(Vec::new());
        }
        let chunk = chunks.last_mut().unwrap();
        let start = chunk.len();
        chunk.extend_from_slice(batch);
        if faults.is_some_and(|faults| faults.damaged_headers) && little_endian(batch, 2) == 1 {
            chunk[start + 8] = 0;
        }
        if faults.is_some_and(|faults| faults.damaged_primaries) {
            *chunk.last_mut().unwrap() ^= 1;
        }
    }
    chunks
}

impl State {
    /// A primary writes its own copy whatever becomes of the replica.
    pub(super) fn push(
        &mut self,
        index: usize,
        mut header: &[u8],
        body: &[u8],
    ) -> Result<Vec<u8>, &'static str> {
        assert_eq!(take_number(&mut header, 1), 0);
        let key = take_text(&mut header, 4);
        let ids: Vec<String> = (0..take_number(&mut header, 4))
            .map(|_| take_text(&mut header, 4))
            .collect();
        let offsets: Vec<usize> = (0..take_number(&mut header, 4))
            .map(|_| take_number(&mut header, 4))
            .chain([body.len()])
            .collect();
        self.push_parts += ids.len() as u32;
        let shuffle = self.workers[index].shuffles.get(&key);
        let shuffle = shuffle.ok_or("PUSH_DATA_FAIL_PARTITION_NOT_FOUND")?;
        let open_files = ids.iter().map(|id| {
            let file = shuffle.files.get(&format!("{id}-0"));
            file.filter(|file| !file.is_committed)
        });
        let map = little_endian(body, 0) as usize;
        let has_ended = shuffle.has_ended.as_ref().is_some_and(|ended| ended[map]);
        if has_ended && open_files.clone().any(|file| file.is_none()) {
            return Ok(vec![MAP_ENDED]);
        }
        let peer = open_files.flatten().find_map(|file| file.peer);
        let replica = peer.filter(|_| !self.workers[index].is_stopping);
        let replica = self
            .workers
            .iter()
            .position(|one| Some(one.port) == replica);
        if replica.is_some_and(|replica| self.workers[replica].hangs_as_replica) {
            return Err(REPLICA_TIMEOUT);
        }
        let is_replica_down = replica.is_some_and(|replica| self.workers[replica].is_down);

        let mut splits = BTreeMap::new();
        for (part, id) in ids.iter().enumerate() {
            let bytes = &body[offsets[part]..offsets[part + 1]];
            let mut split = self.workers[index].write(&key, &format!("{id}-0"), bytes);
            if let Some(replica) = replica.filter(|_| !is_replica_down) {
                let refusal = self.workers[replica].write(&key, &format!("{id}-1"), bytes);
                split = refusal.or(split);
            }
            splits.extend(split.map(|status| (part as u64, status)));
        }
        if is_replica_down {
            return Err("PUSH_DATA_CREATE_CONNECTION_FAIL_REPLICA");
        }
        self.splits += splits.len() as u32;
        let Some(gravest) = splits.values().min() else {
            return Ok(vec![if self.faults.congested { CONGESTED } else { 0 }]);
        };
        let details = Message::default()
            .with_packed(1, splits.keys().copied())
            .with_packed(2, splits.values().map(|status| u64::from(*status)));
        Ok([&[*gravest], &bare(91, &details)[..]].concat())
    }
}
