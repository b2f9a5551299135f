//! The built binary against mocks and the sandbox. These need only Rust.

mod agent;
mod api_failures;
mod authors;
mod connection;
mod files;
mod follow;
mod gangs;
mod handover;
mod loader;
mod mock;
mod preflight;
mod shuffle_conf;
mod simulate;
mod submit;
