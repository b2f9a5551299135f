//! From a `spark-submit` command line to the application that it describes.

mod application;
mod arguments;
mod environment;
mod key_table;
pub(crate) mod keys;
mod late_changes;
mod location;
mod manifest;
mod reference;
mod running;
mod secrets;
mod settings;
mod version;

pub use application::{Application, Language};
pub(crate) use application::{NO_RESOURCE, has_executors};
pub use arguments::{Action, Arguments, FLAGS, Flag};
pub use environment::Environment;
pub use location::Location;
pub use manifest::Manifest;
pub use reference::reference;
pub(crate) use running::{ProfileRequests, RunningDriver, conf_of_profile};
pub(crate) use secrets::HIDDEN;
pub use secrets::Secrets;
pub use settings::{Destination, Settings};
pub(crate) use version::Since;
pub use version::SparkVersion;
