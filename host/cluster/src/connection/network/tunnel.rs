//! Asks an HTTP or SOCKS proxy for a stream to a server.

use std::error::Error;

use bytes::Bytes;
use firesteel_job::problem::with_causes;
use http::{Request, header};
use http_body_util::Empty;
use hyper::client::conn::http1;
use hyper_util::client::legacy::connect::proxy::{SocksV4, SocksV5};
use hyper_util::rt::TokioIo;
use tower_service::Service;

use super::fault::tls_cause;
use super::proxy::{Protocol, Proxy};
use super::tcp::{self, Stream};
use crate::connection::settings::address::Address;

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

/// For a proxy that forwards the server's requests, the stream ends at the proxy.
pub async fn open(proxy: &Proxy, server: &Address) -> std::result::Result<Stream, String> {
    let stream = match proxy.protocol {
        Protocol::Http if proxy.forwards_to(server) => reach(proxy, server).await,
        Protocol::Http => through_http(proxy, server).await,
        Protocol::Socks4 => through_socks4(proxy, server).await,
        Protocol::Socks5 => through_socks5(proxy, server).await,
    };
    stream.map_err(|error| with_causes(&*error))
}

async fn reach(proxy: &Proxy, server: &Address) -> Result<Stream> {
    let stream = tcp::connect(&proxy.address).await?;
    let Some(tls) = &proxy.tls else {
        return Ok(stream);
    };
    let error = match tls.connect(stream).await {
        Ok(stream) => return Ok(Box::new(stream)),
        Err(error) => error,
    };
    if !matches!(
        tls_cause(&error),
        None | Some(rustls::Error::InvalidMessage(_))
    ) {
        return Err(error.into());
    }
    // Spark speaks plain HTTP to a proxy whatever its URL says, so such URLs are in use.
    let exposes_nothing = proxy.address.login.is_none() && server.uses_tls();
    if !exposes_nothing {
        return Err("it does not speak TLS, so its URL should begin with http://".into());
    }
    Ok(tcp::connect(&proxy.address).await?)
}

async fn through_http(proxy: &Proxy, server: &Address) -> Result<Stream> {
    let stream = reach(proxy, server).await?;
    let (mut sender, traffic) = http1::Builder::new()
        .title_case_headers(true)
        .handshake(TokioIo::new(stream))
        .await?;
    tokio::spawn(traffic.with_upgrades());
    let mut request = Request::connect(server.host_and_port())
        .header(header::HOST, server.host_and_port())
        .body(Empty::<Bytes>::new())?;
    request.headers_mut().extend(proxy.headers());
    let response = sender.send_request(request).await?;
    if !response.status().is_success() {
        return Err(format!("it answers {}", response.status()).into());
    }
    Ok(Box::new(TokioIo::new(hyper::upgrade::on(response).await?)))
}

async fn through_socks4(proxy: &Proxy, server: &Address) -> Result<Stream> {
    let mut socks = SocksV4::new(tcp::target(&proxy.address)?, tcp::connector());
    let stream = socks.call(tcp::target(server)?).await?;
    Ok(Box::new(stream.into_inner()))
}

/// The proxy resolves the server's name.
async fn through_socks5(proxy: &Proxy, server: &Address) -> Result<Stream> {
    let mut socks = SocksV5::new(tcp::target(&proxy.address)?, tcp::connector());
    if let Some(login) = proxy.address.login.clone() {
        socks = socks.with_auth(login.name, login.password);
    }
    let stream = socks.call(tcp::target(server)?).await?;
    Ok(Box::new(stream.into_inner()))
}
