//! Streams a partition's files, drops repeats and other attempts, and proves that nothing is
//! missing.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::io::{self, Read};
use std::sync::Arc;

use firesteel_core::Result;
use firesteel_core::shuffle::Selection;

use crate::connection::{Connection, Pool, describe};
use crate::coordinator::{Link, Question, StoredFile};
use crate::settings::Settings;
use crate::wire::block::{Block, Header};
use crate::wire::frame::{self, Incoming};
use crate::wire::messages::{CloseStream, FetchChunk, OpenStream, Slice, StreamOpened};
use crate::wire::{envelope, malformed};

/// The worker sends one chunk while the task works on the one before.
const CHUNKS_AHEAD: u32 = 2;
const TRIES_FOR_EACH_COPY: usize = 2;

/// Which of one map's batches for one partition have been read.
#[derive(Default)]
struct Progress {
    /// Every batch below this one, and those in `ahead`.
    next: i32,
    ahead: BTreeSet<i32>,
    total: Option<i32>,
}

impl Progress {
    fn has(&self, batch: i32) -> bool {
        batch < self.next || self.ahead.contains(&batch)
    }

    fn add(&mut self, batch: i32) {
        self.ahead.insert(batch);
        while self.ahead.remove(&self.next) {
            self.next += 1;
        }
    }

    fn is_whole(&self) -> bool {
        self.total == Some(self.next) && self.ahead.is_empty()
    }
}

/// One copy of a file, read a batch at a time straight from the socket.
struct Stream {
    connection: Connection,
    id: i64,
    chunks: u32,
    requested: u32,
    received: u32,
    left_in_chunk: u64,
}

impl Stream {
    fn open(mut connection: Connection, request: &OpenStream) -> io::Result<Self> {
        let opened: StreamOpened = envelope::from_bare(&connection.ask(&envelope::bare(request))?)?;
        Ok(Self {
            connection,
            id: opened.stream,
            chunks: opened.chunks.max(0) as u32,
            requested: 0,
            received: 0,
            left_in_chunk: 0,
        })
    }

    fn next(&mut self, payload: &mut Vec<u8>) -> io::Result<Option<Header>> {
        while self.left_in_chunk == 0 {
            if self.received == self.chunks {
                let close = CloseStream { stream: self.id };
                self.connection.tell(&envelope::bare(&close))?;
                return Ok(None);
            }
            while self.requested < self.chunks.min(self.received + CHUNKS_AHEAD) {
                let slice = Slice {
                    stream: self.id,
                    chunk: self.requested as i32,
                    length: i32::MAX,
                };
                self.connection
                    .tell(&envelope::bare(&FetchChunk { slice: Some(slice) }))?;
                self.requested += 1;
            }
            self.left_in_chunk = match frame::read(&mut self.connection.stream)? {
                Incoming::Chunk {
                    stream,
                    index,
                    bytes,
                } if stream == self.id as u64 && index < self.requested => bytes.into(),
                Incoming::Reply(_, Err(cause)) => return Err(io::Error::other(cause)),
                _ => return Err(malformed("a chunk came that was not asked for")),
            };
            self.received += 1;
        }
        let mut chunk = (&mut self.connection.stream).take(self.left_in_chunk);
        let header = Header::read(&mut chunk, payload)?;
        self.left_in_chunk = chunk.limit();
        Ok(Some(header))
    }
}

/// The partition that is being read.
struct Partition {
    id: u32,
    /// By map index and attempt.
    wanted: HashMap<(i32, i32), Progress>,
    /// The copies still to be tried: every file's first, then the rest for as long as something is
    /// missing.
    copies: VecDeque<(String, OpenStream)>,
    last_failure: Option<String>,
    /// How many of `wanted` still lack a batch.
    incomplete: usize,
}

/// The fetch address and request for each try at a partition's files, in the order of the tries.
/// `files` is sorted by partition.
fn copies_to_try(
    files: &[StoredFile],
    partition: u32,
    first_map: i32,
    end_map: i32,
) -> VecDeque<(String, OpenStream)> {
    let start = files.partition_point(|file| file.partition < partition);
    let end = files.partition_point(|file| file.partition <= partition);
    let mut copies = VecDeque::new();
    for round in 0..2 * TRIES_FOR_EACH_COPY {
        for file in &files[start..end] {
            if let Some((address, name)) = file.copies.get(round % 2) {
                let request = OpenStream {
                    shuffle_key: file.shuffle_key.clone(),
                    file: name.clone(),
                    first_map,
                    end_map,
                };
                copies.push_back((address.clone(), request));
            }
        }
    }
    copies
}

pub struct Reader {
    settings: Arc<Settings>,
    pool: Arc<Pool>,
    partitions: std::vec::IntoIter<Partition>,
    current: Option<Partition>,
    stream: Option<(String, Stream)>,
    payload: Vec<u8>,
    /// A batch that did not fit the caller's buffer.
    records: io::Cursor<Vec<u8>>,
    zstd: Option<zstd::bulk::Decompressor<'static>>,
}

