//! Everything that talks to the API server.

mod api;
mod connection;
mod create;
mod driver_state;
mod follow;
mod manage;
mod marker;
mod server_check;
mod sweep;

pub use api::Api;
pub(crate) use api::{Collection, Failure, escape};
pub use connection::{Client, default_url};
pub use create::{Rejection, Submitted, submit};
pub use follow::follow;
pub use manage::{kill, status};
pub use server_check::check_on_server;
pub use sweep::sweep;
