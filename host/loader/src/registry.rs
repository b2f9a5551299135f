//! Every plugin that this process can use, by name.

use std::collections::HashSet;
use std::env::consts::DLL_EXTENSION;
use std::ffi::{OsStr, OsString};
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use firesteel_core::abi::{Descriptor, Kind, Library};
use firesteel_core::allocator::PodAllocator;
use firesteel_core::shuffle::ShuffleDataIo;
use firesteel_core::{Error, Job, Result};

use crate::library;

/// The variable that lists directories of plugin libraries.
pub const PLUGIN_PATH: &str = "FIRESTEEL_PLUGIN_PATH";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    Bundled,
    File(PathBuf),
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bundled => f.write_str("bundled"),
            Self::File(path) => path.display().fmt(f),
        }
    }
}

#[derive(Clone)]
pub struct Entry {
    pub descriptor: Descriptor,
    pub version: String,
    pub source: Source,
    pub library: Library,
    pub index: usize,
}

impl Entry {
    fn answers_to(&self, kind: Kind, name: &str) -> bool {
        self.descriptor.kind == kind && self.descriptor.names().any(|own| own == name)
    }

    fn shared_name<'a>(&'a self, other: &Self) -> Option<&'a str> {
        self.descriptor
            .names()
            .find(|name| other.answers_to(self.descriptor.kind, name))
    }
}

/// Libraries are opened when a name is first looked up, so a job without plugins pays nothing.
pub struct Registry {
    directories: Vec<PathBuf>,
    /// Where firesteel is installed.
    home: Option<PathBuf>,
    bundled: Vec<Library>,
    entries: OnceLock<Result<Vec<Entry>>>,
}

impl Registry {
    /// `directories` are searched first, in order, and then the one that holds this executable.
    pub fn new(directories: Vec<PathBuf>, bundled: Vec<Library>) -> Self {
        let executable = std::env::current_exe().ok();
        Self {
            directories,
            home: executable.and_then(|path| Some(path.parent()?.to_owned())),
            bundled,
            entries: OnceLock::new(),
        }
    }

    /// For a process whose executable is not firesteel's.
    pub fn installed_in(self, home: PathBuf) -> Self {
        Self {
            home: Some(home),
            ..self
        }
    }

    /// Opens the shuffle store that answers to `name`.
    pub fn open_store(&self, name: &str, job: &Job) -> Result<Box<dyn ShuffleDataIo>> {
        let unknown = || self.unknown(Kind::Shuffle, firesteel_core::keys::SHUFFLE_IO, name, &[]);
        let store = self.find(Kind::Shuffle, name)?.ok_or_else(unknown)?;
        store.library.shuffle(store.index, job)
    }

    pub fn open_allocator(&self, name: &str, job: &Job) -> Result<Box<dyn PodAllocator>> {
        let unknown = || self.unknown(Kind::Allocator, firesteel_core::keys::ALLOCATOR, name, &[]);
        let allocator = self.find(Kind::Allocator, name)?.ok_or_else(unknown)?;
        allocator.library.allocator(allocator.index, job)
    }

    /// The chosen directories, as a value for [`PLUGIN_PATH`].
    pub fn path(&self) -> OsString {
        std::env::join_paths(&self.directories).unwrap_or_default()
    }

    pub fn entries(&self) -> Result<&[Entry]> {
        self.entries
            .get_or_init(|| self.load())
            .as_deref()
            .map_err(Error::clone)
    }

    pub fn find(&self, kind: Kind, name: &str) -> Result<Option<&Entry>> {
        Ok(self
            .entries()?
            .iter()
            .find(|entry| entry.answers_to(kind, name)))
    }

