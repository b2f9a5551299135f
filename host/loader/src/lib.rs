//! Finds plugins, loads them, and resolves the names in a job's conf.

mod library;
mod registry;

pub use self::registry::{Entry, PLUGIN_PATH, Registry, Source, split_plugin_path};
