//! Fetches files in order. It opens a worker's files in one request, and asks for chunks ahead.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::ops::Range;
use std::sync::Arc;

use futures::future::join_all;

use crate::executor::{Executor, Source};
use crate::network::{Connection, Peer, Reply, copy_of};
use crate::runtime::spawn;
use crate::wire::frame::ChunkId;
use crate::wire::messages::{
    CloseStream, FetchChunk, FileOpened, OpenStreams, Slice, StreamsOpened,
};
use crate::wire::{envelope, malformed};

const MOST_OPEN_FILES: usize = 1024;

pub enum Event {
    Chunk(Vec<u8>),
    /// Every chunk of the file has been handed over.
    End,
    /// Its kind is `NotFound` if the worker answered, and could not open the file.
    Failure(io::Error),
    /// The worker opened the file, and then could not send even its first chunk.
    Unreadable(io::Error),
}

struct Stream {
    connection: Arc<Connection>,
    id: i64,
    unrequested: Range<i32>,
    requested: VecDeque<io::Result<Reply>>,
    has_sent_a_chunk: bool,
}

impl Stream {
    fn new(connection: &Arc<Connection>, file: FileOpened) -> io::Result<Self> {
        let absent = || io::Error::new(io::ErrorKind::NotFound, file.failure.clone());
        let opened = file.stream.as_ref().ok_or_else(absent)?;
        Ok(Self {
            connection: connection.clone(),
            id: opened.stream,
            unrequested: 0..opened.chunks,
            requested: VecDeque::new(),
            has_sent_a_chunk: false,
        })
    }

    async fn next(&mut self) -> Event {
        let chunk = match self.requested.pop_front() {
            Some(Ok(reply)) => reply.wait().await,
            Some(Err(error)) => Err(error),
            None => return Event::End,
        };
        match chunk {
            Ok(bytes) => {
                self.has_sent_a_chunk = true;
                Event::Chunk(bytes)
            }
            Err(error) if !self.has_sent_a_chunk && !is_overload(&error) => {
                Event::Unreadable(error)
            }
            Err(error) => Event::Failure(error),
        }
    }

    async fn request(&mut self, index: i32, executor: &Executor) {
        let slice = Slice {
            stream: self.id,
            chunk: index,
            length: i32::MAX,
        };
        let body = envelope::bare(&FetchChunk { slice: Some(slice) });
        let chunk = ChunkId {
            stream: self.id,
            index,
        };
        let timeout = executor.settings().timeouts.fetch;
        let reply = self.connection.request(&body, Some(chunk), timeout).await;
        self.requested.push_back(reply);
    }
}

/// Such a failure says nothing about the file.
fn is_overload(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::TimedOut || error.to_string().contains("Worker is too busy")
}

pub struct Fetcher {
    executor: Arc<Executor>,
    maps: Range<i32>,
    unopened: VecDeque<Source>,
    open: VecDeque<(Source, io::Result<Stream>)>,
    /// The streams that workers have yet to be told to forget, each with its worker's address.
    finished: Vec<(String, Stream)>,
}

impl Fetcher {
    /// `sources` are in order of partition.
    pub fn new(executor: Arc<Executor>, maps: Range<i32>, sources: Vec<Source>) -> Self {
        Self {
            executor,
            maps,
            unopened: sources.into(),
            open: VecDeque::new(),
            finished: Vec::new(),
        }
    }

    /// What comes next of a partition's files. Those of earlier partitions are passed over.
    pub async fn next(&mut self, partition: u32) -> Option<(Source, Event)> {
        self.pass_over(partition);
        if self.open.is_empty() {
            self.open_more().await;
        }
        self.request_ahead().await;
        let (source, stream) = self.open.front_mut()?;
        if source.partition != partition {
            return None;
        }
        let source = source.clone();
        let event = match stream {
            Ok(stream) => stream.next().await,
            Err(error) => Event::Failure(copy_of(error)),
        };
        if !matches!(event, Event::Chunk(_)) {
            self.leave_file();
        }
        Some((source, event))
    }

    /// Gives up the rest of the file from which the last chunk came.
    pub fn leave_file(&mut self) {
        if let Some((source, Ok(mut stream))) = self.open.pop_front() {
            // Chunks that were asked for ahead are dropped as they come.
            stream.requested.clear();
            self.finished.push((source.address, stream));
        }
    }

