//! Finds plugins, loads them, and resolves the names in a job's conf.

mod loader;
mod registry;

pub use registry::{Entry, Registry, Source};
