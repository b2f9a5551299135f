//! Readers and writers for the files that users hand over.

pub(crate) mod hadoop;
pub(crate) mod jar;
pub(crate) mod java;
pub(crate) mod properties;
pub(crate) mod schema;
pub(crate) mod text;
pub mod yaml;
