//! Spark's own shuffle files, and their recovery from a volume that outlived its executor.

mod checksum;
mod configure;
mod layout;
mod mark;
mod output;
mod recovery;
mod writer;

use std::fs::File;
use std::io::Read;
use std::path::PathBuf;
use std::sync::OnceLock;

use firesteel_core::shuffle::{Found, MapOutput, MapWriter, Selection, Shuffle, ShuffleDataIo};
use firesteel_core::{Error, Job, Plugin, Result, keys, serde_json};

use self::checksum::Algorithm;
use self::layout::Layout;
use self::mark::Owner;

/// The block manager's directories, which an executor sets when it recovers.
const OWN_DIRS: &str = "spark.firesteel.localDisk.directories";
/// The id that the driver has made up for its `SparkContext`, which an executor sets too.
const CONTEXT_ID: &str = "spark.firesteel.localDisk.contextId";

struct LocalDisk {
    owner: Owner,
    local_dirs: Vec<PathBuf>,
    sub_directories: u32,
    algorithm: Option<Algorithm>,
    /// This process's directories, and the locks that keep other executors' recovery out of them.
    own: OnceLock<Result<(Vec<PathBuf>, Vec<File>)>>,
}

/// The store without the ABI around it, for measuring what that costs.
pub fn open(job: &Job) -> Result<Box<dyn ShuffleDataIo>> {
    Ok(Box::new(LocalDisk::open(job)?))
}

impl LocalDisk {
    fn open(job: &Job) -> Result<Self> {
        let paths = |key| {
            job.conf
                .list(key)
                .into_iter()
                .map(PathBuf::from)
                .collect::<Vec<_>>()
        };
        let mut local_dirs = paths(keys::LOCAL_DIR);
        if local_dirs.is_empty() {
            local_dirs.push(std::env::temp_dir());
        }
        let store = Self {
            owner: Owner {
                app_id: job.app_id.clone(),
                context_id: job.conf.get(CONTEXT_ID).unwrap_or_default().to_owned(),
            },
            local_dirs,
            sub_directories: job
                .conf
                .count("spark.diskStore.subDirectories")?
                .unwrap_or(64)
                .max(1),
            algorithm: Algorithm::of(&job.conf)?,
            own: OnceLock::new(),
        };
        if job.conf.get(OWN_DIRS).is_some() {
            let claimed = store.claim(paths(OWN_DIRS))?;
            store.own.get_or_init(|| Ok(claimed));
        }
        Ok(store)
    }

    fn claim(&self, directories: Vec<PathBuf>) -> Result<(Vec<PathBuf>, Vec<File>)> {
        let locks = directories
            .iter()
            .map(|directory| self.owner.claim(directory))
            .collect::<Result<_>>()?;
        Ok((directories, locks))
    }

    fn layout(&self, shuffle: &Shuffle) -> Result<Layout> {
        let directories: Vec<PathBuf> = serde_json::from_str(&shuffle.ticket)?;
        if directories.is_empty() {
            return Err(Error::new("the shuffle has no directory"));
        }
        Ok(Layout {
            directories,
            sub_directories: self.sub_directories,
        })
    }
}

impl ShuffleDataIo for LocalDisk {
    fn is_reliable(&self) -> bool {
        false
    }

    fn register(&self, _: &Shuffle) -> Result<String> {
        let own = self.own.get_or_init(|| {
            let make = |parent: &PathBuf| {
                let made = tempfile::Builder::new()
                    .prefix("blockmgr-")
                    .tempdir_in(parent)
                    .map(tempfile::TempDir::keep);
                made.map_err(|error| {
                    Error::at(keys::LOCAL_DIR, error)
                        .fix("name directories that exist and can be written")
                })
            };
            self.claim(self.local_dirs.iter().map(make).collect::<Result<_>>()?)
        });
        let (directories, _) = own.as_ref().map_err(Error::clone)?;
        Ok(serde_json::to_string(directories)?)
    }

    fn create_writer(&self, output: &MapOutput) -> Result<Box<dyn MapWriter>> {
        let layout = self.layout(&output.shuffle)?;
        let writer = writer::Writer::new(&layout, output, self.algorithm)?;
        Ok(Box::new(writer))
    }

    fn open_reader(&self, selection: &Selection) -> Result<Box<dyn Read + Send>> {
        let layout = self.layout(&selection.shuffle)?;
        let partitions = selection.partitions.clone();
        let outputs = selection
            .blocks
            .iter()
            .map(|(attempt, _)| layout.files(selection.shuffle.id, attempt.id, self.algorithm));
        Ok(Box::new(output::Chain::new(outputs.collect(), partitions)))
    }

    fn recover(&self) -> Result<Box<dyn Iterator<Item = Found> + Send>> {
        let own: &[PathBuf] = match self.own.get() {
            Some(Ok((directories, _))) => directories,
            _ => &[],
        };
        Ok(Box::new(recovery::run(
            &self.local_dirs,
            own,
            &self.owner,
            self.algorithm.is_some(),
        )?))
    }

    fn remove(&self, shuffle: &Shuffle) -> Result<()> {
        let files = self
            .layout(shuffle)?
            .directories
            .iter()
            .flat_map(|directory| layout::shuffle_files(directory))
            .collect::<Vec<_>>();
        for (name, path) in files {
            if name.shuffle_id == shuffle.id {
                std::fs::remove_file(path)?;
            }
        }
        Ok(())
    }
}

firesteel_core::export_plugins![
    Plugin::shuffle("local-disk", LocalDisk::open)
        .about(
            "Spark's own shuffle files; \
             a new executor recovers those on the volume that it inherits"
        )
        .also_named(configure::SPARKS_CLASS)
        .configures(configure::configure)
];
