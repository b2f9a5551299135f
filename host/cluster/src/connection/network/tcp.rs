//! TCP connections that notice a dead peer.

use std::io;
use std::time::Duration;

use http::Uri;
use hyper_util::client::legacy::connect::HttpConnector;
use tokio::io::{AsyncRead, AsyncWrite};
use tower_service::Service;

use crate::connection::settings::address::Address;

/// A quiet watch sends nothing, so only probes can show that its peer is gone.
const QUIET_BEFORE_PROBES: Duration = Duration::from_secs(15);
const BETWEEN_PROBES: Duration = Duration::from_secs(5);
const PROBES: u32 = 3;

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

pub type Stream = Box<dyn Duplex>;

pub fn connector() -> HttpConnector {
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    connector.set_keepalive(Some(QUIET_BEFORE_PROBES));
    connector.set_keepalive_interval(Some(BETWEEN_PROBES));
    connector.set_keepalive_retries(Some(PROBES));
    // No probe is sent while data waits to be acknowledged.
    #[cfg(target_os = "linux")]
    connector.set_tcp_user_timeout(Some(QUIET_BEFORE_PROBES + BETWEEN_PROBES * PROBES));
    connector
}

/// An address as connectors take it.
pub fn target(address: &Address) -> io::Result<Uri> {
    let url = format!("http://{}", address.host_and_port());
    url.parse().map_err(io::Error::other)
}

pub async fn connect(address: &Address) -> io::Result<Stream> {
    let stream = connector().call(target(address)?).await;
    Ok(Box::new(stream.map_err(io::Error::other)?.into_inner()))
}
