//! Where plugins are looked for, and which one wins when two have the same name.

use std::collections::HashSet;
use std::env::consts::DLL_EXTENSION;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use firesteel_core::abi::Library;
use firesteel_core::{Error, Result};

use crate::{Entry, Source, library};

/// The variable that lists directories of plugin libraries.
pub const PLUGIN_PATH: &str = "FIRESTEEL_PLUGIN_PATH";

/// The directories in a value of [`PLUGIN_PATH`].
pub fn split_plugin_path(value: &OsStr) -> Vec<PathBuf> {
    // An empty entry would mean the working directory, where a job's own files are.
    std::env::split_paths(value)
        .filter(|directory| !directory.as_os_str().is_empty())
        .collect()
}

/// Loads three groups: the plugins in `directories`, those in `home`, and the bundled ones. A name
/// in an earlier group hides the same name in a later one. Within a group, it is an error.
pub(crate) fn load_all(
    directories: &[PathBuf],
    home: Option<&Path>,
    bundled: &[Library],
) -> Result<Vec<Entry>> {
    let mut chosen_files = Vec::new();
    for directory in directories {
        chosen_files.extend(libraries_in(directory, ""));
    }
    // The executable's directory is shared with other software, so only our prefix counts there.
    let installed_files = home.map_or_else(Vec::new, |home| libraries_in(home, "libfiresteel_"));

    let mut loaded_files = HashSet::new();
    let mut entries = load_files(&chosen_files, &mut loaded_files)?;
    let installed = load_files(&installed_files, &mut loaded_files)?;
    let mut linked_in = Vec::new();
    for library in bundled {
        add_plugins(*library, &Source::Bundled, &mut linked_in)?;
    }

    for fallback in installed.into_iter().chain(linked_in) {
        let hides_it = |entry: &Entry| entry.shared_name(&fallback).is_some();
        if !entries.iter().any(hides_it) {
            entries.push(fallback);
        }
    }
    Ok(entries)
}

/// The shared libraries whose names begin with `prefix`, in order, without hidden ones.
fn libraries_in(directory: &Path, prefix: &str) -> Vec<PathBuf> {
    let Ok(files) = std::fs::read_dir(directory) else {
        return Vec::new();
    };
    let is_wanted = |name: &str| name.starts_with(prefix) && !name.starts_with('.');
    let mut libraries = Vec::new();
    for file in files.flatten() {
        let path = file.path();
        let is_library = path.extension() == Some(DLL_EXTENSION.as_ref());
        if is_library && file.file_name().to_str().is_some_and(is_wanted) {
            libraries.push(path);
        }
    }
    libraries.sort();
    libraries
}

/// Skips a file that is in `loaded` already, under whatever path.
fn load_files(files: &[PathBuf], loaded: &mut HashSet<PathBuf>) -> Result<Vec<Entry>> {
    let mut group = Vec::new();
    for file in files {
        let canonical = file.canonicalize().unwrap_or_else(|_| file.clone());
        if loaded.insert(canonical) {
            for library in library::load(file)? {
                add_plugins(library, &Source::File(file.clone()), &mut group)?;
            }
        }
    }
    Ok(group)
}

fn add_plugins(library: Library, source: &Source, group: &mut Vec<Entry>) -> Result<()> {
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
        refuse_shared_name(&entry, group)?;
        group.push(entry);
    }
    Ok(())
}

fn refuse_shared_name(entry: &Entry, group: &[Entry]) -> Result<()> {
    for other in group {
        if let Some(name) = other.shared_name(entry) {
            let message = format!(
                "two plugins are named {name}: one in {}, one in {}",
                other.source, entry.source
            );
            let fix = "remove one of the libraries, or rename its plugin";
            return Err(Error::new(message).fix(fix));
        }
    }
    Ok(())
}
