//! The native half of `firesteel.spark.Native`. Java holds numeric handles, and the stores, writers
//! and readers that they stand for are kept here.

mod batches;
mod encryption;
mod exports;

use std::any::Any;
use std::collections::BTreeMap;
use std::io::Read;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use firesteel_core::shuffle::{MapOutput, Selection, ShuffleDataIo};
use firesteel_core::{Error, Job, Result, SizeUnit, json, keys};
use firesteel_loader::{PLUGIN_PATH, Registry, split_plugin_path};

use self::batches::Batches;
use self::encryption::Encryption;

const DEFAULT_BUFFER_BYTES: u64 = 128 << 20;
/// Enough for any batch without a large record.
const BATCH_ROOM: usize = 128 << 10;

struct Store {
    store: Box<dyn ShuffleDataIo>,
    buffer_bytes: u64,
    encryption: Option<Encryption>,
}

struct Source {
    stream: Box<dyn Read + Send>,
    buffer: Vec<u8>,
}

struct Sink {
    batches: Batches,
    buffer: Vec<u8>,
}

type Writer = Mutex<Option<Sink>>;
type Reader = Mutex<Source>;

static OPEN: Mutex<BTreeMap<i64, Arc<dyn Any + Send + Sync>>> = Mutex::new(BTreeMap::new());

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn keep<T: Any + Send + Sync>(value: T) -> i64 {
    static NEXT: AtomicI64 = AtomicI64::new(1);
    let handle = NEXT.fetch_add(1, Ordering::Relaxed);
    lock(&OPEN).insert(handle, Arc::new(value));
    handle
}

fn get<T: Any + Send + Sync>(handle: i64) -> Result<Arc<T>> {
    lock(&OPEN)
        .get(&handle)
        .cloned()
        .and_then(|value| value.downcast().ok())
        .ok_or_else(closed)
}

fn closed() -> Error {
    Error::new("it has been closed")
}

/// A call that is under way keeps the value until it returns.
fn close(handle: i64) {
    let closed = lock(&OPEN).remove(&handle);
    // Dropping it may take a while, so that happens after the lock is released.
    drop(closed);
}

fn open(home: &str, name: &str, job: &str, key: &[u8]) -> Result<i64> {
    let _ = tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .try_init();
    let job: Job = serde_json::from_str(job)?;
    let bundled = vec![
        firesteel_local_disk::plugins(),
        firesteel_celeborn::plugins(),
    ];
    let directories = split_plugin_path(&std::env::var_os(PLUGIN_PATH).unwrap_or_default());
    let registry = Registry::new(directories, bundled).installed_in(home.into());
    let buffer_bytes = job
        .conf
        .bytes(keys::SHUFFLE_BUFFER_SIZE, SizeUnit::MiB)?
        .unwrap_or(DEFAULT_BUFFER_BYTES);
    if key.is_empty() && job.conf.flag(keys::IO_ENCRYPTION)? == Some(true) {
        let error = Error::at(keys::IO_ENCRYPTION, "is on, but Spark has made no key");
        return Err(error.fix("set it before the SparkContext is made"));
    }
    Ok(keep(Store {
        store: registry.open_store(name, &job)?,
        buffer_bytes,
        encryption: (!key.is_empty()).then(|| Encryption::new(key)),
    }))
}

/// The calls that carry no shuffle bytes, as JSON both ways.
fn call(store: i64, operation: &str, argument: &str) -> Result<String> {
    let Store {
        store,
        buffer_bytes,
        encryption,
    } = &*get(store)?;
    let reply = match operation {
        "bufferBytes" => json!(buffer_bytes),
        "isReliable" => json!(store.is_reliable()),
        "register" => json!(store.register(&serde_json::from_str(argument)?)?),
        "remove" => json!(store.remove(&serde_json::from_str(argument)?)?),
        "recover" => json!(store.recover()?.collect::<Vec<_>>()),
        "openReader" => {
            let selection: Selection = serde_json::from_str(argument)?;
            let mut stream = store.open_reader(&selection)?;
            if let Some(encryption) = encryption {
                stream = Box::new(encryption.reader(&selection.shuffle, stream)?);
            }
            let source = Source {
                stream,
                buffer: Vec::new(),
            };
            json!(keep::<Reader>(Mutex::new(source)))
        }
        "createWriter" => {
            let output: MapOutput = serde_json::from_str(argument)?;
            let mut writer = store.create_writer(&output)?;
            if let Some(encryption) = encryption {
                writer = Box::new(encryption.writer(&output.shuffle, writer)?);
            }
            let sink = Sink {
                batches: Batches::new(writer, output.shuffle.partitions),
                buffer: Vec::new(),
            };
            json!(keep::<Writer>(Mutex::new(Some(sink))))
        }
        other => {
            return Err(Error::new(format!(
                "firesteel.jar asks for {other}, so it is of another release than this library"
            )));
        }
    };
    Ok(reply.to_string())
}

fn write(writer: i64, length: usize, fill: impl FnOnce(&mut [u8]) -> Result<()>) -> Result<()> {
    let writer = get::<Writer>(writer)?;
    let mut sink = lock(&writer);
    let Sink { batches, buffer } = sink.as_mut().ok_or_else(closed)?;
    buffer.resize(length, 0);
    fill(buffer)?;
    batches.add(buffer)
}

fn commit(writer: i64) -> Result<Vec<u64>> {
    lock(&*get::<Writer>(writer)?)
        .take()
        .ok_or_else(closed)?
        .batches
        .commit()
}

/// The chunk is empty only at the end. It stops short of full, so that a store seldom has to split
/// a batch.
fn read<T>(
    reader: i64,
    most_bytes: usize,
    take_chunk: impl FnOnce(&[u8]) -> Result<T>,
) -> Result<T> {
    let reader = get::<Reader>(reader)?;
    let Source { stream, buffer } = &mut *lock(&reader);
    buffer.resize(most_bytes, 0);
    let mut filled = 0;
    while filled == 0 || most_bytes - filled > BATCH_ROOM {
        match stream.read(&mut buffer[filled..])? {
            0 => break,
            count => filled += count,
        }
    }
    take_chunk(&buffer[..filled])
}
