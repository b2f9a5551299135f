//! One plugin, and where it came from.

use std::fmt;
use std::path::PathBuf;

use firesteel_core::abi::{Descriptor, Kind, Library};

/// Where a plugin's code is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    /// Linked into this executable.
    Bundled,
    /// In a shared library.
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

/// A plugin that is loaded.
#[derive(Clone)]
pub struct Entry {
    /// What the plugin says of itself.
    pub descriptor: Descriptor,
    /// The version of its crate.
    pub version: String,
    /// Where its code is.
    pub source: Source,
    /// The library to call it through.
    pub library: Library,
    /// Its place among that library's plugins.
    pub index: usize,
}

impl Entry {
    pub(crate) fn answers_to(&self, kind: Kind, name: &str) -> bool {
        self.descriptor.kind == kind && self.descriptor.names().any(|own| own == name)
    }

    /// A name that both plugins answer to.
    pub(crate) fn shared_name<'a>(&'a self, other: &Self) -> Option<&'a str> {
        let mut names = self.descriptor.names();
        names.find(|name| other.answers_to(self.descriptor.kind, name))
    }
}
