//! Streams a range's files, drops repeats and other attempts, and proves that nothing is missing.
//!
//! The proof needs nothing from the coordinator or the workers. Spark says which attempts wrote to
//! a partition, and each attempt's last batch says how many it wrote.

mod fetcher;
mod form;
mod progress;
mod search;

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::ops::RangeInclusive;
use std::sync::Arc;

use firesteel_core::Result;
use firesteel_core::shuffle::Selection;

use self::fetcher::{Event, Fetcher};
use self::form::{Form, Maps};
use self::progress::Progress;
use self::search::Search;
use crate::executor::{Executor, Source, Stored};
use crate::protocol::Condition;
use crate::runtime::block_on;
use crate::wire::block::{Block, Header};
use crate::wire::{Cursor, malformed};

/// The partition that is being read.
struct Partition {
    id: u32,
    progress: Progress,
    search: Search,
    /// Fetches a copy that was not the first choice.
    detour: Option<Fetcher>,
}

struct Chunk {
    source: Source,
    bytes: Vec<u8>,
    /// Where the next batch begins.
    position: usize,
}

pub struct Reader {
    executor: Arc<Executor>,
    shuffle: u32,
    attempts: RangeInclusive<u64>,
    maps: Maps,
    stored: Stored,
    /// Fetches the first choice among the copies of every file.
    fetcher: Fetcher,
    /// The partitions after the current one, each with the map indexes and attempts that it needs.
    later: BTreeMap<u32, Vec<(i32, i32)>>,
    current: Partition,
    chunk: Option<Chunk>,
    /// A batch that did not fit the caller's buffer.
    overflow: io::Cursor<Vec<u8>>,
    zstd: Option<zstd::bulk::Decompressor<'static>>,
}

impl Partition {
    fn new(id: u32, attempts: Vec<(i32, i32)>, form: Form, executor: &Executor) -> Self {
        Self {
            id,
            progress: Progress::new(attempts),
            search: Search::new(id, form, executor.settings().retries.fetch),
            detour: None,
        }
    }

    fn is_whole(&self) -> bool {
        self.progress.incomplete_maps() == 0
    }

    fn loss(&self) -> io::Error {
        let cause = self.search.last_failure.as_deref();
        io::Error::other(format!(
            "partition {} on Celeborn lacks data of {} maps: {}",
            self.id,
            self.progress.incomplete_maps(),
            cause.unwrap_or("a worker lost a file")
        ))
    }
}

/// One committed copy of each of a partition's files, on a worker that has not failed if possible.
fn first_choices(stored: &Stored, partition: u32, executor: &Executor) -> Vec<Source> {
    let mut sources = stored.sources(partition);
    sources.retain(|source| source.condition == Condition::Stored);
    let files = sources.chunk_by(|one, other| one.file() == other.file());
    let choices = files.filter_map(|copies| {
        let has_failed = |copy: &&Source| executor.has_failed_lately(&copy.address);
        copies.iter().min_by_key(has_failed).cloned()
    });
    choices.collect()
}

impl Reader {
    /// Returns `None` if nothing is selected.
    pub fn open(executor: Arc<Executor>, selection: &Selection) -> Result<Option<Self>> {
        let ids = selection.blocks.iter().map(|(attempt, _)| attempt.id);
        let Some((lowest, highest)) = ids.clone().min().zip(ids.max()) else {
            return Ok(None);
        };
        let shuffle = selection.shuffle.id;
        let stored = block_on(executor.stored(shuffle, lowest..=highest))?;
        let mut wanted: BTreeMap<u32, Vec<_>> = BTreeMap::new();
        for (attempt, partitions) in &selection.blocks {
            for partition in partitions {
                let attempts = wanted.entry(*partition).or_default();
                attempts.push((attempt.index as i32, attempt.id as i32));
            }
        }
        let sources = wanted
            .keys()
            .flat_map(|partition| first_choices(&stored, *partition, &executor));
        let maps = Maps::of(selection);
        let range = maps.range(maps.best_form);
        Ok(Some(Self {
            fetcher: Fetcher::new(executor.clone(), range, sources.collect()),
            // It needs nothing, so the first read moves on from it.
            current: Partition::new(0, Vec::new(), maps.best_form, &executor),
            executor,
            shuffle,
            attempts: lowest..=highest,
            maps,
            stored,
            later: wanted,
            chunk: None,
            overflow: io::Cursor::default(),
            zstd: None,
        }))
    }

    fn active_fetcher(&mut self) -> &mut Fetcher {
        self.current.detour.as_mut().unwrap_or(&mut self.fetcher)
    }

