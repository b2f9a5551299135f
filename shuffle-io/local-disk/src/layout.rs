//! What Spark calls a map output's files, and where it puts them.

use std::path::{Path, PathBuf};

use crate::checksum::Algorithm;
use crate::output::Files;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Data,
    Index,
    Checksums(Algorithm),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Name {
    pub shuffle_id: u32,
    pub map_id: u64,
    pub part: Part,
}

impl Name {
    /// Spark's temporary files, which end in a UUID, have no such name.
    fn parse(text: &str) -> Option<Self> {
        let (ids, ending) = text.strip_prefix("shuffle_")?.split_once("_0.")?;
        let (shuffle_id, map_id) = ids.split_once('_')?;
        let part = match ending {
            "data" => Part::Data,
            "index" => Part::Index,
            other => Part::Checksums(Algorithm::named(other.strip_prefix("checksum.")?)?),
        };
        Some(Self {
            shuffle_id: shuffle_id.parse().ok()?,
            map_id: map_id.parse().ok()?,
            part,
        })
    }
}

/// The directories of one block manager.
pub struct Layout {
    pub directories: Vec<PathBuf>,
    pub sub_directories: u32,
}

impl Layout {
    pub fn files(&self, shuffle_id: u32, map_id: u64, algorithm: Option<Algorithm>) -> Files {
        let path = |ending: &str| self.path(&format!("shuffle_{shuffle_id}_{map_id}_0.{ending}"));
        let checksums =
            algorithm.map(|algorithm| (algorithm, path(&format!("checksum.{}", algorithm.name()))));
        Files {
            data: path("data"),
            index: path("index"),
            checksums,
        }
    }

    /// By Java's hash of the name.
    fn path(&self, name: &str) -> PathBuf {
        let hash = name.bytes().fold(0i32, |hash, byte| {
            hash.wrapping_mul(31).wrapping_add(byte.into())
        });
        let hash = hash.checked_abs().unwrap_or(0) as usize;
        let count = self.directories.len();
        let directory = &self.directories[hash % count];
        let sub_directory = hash / count % self.sub_directories as usize;
        directory.join(format!("{sub_directory:02x}")).join(name)
    }
}

/// The directories directly inside one. Links are not followed, and what cannot be read is skipped.
pub fn directories_in(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let entries = std::fs::read_dir(directory).into_iter().flatten().flatten();
    entries
        .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
        .map(|entry| entry.path())
}

/// The shuffle files of one of a block manager's directories.
pub fn shuffle_files(directory: &Path) -> impl Iterator<Item = (Name, PathBuf)> + use<> {
    let entries = directories_in(directory)
        .flat_map(|sub| std::fs::read_dir(sub).into_iter().flatten().flatten());
    let files = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_file()));
    files.filter_map(|entry| Some((Name::parse(entry.file_name().to_str()?)?, entry.path())))
}
