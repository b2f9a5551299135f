//! Finds the outputs of dead executors, and verifies them side by side.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, mpsc};

use firesteel_core::shuffle::Found;
use firesteel_core::{Error, Result};

use crate::layout::{self, Name, Part};
use crate::mark::{self, Owner};
use crate::output::{self, Files, Reader};

/// How far below a local directory a block manager's may be.
const MOST_DEPTH: u32 = 4;
/// It stays in the processor's cache between the read and the checksum.
const BUFFER_BYTES: usize = 256 << 10;
const MOST_THREADS: usize = 16;

fn block_managers(directory: &Path, depth: u32) -> Vec<PathBuf> {
    match directory.file_name() {
        Some(name) if name.to_string_lossy().starts_with("blockmgr-") => vec![directory.to_owned()],
        _ if depth == MOST_DEPTH => Vec::new(),
        _ => layout::directories_in(directory)
            .flat_map(|inner| block_managers(&inner, depth + 1))
            .collect(),
    }
}

/// The files of one map output.
type Parts = Vec<(Name, PathBuf)>;

/// Lists the outputs to recover, in order of owner, shuffle and map.
fn find_outputs(
    local_dirs: &[PathBuf],
    own: &[PathBuf],
    wanted: &Owner,
) -> Result<impl ExactSizeIterator<Item = Parts> + use<>> {
    let mut outputs: BTreeMap<_, Parts> = BTreeMap::new();
    for local_dir in local_dirs {
        std::fs::read_dir(local_dir)
            .map_err(|error| Error::new(format!("cannot read {}: {error}", local_dir.display())))?;
        for directory in block_managers(local_dir, 0)
            .iter()
            .filter(|directory| !own.contains(directory))
        {
            let owner = Owner::of(directory);
            if wanted.app_id.is_empty() || (owner == *wanted && !mark::is_in_use(directory)) {
                for (name, path) in layout::shuffle_files(directory) {
                    outputs
                        .entry((owner.clone(), name.shuffle_id, name.map_id))
                        .or_default()
                        .push((name, path));
                }
            }
        }
    }
    Ok(outputs.into_values())
}

/// An owner without an application id stands for every application, marked or not.
pub fn run(
    local_dirs: &[PathBuf],
    own: &[PathBuf],
    wanted: &Owner,
    needs_checksums: bool,
) -> Result<impl Iterator<Item = Found> + use<>> {
    let outputs = find_outputs(local_dirs, own, wanted)?;
    let total = outputs.len();
    let (sender, results) = mpsc::sync_channel(MOST_THREADS);
    let queue = Arc::new(Mutex::new(outputs));
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    for _ in 0..cores.clamp(2, MOST_THREADS) {
        let queue = queue.clone();
        let sender = sender.clone();
        std::thread::spawn(move || {
            let mut buffer = vec![0; BUFFER_BYTES];
            let queued = std::iter::from_fn(|| queue.lock().ok()?.next());
            for parts in queued {
                let found = examine(parts, needs_checksums, &mut buffer);
                if sender.send(found).is_err() {
                    break;
                }
            }
        });
    }
    let counted_down = results.into_iter().zip((0..total).rev());
    Ok(counted_down.map(|(mut found, remaining): (Found, _)| {
        found.remaining = remaining;
        found
    }))
}

fn examine(mut parts: Vec<(Name, PathBuf)>, needs_checksums: bool, buffer: &mut [u8]) -> Found {
    // The index goes last, because it is what announces an output.
    parts.sort_by_key(|(name, _)| (name.part == Part::Index, name.part != Part::Data));
    let mut found = Found::default();
    found.shuffle_id = parts[0].0.shuffle_id;
    found.map_id = parts[0].0.map_id;
    match verify(&parts, needs_checksums, buffer) {
        Ok(bytes) => found.bytes = bytes,
        Err(fault) => found.fault = Some(fault.to_string()),
    }
    found.files = parts.into_iter().map(|(_, path)| path).collect();
    found
}

fn verify(parts: &[(Name, PathBuf)], needs_checksums: bool, buffer: &mut [u8]) -> io::Result<u64> {
    let fault = |what: &str| io::Error::other(format!("{}: {what}", parts[0].1.display()));
    let only = |part: Part, what: &str| {
        let matching: Vec<_> = parts.iter().filter(|(name, _)| name.part == part).collect();
        match matching[..] {
            [(_, path)] => Ok(path.clone()),
            [] => Err(fault(&format!("its {what} file is missing"))),
            _ => Err(fault(&format!(
                "there are several {what} files of this name"
            ))),
        }
    };
    if let [(name, index)] = parts
        && name.part == Part::Index
        && output::is_empty(index)
    {
        return Ok(0);
    }
    let checksums = parts.iter().find_map(|(name, path)| match name.part {
        Part::Checksums(algorithm) => Some((algorithm, path.clone())),
        _ => None,
    });
    let files = Files {
        data: only(Part::Data, "data")?,
        index: only(Part::Index, "index")?,
        checksums,
    };
    let mut reader = Reader::open(&files, None)?;
    match files.checksums {
        None if needs_checksums && reader.length() > 0 => {
            return Err(fault("its checksum file is missing"));
        }
        None => {}
        Some(_) => while reader.read(buffer)? > 0 {},
    }
    Ok(reader.length())
}
