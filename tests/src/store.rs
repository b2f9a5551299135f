//! Shuffle stores, opened from their built libraries.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use firesteel_core::shuffle::{Shuffle, ShuffleDataIo};
use firesteel_core::{Job, Result};
use firesteel_loader::Registry;
use firesteel_trial::Trial;

use crate::artifacts::library;

/// `conf` is `KEY=VALUE` pairs between blanks.
pub fn job(app_id: &str, conf: &str) -> Job {
    let mut job = Job::default();
    job.app_id = app_id.to_owned();
    job.conf = conf
        .split_whitespace()
        .filter_map(|pair| pair.split_once('='))
        .collect();
    job
}

pub fn open(name: &str, job: &Job) -> Result<Box<dyn ShuffleDataIo>> {
    static REGISTRY: LazyLock<Registry> = LazyLock::new(|| {
        let directory = tempfile::tempdir().unwrap();
        for file in [
            "firesteel_local_disk",
            "firesteel_celeborn",
            "object_shuffle",
        ]
        .map(library)
        {
            std::os::unix::fs::symlink(&file, directory.path().join(file.file_name().unwrap()))
                .unwrap();
        }
        let registry = Registry::new(vec![directory.path().to_owned()], Vec::new());
        registry.entries().unwrap();
        registry
    });
    REGISTRY.open_store(name, job)
}

/// Registers a shuffle with retried attempts.
pub fn trial(driver: &dyn ShuffleDataIo, maps: u32, partitions: u32, batches: u32) -> Trial {
    let mut shuffle = Shuffle::new(5, maps, partitions);
    shuffle.ticket = driver.register(&shuffle).unwrap();
    Trial {
        shuffle,
        batches,
        has_retries: true,
        threads: 2,
    }
}

/// In order of their paths. What vanishes meanwhile is left out.
pub fn files_under(directory: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in std::fs::read_dir(directory).into_iter().flatten().flatten() {
        if entry.path().is_dir() {
            files.extend(files_under(&entry.path()));
        } else {
            files.push(entry.path());
        }
    }
    files.sort();
    files
}
