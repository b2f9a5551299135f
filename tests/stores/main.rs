//! Shuffle stores, through the ABI of their built libraries. These need only Rust.

mod bad;
mod celeborn;
mod contract;
mod local_disk;
