//! A third-party shuffle store: a shared directory or an S3 bucket.
//!
//! ```text
//! spark.shuffle.sort.io.plugin.class  object-store
//! spark.objectShuffle.url             s3://bucket/shuffle, or file:///mnt/shared/shuffle
//! spark.objectShuffle.option.NAME     any option of the `object_store` crate
//!                                     (AWS_* variables work too)
//! ```
//!
//! A map output is some parts of about 8 MiB, each in order of partition, and an index of their
//! pieces. The index is written last, so it is the commit.

use std::collections::BTreeMap;
use std::io::{self, Cursor, Read};
use std::ops::Range;
use std::sync::Arc;

use firesteel_core::shuffle::{MapOutput, MapWriter, Selection, Shuffle, ShuffleDataIo};
use firesteel_core::{Error, Job, Plugin, Result, serde_json};
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use tokio::runtime::Runtime;

const URL: &str = "spark.objectShuffle.url";
const PART_BYTES: usize = 8 << 20;
const READS_AT_ONCE: usize = 4;

/// A partition, its part, its bytes there, and their CRC.
type Piece = (u32, usize, Range<u64>, u32);

#[derive(Clone)]
struct Store {
    objects: Arc<dyn ObjectStore>,
    root: Path,
    runtime: Arc<Runtime>,
}

impl Store {
    fn open(job: &Job) -> Result<Self> {
        #[allow(deprecated, reason = "the alternative needs a C toolchain")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let invalid = |error: &dyn std::fmt::Display| {
            Error::at(URL, error).fix("use s3://BUCKET/PATH or file:///PATH")
        };
        let url = url::Url::parse(job.conf.require(URL)?).map_err(|error| invalid(&error))?;
        let variables = std::env::vars()
            .filter(|(name, _)| name.starts_with("AWS_"))
            .map(|(name, value)| (name.to_lowercase(), value));
        let options = job
            .conf
            .with_prefix("spark.objectShuffle.option.")
            .into_iter()
            .map(|(name, value)| (name.to_owned(), value.to_owned()));
        let (mut objects, root) = object_store::parse_url_opts(&url, variables.chain(options))
            .map_err(|error| invalid(&error))?;
        if url.scheme() == "file" {
            objects =
                Box::new(object_store::local::LocalFileSystem::new().with_automatic_cleanup(true));
        }
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(2)
            .enable_all()
            .build()?;
        Ok(Self {
            objects: objects.into(),
            root,
            runtime: Arc::new(runtime),
        })
    }
}

fn path(shuffle: &Shuffle, map_id: u64, ending: impl std::fmt::Display) -> Path {
    Path::from(format!("{}/{map_id}.{ending}", shuffle.ticket))
}

impl ShuffleDataIo for Store {
    fn is_reliable(&self) -> bool {
        true
    }

    fn register(&self, shuffle: &Shuffle) -> Result<String> {
        Ok(format!(
            "{}/{}-{}",
            self.root,
            uuid::Uuid::new_v4().simple(),
            shuffle.id
        ))
    }

    fn create_writer(&self, output: &MapOutput) -> Result<Box<dyn MapWriter>> {
        Ok(Box::new(Writer {
            store: self.clone(),
            output: output.clone(),
            held: BTreeMap::new(),
            held_bytes: 0,
            index: Vec::new(),
        }))
    }

    fn open_reader(&self, selection: &Selection) -> Result<Box<dyn Read + Send>> {
        let objects = self.objects.clone();
        let shuffle = selection.shuffle.clone();
        let pieces = stream::iter(selection.blocks.clone()).map(move |(attempt, partitions)| {
            let objects = objects.clone();
            let shuffle = shuffle.clone();
            async move {
                let index_path = path(&shuffle, attempt.id, "index");
                let index = objects.get(&index_path).await?.bytes().await?;
                let index = parse_index(&index)?;
                let wanted = index
                    .into_iter()
                    .filter(move |piece| partitions.binary_search(&piece.0).is_ok());
                let fetches = wanted.map(move |(_, part, range, crc)| {
                    let part = path(&shuffle, attempt.id, part);
                    Ok(fetch(objects.clone(), part, range, crc))
                });
                io::Result::Ok(stream::iter(fetches))
            }
        });
        let pieces = pieces
            .buffered(READS_AT_ONCE)
            .try_flatten()
            .try_buffered(READS_AT_ONCE)
            .boxed();
        Ok(Box::new(Reader {
            pieces,
            current: Cursor::default(),
            runtime: self.runtime.clone(),
        }))
    }