impl Reader {
    pub fn new(settings: Arc<Settings>, pool: Arc<Pool>, selection: &Selection) -> Result<Self> {
        let attempts = selection
            .blocks
            .iter()
            .map(|(attempt, _)| attempt.id)
            .collect();
        let question = Question::Read {
            attempts,
            partitions: selection.partitions.clone(),
        };
        let files: Vec<StoredFile> = if selection.blocks.is_empty() {
            Vec::new()
        } else {
            Link::new(&selection.shuffle, &settings)?.ask(&question)?
        };
        // Any other end makes the worker sort the file by map first.
        let is_whole = selection.maps.start == 0 && selection.maps.end >= selection.shuffle.maps;
        let first_map = selection.maps.start as i32;
        let end_map = if is_whole {
            i32::MAX
        } else {
            selection.maps.end.min(selection.shuffle.maps) as i32
        };

        let mut wanted: BTreeMap<u32, HashMap<_, _>> = BTreeMap::new();
        for (attempt, partitions) in &selection.blocks {
            for partition in partitions {
                wanted.entry(*partition).or_default().insert(
                    (attempt.index as i32, attempt.id as i32),
                    Progress::default(),
                );
            }
        }
        let partitions = wanted.into_iter().map(|(id, wanted)| Partition {
            id,
            incomplete: wanted.len(),
            wanted,
            copies: copies_to_try(&files, id, first_map, end_map),
            last_failure: None,
        });
        let partitions = partitions.collect::<Vec<_>>().into_iter();
        Ok(Self {
            settings,
            pool,
            partitions,
            current: None,
            stream: None,
            payload: Vec::new(),
            records: io::Cursor::default(),
            zstd: None,
        })
    }

    /// Opens the next copy that may hold something missing. Returns false once all is read.
    fn advance(&mut self) -> io::Result<bool> {
        loop {
            let current = self.current.as_mut();
            let Some(partition) = current.filter(|partition| partition.incomplete > 0) else {
                self.current = self.partitions.next();
                if self.current.is_none() {
                    return Ok(false);
                }
                continue;
            };
            let Some((address, request)) = partition.copies.pop_front() else {
                let cause = partition
                    .last_failure
                    .as_deref()
                    .unwrap_or("a worker lost a file");
                return Err(io::Error::other(format!(
                    "partition {} on Celeborn lacks data of {} maps: {cause}",
                    partition.id, partition.incomplete
                )));
            };
            let connection = self.pool.take(&address, self.settings.fetch_timeout);
            match connection.and_then(|connection| Stream::open(connection, &request)) {
                Ok(stream) => {
                    self.stream = Some((address, stream));
                    return Ok(true);
                }
                Err(error) => partition.last_failure = Some(describe(&address, &error)),
            }
        }
    }

    /// Reads one batch of the open copy. Returns `None` at its end, or how much of `buffer` was
    /// filled.
    fn read_batch(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        let (Some((_, stream)), Some(partition)) = (&mut self.stream, &mut self.current) else {
            return Ok(None);
        };
        let Some(header) = stream.next(&mut self.payload)? else {
            return Ok(None);
        };
        let progress = partition
            .wanted
            .get_mut(&(header.map, header.attempt))
            .filter(|progress| !progress.is_whole());
        let Some(progress) = progress else {
            return Ok(Some(0));
        };
        let mut filled = 0;
        if header.batch < 0 && self.payload.is_empty() {
            progress.total = header.batch.checked_neg();
        } else if !progress.has(header.batch) {
            let block = Block::parse(&self.payload)?;
            match buffer.get_mut(..block.size) {
                Some(records) => {
                    block.decode(records, &mut self.zstd)?;
                    filled = block.size;
                }
                None => {
                    let mut records = vec![0; block.size];
                    block.decode(&mut records, &mut self.zstd)?;
                    self.records = io::Cursor::new(records);
                }
            }
            progress.add(header.batch);
        }
        if progress.is_whole() {
            partition.incomplete -= 1;
        }
        Ok(Some(filled))
    }
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let held = self.records.read(buffer)?;
            if held > 0 || buffer.is_empty() {
                return Ok(held);
            }
            if self.stream.is_none() && !self.advance()? {
                return Ok(0);
            }
            match (self.read_batch(buffer), &mut self.current) {
                (Ok(Some(0)), _) => {}
                (Ok(Some(filled)), _) => return Ok(filled),
                (Err(error), Some(partition)) => {
                    let failed = self.stream.take();
                    partition.last_failure = failed.map(|(address, _)| describe(&address, &error));
                }
                _ => {
                    if let Some((_, stream)) = self.stream.take() {
                        self.pool.give_back(stream.connection);
                    }
                }
            }
        }
    }
}
