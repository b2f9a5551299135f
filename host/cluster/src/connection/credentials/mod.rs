//! Gets credentials from their sources, at first and whenever they are refused.

mod oidc;
mod plugin;
pub mod renewal;
pub mod session;
mod token_file;