    fn remove(&self, shuffle: &Shuffle) -> Result<()> {
        let paths = self
            .objects
            .list(Some(&Path::from(shuffle.ticket.as_str())))
            .map_ok(|object| object.location);
        let deletion = async {
            let deleted = self.objects.delete_stream(paths.boxed());
            deleted.try_collect::<Vec<_>>().await
        };
        self.runtime.block_on(deletion).map_err(Error::new)?;
        Ok(())
    }
}

/// An index is JSON, followed by the CRC of that JSON.
fn parse_index(bytes: &[u8]) -> io::Result<Vec<Piece>> {
    match bytes.split_last_chunk() {
        Some((json, crc)) if crc32fast::hash(json).to_be_bytes() == *crc => {
            Ok(serde_json::from_slice(json)?)
        }
        _ => Err(io::Error::other("an index is damaged")),
    }
}

async fn fetch(
    objects: Arc<dyn ObjectStore>,
    part: Path,
    range: Range<u64>,
    crc: u32,
) -> io::Result<Vec<u8>> {
    let bytes = objects.get_range(&part, range).await?;
    if crc32fast::hash(&bytes) == crc {
        Ok(bytes.into())
    } else {
        Err(io::Error::other(format!("{part} is damaged")))
    }
}

struct Reader {
    pieces: BoxStream<'static, io::Result<Vec<u8>>>,
    current: Cursor<Vec<u8>>,
    runtime: Arc<Runtime>,
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.current.position() == self.current.get_ref().len() as u64 {
            let piece = self.runtime.block_on(self.pieces.try_next())?;
            self.current = Cursor::new(piece.unwrap_or_default());
        }
        self.current.read(buffer)
    }
}

struct Writer {
    store: Store,
    output: MapOutput,
    held: BTreeMap<u32, Vec<u8>>,
    held_bytes: usize,
    index: Vec<Piece>,
}

impl Writer {
    fn put(&self, ending: impl std::fmt::Display, bytes: Vec<u8>) -> Result<()> {
        let path = path(&self.output.shuffle, self.output.attempt.id, ending);
        let upload = self.store.objects.put(&path, bytes.into());
        self.store.runtime.block_on(upload).map_err(Error::new)?;
        Ok(())
    }

    fn put_part(&mut self) -> Result<()> {
        let number = self.index.len();
        let mut part = Vec::with_capacity(self.held_bytes);
        self.held_bytes = 0;
        for (partition, bytes) in std::mem::take(&mut self.held) {
            let range = part.len() as u64..(part.len() + bytes.len()) as u64;
            let crc = crc32fast::hash(&bytes);
            self.index.push((partition, number, range, crc));
            part.extend(bytes);
        }
        if part.is_empty() {
            Ok(())
        } else {
            self.put(number, part)
        }
    }
}

impl MapWriter for Writer {
    fn write(&mut self, partition: u32, batch: &[u8]) -> Result<()> {
        if partition >= self.output.shuffle.partitions {
            return Err(Error::new(format!("there is no partition {partition}")));
        }
        self.held.entry(partition).or_default().extend(batch);
        self.held_bytes += batch.len();
        if self.held_bytes >= PART_BYTES {
            self.put_part()
        } else {
            Ok(())
        }
    }

    fn commit(mut self: Box<Self>) -> Result<Vec<u64>> {
        self.put_part()?;
        let json = serde_json::to_vec(&self.index)?;
        let crc = crc32fast::hash(&json).to_be_bytes();
        self.put("index", [&json[..], &crc].concat())?;
        let mut sizes = vec![0; self.output.shuffle.partitions as usize];
        for (partition, _, range, _) in &self.index {
            sizes[*partition as usize] += range.end - range.start;
        }
        Ok(sizes)
    }
}

firesteel_core::export_plugins![
    Plugin::shuffle("object-store", Store::open)
        .about("Keeps shuffle data in a shared directory or an S3 bucket")
        .reads_keys(&[URL])
];
