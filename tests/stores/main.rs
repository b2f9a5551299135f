//! Shuffle stores, through the ABI of their built libraries. These need only Rust.

mod celeborn;
mod contract;
mod local_disk;
