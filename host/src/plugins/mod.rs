//! Finds plugins, loads them, and resolves the names in a job's conf.

mod loader;
mod registry;

pub use registry::{Entry, PLUGIN_PATH, Registry, Source, split_plugin_path};
