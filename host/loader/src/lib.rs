//! Finds plugins, loads them, and resolves the names in a job's conf.

mod entry;
mod library;
mod registry;
mod search;

pub use self::entry::{Entry, Source};
pub use self::registry::Registry;
pub use self::search::{PLUGIN_PATH, split_plugin_path};
