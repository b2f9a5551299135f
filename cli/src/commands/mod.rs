//! One module for each command. Each returns the process's exit code.

pub mod check;
pub mod list_plugins;
pub mod new_plugin;
pub mod render;
pub mod sandbox;
pub mod submit;
