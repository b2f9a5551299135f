//! Chooses the proxy for a server.

use std::fmt;

use firesteel_core::{Error, Result};
use firesteel_job::Environment;
use http::{HeaderMap, header};

use super::fault::Kind;
use super::no_proxy::NoProxy;
use crate::connection::settings::address::Address;
use crate::connection::settings::{Cluster, Login};
use crate::connection::tls::Tls;

const IN_KUBECONFIG: &str = "the kubeconfig's proxy-url";
const FOR_HTTPS: [&str; 2] = ["HTTPS_PROXY", "https_proxy"];
const FOR_HTTP: [&str; 2] = ["HTTP_PROXY", "http_proxy"];
/// `kubectl` does not read these.
const FOR_ALL: [&str; 2] = ["ALL_PROXY", "all_proxy"];

#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    Http,
    Socks4,
    Socks5,
}

pub struct Proxy {
    pub address: Address,
    pub protocol: Protocol,
    pub tls: Option<Tls>,
    /// Whether one of `kubectl` and Spark would connect directly, so that this is worth a try too.
    pub is_optional: bool,
    origin: &'static str,
}

impl Proxy {
    pub fn choose(
        server: &Address,
        cluster: &Cluster,
        environment: &Environment,
    ) -> Result<Option<Self>> {
        let exceptions = NoProxy::of(environment);
        let in_kubeconfig = cluster.proxy_url.as_deref().map(|url| (IN_KUBECONFIG, url));
        let in_variable =
            || named_by_variable(server, environment).filter(|_| !exceptions.covers(server));
        let Some((origin, url)) = in_kubeconfig.or_else(in_variable) else {
            return Ok(None);
        };
        let kubectl_goes_direct =
            FOR_ALL.contains(&origin) || (origin != IN_KUBECONFIG && server.is_loopback());
        let is_optional = kubectl_goes_direct || exceptions.covers_for_spark(server);

        let Some((mut address, protocol)) = parse(url) else {
            // The value is not shown, as it may hold a password.
            let complaint = "is not the URL of an http, https, socks4 or socks5 proxy";
            if is_optional {
                tracing::warn!("{origin} is not used: it {complaint}");
                return Ok(None);
            }
            return Err(Error::at(origin, complaint).fix(
                "write it as http://USER:PASSWORD@HOST:PORT, with any / in the password as %2F",
            ));
        };
        address.login = address.login.or_else(|| login_in_variables(environment));
        Ok(Some(Self {
            tls: Tls::for_proxy(&address, cluster, environment)?,
            address,
            protocol,
            is_optional,
            origin,
        }))
    }

    /// Whether it reads the requests for this server, rather than carry a stream.
    pub fn forwards_to(&self, server: &Address) -> bool {
        self.protocol == Protocol::Http && !server.uses_tls()
    }

    pub fn headers(&self) -> HeaderMap {
        let login = self.address.login.as_ref();
        let value = login.and_then(Login::basic);
        HeaderMap::from_iter(value.map(|value| (header::PROXY_AUTHORIZATION, value)))
    }

    pub fn fault_kind(&self) -> Kind {
        Kind::Proxy {
            origin: self.origin,
        }
    }
}

impl fmt::Display for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the proxy {} (from {})", self.address, self.origin)
    }
}

fn named_by_variable<'a>(
    server: &Address,
    environment: &'a Environment,
) -> Option<(&'static str, &'a str)> {
    let for_scheme = if server.uses_tls() {
        FOR_HTTPS
    } else {
        FOR_HTTP
    };
    let mut names = for_scheme.into_iter().chain(FOR_ALL);
    names.find_map(|name| {
        let url = environment.get(name)?.trim();
        (!url.is_empty()).then_some((name, url))
    })
}

fn parse(url: &str) -> Option<(Address, Protocol)> {
    let address = if url.contains("://") {
        Address::parse(url)?
    } else {
        Address::parse(&format!("http://{url}"))?
    };
    // A slash in a password makes the login look like the host, which would then be shown.
    if address.path.contains('@') {
        return None;
    }
    let protocol = match address.scheme.as_str() {
        "http" | "https" => Protocol::Http,
        "socks4" | "socks4a" => Protocol::Socks4,
        "socks5" | "socks5h" => Protocol::Socks5,
        _ => return None,
    };
    Some((address, protocol))
}

fn login_in_variables(environment: &Environment) -> Option<Login> {
    let name = environment.get("PROXY_USERNAME")?;
    let password = environment.get("PROXY_PASSWORD").unwrap_or_default();
    Some(Login {
        name: name.to_owned(),
        password: password.to_owned(),
    })
}
