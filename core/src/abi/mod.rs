//! The boundary between a host and a plugin library. Plugin authors use none of it directly.
//!
//! The binary interface is two functions and never changes. Everything else is a named operation
//! with a JSON request and reply, whose fields have defaults, so either side may be the older one.

mod guest;
mod host;
mod log;
mod panics;
mod protocol;
mod vtable;

pub use guest::{Exported, Exports};
pub use host::Library;
pub use protocol::{Descriptor, Kind, Manifest};
pub use vtable::{Header, SYMBOL_PREFIX, VERSION};
