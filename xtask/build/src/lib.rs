//! Builds what firesteel ships, for `cargo xtask` and the tests. Everything here panics on failure.

pub mod artifacts;
pub mod dist;
pub mod jvm;
pub mod tools;
