//! Opens one plugin library.

#![allow(unsafe_code)]

use std::fs::File;
use std::path::Path;
use std::ptr::NonNull;

use firesteel_core::abi::{Header, Library, SYMBOL_PREFIX, VERSION};
use firesteel_core::{Error, Result};
use libloading::os::unix::{self, RTLD_LOCAL, RTLD_NOW};
use object::{Object, ObjectSegment};

const REBUILD: &str = "rebuild it against this firesteel's firesteel-core";

/// One library for each plugin crate that was linked into the file.
pub(crate) fn load(path: &Path) -> Result<Vec<Library>> {
    let refuse = |why: String, fix: &str| {
        Error::new(format!("cannot load {}: {why}", path.display())).fix(fix)
    };
    let symbols = plugin_symbols(path).map_err(|why| {
        let fix = "move it out of the plugin directory, or install it again";
        refuse(format!("it is not a firesteel plugin: {why}"), fix)
    })?;
    if let Some(theirs) = other_abi(&symbols) {
        let why = format!("it was built for ABI {theirs}, and this firesteel has ABI {VERSION}");
        return Err(refuse(why, REBUILD));
    }
    // Binding now makes a missing function an error here, and not a crash at its first call.
    // SAFETY: this runs the library's initialisers. It says that it is a plugin, and whoever
    // controls the plugin directories is trusted as much as whoever controls this executable.
    let opened = unsafe { unix::Library::open(Some(path), RTLD_NOW | RTLD_LOCAL) };
    let opened = opened.map_err(|error| {
        let fix = "build it for this machine's processor and libc";
        refuse(describe(&error), fix)
    })?;
    // Never unloaded: its functions, thread-locals and panic hook stay reachable.
    let opened = Box::leak(Box::new(opened));
    let connect = |symbol: &str| {
        // SAFETY: only the symbol's address is taken.
        let address = unsafe { opened.get::<*mut Header>(symbol) };
        let address = address.map_err(|error| Error::new(describe(&error)))?;
        let header = NonNull::new(*address).ok_or_else(|| Error::new("its header is missing"))?;
        // SAFETY: the symbol's name declares ABI 1, and the library was leaked above.
        unsafe { Library::loaded(header) }
    };
    symbols
        .iter()
        .map(|symbol| connect(symbol).map_err(|error| refuse(error.message, REBUILD)))
        .collect()
}

/// The ABI version in the first symbol that declares another than this firesteel's.
fn other_abi(symbols: &[String]) -> Option<&str> {
    let ours = format!("{SYMBOL_PREFIX}{VERSION}_");
    let other = symbols.iter().find(|symbol| !symbol.starts_with(&ours))?;
    other[SYMBOL_PREFIX.len()..].split('_').next()
}

/// The dynamic linker's own words are in the error's source.
fn describe(error: &libloading::Error) -> String {
    match std::error::Error::source(error) {
        Some(cause) => format!("{error}: {cause}"),
        None => error.to_string(),
    }
}

/// Reads the export table without running anything, so that a stray or cut-off file does no harm.
fn plugin_symbols(path: &Path) -> Result<Vec<String>, String> {
    let file = File::open(path).map_err(|error| error.to_string())?;
    let length = file.metadata().map_err(|error| error.to_string())?.len();
    let cache = object::ReadCache::new(file);
    let damaged = || "it is not a whole shared library".to_owned();
    let library = object::File::parse(&cache).map_err(|_| damaged())?;
    for segment in library.segments() {
        let (start, size) = segment.file_range();
        if start.saturating_add(size) > length {
            return Err(damaged());
        }
    }
    let mut symbols = Vec::new();
    for export in library.exports().map_err(|_| damaged())? {
        let name = String::from_utf8_lossy(export.name());
        // Mach-O puts an underscore before every name.
        let name = name.trim_start_matches('_');
        if name.starts_with(SYMBOL_PREFIX) {
            symbols.push(name.to_owned());
        }
    }
    if symbols.is_empty() {
        return Err("it does not call export_plugins!".to_owned());
    }
    Ok(symbols)
}