    /// The next chunk that may hold something missing, or `None` once all has been read.
    async fn next_chunk(&mut self) -> io::Result<Option<Chunk>> {
        loop {
            if self.current.is_whole() {
                let Some((id, attempts)) = self.later.pop_first() else {
                    return Ok(None);
                };
                self.current = Partition::new(id, attempts, self.maps.best_form, &self.executor);
            }
            let partition = self.current.id;
            match self.active_fetcher().next(partition).await {
                Some((source, Event::Chunk(bytes))) => {
                    self.current.search.note_chunk(&source);
                    return Ok(Some(Chunk {
                        source,
                        bytes,
                        position: 0,
                    }));
                }
                Some((source, Event::End)) => self.current.search.note_end(&source),
                Some((source, Event::Failure(error))) => self.note_failure(&source, &error),
                Some((source, Event::Unreadable(error))) => {
                    self.note_failure(&source, &error);
                    // One broken connection fails every first choice on it, which proves nothing.
                    if self.current.detour.is_some() {
                        self.current.search.note_break(&source);
                    }
                }
                None => {
                    let source = self.next_resort().await?;
                    let range = self.maps.range(self.current.search.form(&source));
                    let detour = Fetcher::new(self.executor.clone(), range, vec![source]);
                    self.current.detour = Some(detour);
                }
            }
        }
    }

    fn note_failure(&mut self, source: &Source, error: &io::Error) {
        self.executor.note_failed_fetch(&source.address);
        self.current.search.note_failure(source, error);
    }

    /// Another copy for the current partition. Between rounds it waits, and asks what has changed.
    async fn next_resort(&mut self) -> io::Result<Source> {
        loop {
            if let Some(source) = self.current.search.next_copy() {
                return Ok(source);
            }
            if self.current.search.has_begun() {
                if !self.current.search.pause(&self.stored).await {
                    return Err(self.current.loss());
                }
                let stored = self.executor.stored(self.shuffle, self.attempts.clone());
                self.stored = stored.await.map_err(io::Error::other)?;
                let stopping = self.executor.stopping_workers(self.shuffle);
                self.current.search.stopping = stopping.await.map_err(io::Error::other)?;
            }
            self.current.search.begin_round(&self.stored);
        }
    }

    /// Decodes the chunk's next batch if it is wanted, and returns how much of `buffer` that
    /// filled. One that does not fit goes to `overflow` if it `must_advance`, and otherwise stays
    /// for the next call, for which the result is `None`.
    fn decode_batch(
        &mut self,
        chunk: &mut Chunk,
        buffer: &mut [u8],
        must_advance: bool,
    ) -> io::Result<Option<usize>> {
        let mut rest = Cursor(&chunk.bytes[chunk.position..]);
        let (header, payload) = Header::split_off(&mut rest)?;
        let mut filled = 0;
        if self.current.progress.lacks(header) {
            let block = Block::parse(payload, header.seal(self.current.id))?;
            if let Some(records) = buffer.get_mut(..block.size) {
                block.decode(records, &mut self.zstd)?;
                filled = block.size;
            } else if must_advance {
                let mut records = vec![0; block.size];
                block.decode(&mut records, &mut self.zstd)?;
                self.overflow = io::Cursor::new(records);
                filled = self.overflow.read(buffer)?;
            } else {
                return Ok(None);
            }
            self.current.progress.add(header);
            self.current.search.note_progress();
        }
        chunk.position = chunk.bytes.len() - rest.0.len();
        Ok(Some(filled))
    }

    /// Fills `buffer` from a chunk, and keeps the chunk if more of it is needed.
    fn decode(&mut self, mut chunk: Chunk, buffer: &mut [u8]) -> usize {
        let mut filled = 0;
        while chunk.position < chunk.bytes.len() && !self.current.is_whole() {
            match self.decode_batch(&mut chunk, &mut buffer[filled..], filled == 0) {
                Ok(Some(count)) => filled += count,
                Ok(None) => {
                    self.chunk = Some(chunk);
                    break;
                }
                Err(error) => {
                    self.note_failure(&chunk.source, &malformed(error));
                    self.active_fetcher().leave_file();
                    break;
                }
            }
        }
        filled
    }
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let held = self.overflow.read(buffer)?;
        if held > 0 || buffer.is_empty() {
            return Ok(held);
        }
        loop {
            let chunk = match self.chunk.take() {
                Some(chunk) => Some(chunk),
                None => block_on(self.next_chunk())?,
            };
            let Some(chunk) = chunk else {
                return Ok(0);
            };
            let filled = self.decode(chunk, buffer);
            if filled > 0 {
                return Ok(filled);
            }
        }
    }
}
