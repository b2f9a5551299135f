//! Carries requests to a server, directly or through a proxy.

pub mod fault;
mod no_proxy;
pub mod pool;
mod proxy;
pub mod route;
mod tcp;
mod tunnel;