    /// The error for a name that nothing answers to. `also_known` are names that Spark itself has.
    pub fn unknown(&self, kind: Kind, key: &str, name: &str, also_known: &[&str]) -> Error {
        let entries = self
            .entries()
            .unwrap_or_default()
            .iter()
            .filter(|entry| entry.descriptor.kind == kind);
        let mut known: Vec<&str> = entries
            .flat_map(|entry| entry.descriptor.names())
            .chain(also_known.iter().copied())
            .collect();
        known.sort_by_key(|name| (name.contains('.'), *name));
        known.dedup();
        let listed = if known.is_empty() {
            "none".to_owned()
        } else {
            known.join(", ")
        };
        let suggestion = nearest(name, &known)
            .map(|close| format!("the nearest is {close}; otherwise "))
            .unwrap_or_default();
        let advice = if name.contains('/') {
            "conf names a plugin and never a path, so pass the library's directory as --plugin-dir"
        } else if name.contains('.') {
            "a JVM class cannot run here, so port it with `firesteel plugins new`, or submit with Spark's own spark-submit"
        } else {
            "put its library in --plugin-dir or FIRESTEEL_PLUGIN_PATH"
        };
        Error::at(key, format!("no {kind} is named {name}; known: {listed}"))
            .fix(format!("{suggestion}{advice}"))
    }

    fn load(&self) -> Result<Vec<Entry>> {
        let mut seen = HashSet::new();
        let mut load_files = |files: Vec<PathBuf>| {
            let mut entries = Vec::new();
            for file in files
                .into_iter()
                .filter(|file| seen.insert(file.canonicalize().unwrap_or_else(|_| file.clone())))
            {
                for library in library::load(&file)? {
                    describe(library, &Source::File(file.clone()), &mut entries)?;
                }
            }
            Ok::<_, Error>(entries)
        };
        let chosen = load_files(
            self.directories
                .iter()
                .flat_map(|dir| libraries_in(dir, ""))
                .collect(),
        )?;
        // The executable's directory is shared with other software, so only our prefix counts there.
        let beside = load_files(
            self.home
                .iter()
                .flat_map(|home| libraries_in(home, "libfiresteel_"))
                .collect(),
        )?;
        let mut bundled = Vec::new();
        self.bundled
            .iter()
            .try_for_each(|library| describe(*library, &Source::Bundled, &mut bundled))?;

        let mut entries = chosen;
        for fallback in beside.into_iter().chain(bundled) {
            if entries
                .iter()
                .all(|entry| entry.shared_name(&fallback).is_none())
            {
                entries.push(fallback);
            }
        }
        Ok(entries)
    }
}

/// The directories in a value of [`PLUGIN_PATH`].
pub fn split_plugin_path(value: &OsStr) -> Vec<PathBuf> {
    // An empty entry would mean the working directory, where a job's own files are.
    std::env::split_paths(value)
        .filter(|directory| !directory.as_os_str().is_empty())
        .collect()
}

/// The known name that `given` is most likely a misspelling of.
fn nearest<'a>(given: &str, known: &[&'a str]) -> Option<&'a str> {
    if given.len() > 256 {
        return None;
    }
    let given = given.to_lowercase();
    let distance = |name: &&str| strsim::damerau_levenshtein(&given, &name.to_lowercase());
    known.iter().copied().min_by_key(distance)
}

fn libraries_in(directory: &Path, prefix: &str) -> Vec<PathBuf> {
    let files = std::fs::read_dir(directory).into_iter().flatten().flatten();
    let named = files.filter(|file| {
        file.file_name()
            .to_str()
            .is_some_and(|name| name.starts_with(prefix) && !name.starts_with('.'))
    });
    let mut libraries: Vec<PathBuf> = named
        .map(|file| file.path())
        .filter(|path| path.extension().is_some_and(|end| end == DLL_EXTENSION))
        .collect();
    libraries.sort();
    libraries
}

fn describe(library: Library, source: &Source, entries: &mut Vec<Entry>) -> Result<()> {
    let manifest = library
        .manifest()
        .map_err(|error| Error::new(format!("cannot load {source}: {error}")))?;
    for (index, descriptor) in manifest.plugins.into_iter().enumerate() {
        let entry = Entry {
            descriptor,
            version: manifest.version.clone(),
            source: source.clone(),
            library,
            index,
        };
        if let Some((other, name)) = entries
            .iter()
            .find_map(|other| Some((other, other.shared_name(&entry)?)))
        {
            let clash = format!(
                "two plugins are named {name}: one in {}, one in {source}",
                other.source
            );
            return Err(Error::new(clash).fix("remove one of the libraries, or rename its plugin"));
        }
        entries.push(entry);
    }
    Ok(())
}
