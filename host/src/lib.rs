//! The engine behind the `firesteel` command. It knows no plugin by name.
//!
//! Data moves one way:
//!
//! 1. [`job`]: arguments, properties files and the environment become an [`job::Application`].
//! 2. [`plan`]: its files are read, feature steps are folded over its pods, and the result is checked.
//! 3. [`cluster`]: the planned objects are created, and the driver is followed to its end.
//!
//! [`allocation`] runs inside the application, and gives its driver executors.
//!
//! This crate's API serves the `firesteel` binary and changes with it. Plugins use `firesteel-core`.

pub mod allocation;
pub mod cluster;
pub mod formats;
pub mod handover;
mod interrupt;
pub mod job;
mod names;
mod objects;
pub mod plan;
pub mod plugins;
mod preflight;
mod problem;
pub mod serve;
mod steps;
pub mod storage;
pub mod trial;

pub use interrupt::Interrupt;
pub use problem::{Problem, Problems, Severity};