    fn pass_over(&mut self, partition: u32) {
        let is_earlier = |source: &Source| source.partition < partition;
        while self.open.front().is_some_and(|(file, _)| is_earlier(file)) {
            self.leave_file();
        }
        while self.unopened.front().is_some_and(is_earlier) {
            self.unopened.pop_front();
        }
    }

    async fn request_ahead(&mut self) {
        let mut room = self.executor.settings().chunks_ahead;
        for (_, stream) in &mut self.open {
            let Ok(stream) = stream else { continue };
            while stream.requested.len() < room
                && let Some(index) = stream.unrequested.next()
            {
                stream.request(index, &self.executor).await;
            }
            room = room.saturating_sub(stream.requested.len());
            if room == 0 {
                return;
            }
        }
    }

    async fn open_more(&mut self) {
        self.close_finished();
        let count = self.unopened.len().min(MOST_OPEN_FILES);
        let mut by_request: BTreeMap<_, Vec<(usize, Source)>> = BTreeMap::new();
        for (position, source) in self.unopened.drain(..count).enumerate() {
            let request = (source.address.clone(), source.generation);
            let files = by_request.entry(request).or_default();
            files.push((position, source));
        }
        let requests = by_request.iter().map(|((address, generation), files)| {
            let names = files.iter().map(|(_, source)| source.name());
            self.open_on(address, *generation, names.collect())
        });
        let replies = join_all(requests).await;
        let mut opened = Vec::new();
        for (files, reply) in by_request.into_values().zip(replies) {
            let streams = reply.unwrap_or_else(|error| {
                let failures = files.iter().map(|_| Err(copy_of(&error)));
                failures.collect()
            });
            opened.extend(files.into_iter().zip(streams));
        }
        opened.sort_by_key(|((position, _), _)| *position);
        let in_order = opened.into_iter();
        self.open
            .extend(in_order.map(|((_, source), stream)| (source, stream)));
    }

    /// One request to one worker.
    async fn open_on(
        &self,
        address: &str,
        generation: i32,
        files: Vec<String>,
    ) -> io::Result<Vec<io::Result<Stream>>> {
        let network = &self.executor.network;
        let count = files.len();
        let request = envelope::bare(&OpenStreams {
            shuffle_key: network.shuffle_key(generation),
            files,
            first_maps: vec![self.maps.start; count],
            end_maps: vec![self.maps.end; count],
            are_local: vec![false; count],
        });
        let connection = network.connection(Peer::Fetch, address).await?;
        let reply = connection.ask(&request, network.settings.timeouts.fetch);
        let opened: StreamsOpened = envelope::from_bare(&reply.await?)?;
        if opened.files.len() != count {
            return Err(malformed("other files were opened than were asked for"));
        }
        let files = opened.files.into_iter();
        Ok(files.map(|file| Stream::new(&connection, file)).collect())
    }

    /// A stream outlives its connection, and keeps the worker from deleting a file that it has
    /// sorted. Nobody waits for this, and a worker that misses it forgets them with their shuffle.
    fn close_finished(&mut self) {
        let mut finished = std::mem::take(&mut self.finished);
        let connection_of = |(_, stream): &(String, Stream)| Arc::as_ptr(&stream.connection);
        finished.sort_by_key(connection_of);
        for streams in finished.chunk_by(|one, other| connection_of(one) == connection_of(other)) {
            let address = streams[0].0.clone();
            let mut connection = streams[0].1.connection.clone();
            let closings = streams
                .iter()
                .map(|(_, stream)| CloseStream { stream: stream.id });
            let bodies: Vec<_> = closings.map(|closing| envelope::bare(&closing)).collect();
            let executor = self.executor.clone();
            spawn(async move {
                if !connection.is_open() {
                    connection = executor.network.connection(Peer::Fetch, &address).await?;
                }
                connection
                    .tell(&bodies, executor.settings().timeouts.fetch)
                    .await
            });
        }
    }
}

impl Drop for Fetcher {
    fn drop(&mut self) {
        while !self.open.is_empty() {
            self.leave_file();
        }
        self.close_finished();
    }
}
