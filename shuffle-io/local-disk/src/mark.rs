//! Whose a block manager's directory is.
//!
//! File names say nothing of that, and a volume may be shared. So each executor marks its
//! directories with its application's id, and holds a lock on the mark for as long as it lives.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::path::Path;

use firesteel_core::{Error, Result};

const APPLICATION_MARK: &str = "firesteel-application";
const CONTEXT_MARK: &str = "firesteel-context";
const MOST_MARK_BYTES: u64 = 1024;

/// Each id is empty if it is not known.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Owner {
    pub app_id: String,
    /// One `SparkContext`. The next may have the same application id, and counts its shuffles and
    /// tasks from 0 again, so its files have the same names.
    pub context_id: String,
}

impl Owner {
    pub fn of(directory: &Path) -> Self {
        Self {
            app_id: read(&directory.join(APPLICATION_MARK)),
            context_id: read(&directory.join(CONTEXT_MARK)),
        }
    }

    /// Marks a directory. It counts as in use until the file that this returns is closed.
    pub fn claim(&self, directory: &Path) -> Result<File> {
        self.write_marks(directory).map_err(|error| {
            Error::new(format!("cannot write to {}: {error}", directory.display()))
        })
    }

    fn write_marks(&self, directory: &Path) -> io::Result<File> {
        if !self.context_id.is_empty() {
            fs::write(directory.join(CONTEXT_MARK), &self.context_id)?;
        }
        let mut mark = File::create(directory.join(APPLICATION_MARK))?;
        // Some network file systems have no locks, and then only the mark is kept.
        let _ = mark.lock();
        mark.write_all(self.app_id.as_bytes())?;
        Ok(mark)
    }
}

/// Whether the executor that marked a directory still lives.
pub fn is_in_use(directory: &Path) -> bool {
    let mark = File::open(directory.join(APPLICATION_MARK));
    mark.is_ok_and(|mark| matches!(mark.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

fn read(mark: &Path) -> String {
    let mut id = String::new();
    if let Ok(file) = File::open(mark) {
        let _ = file.take(MOST_MARK_BYTES).read_to_string(&mut id);
    }
    id
}
