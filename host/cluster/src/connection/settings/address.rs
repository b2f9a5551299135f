//! The parts of a server's or a proxy's URL.

use std::fmt;
use std::net::IpAddr;

use percent_encoding::percent_decode_str;

use super::Login;

/// It is displayed without its login.
#[derive(Clone)]
pub struct Address {
    /// In lower case.
    pub scheme: String,
    /// In lower case, and without the brackets of an IPv6 address.
    pub host: String,
    pub port: u16,
    /// Empty, or a path that does not end with a slash.
    pub path: String,
    pub login: Option<Login>,
    /// The host and the port as they were written, which is what the `Host` header holds.
    pub authority: String,
}

impl Address {
    pub fn parse(url: &str) -> Option<Self> {
        let (scheme, rest) = url.trim().split_once("://")?;
        let scheme = scheme.to_lowercase();
        // A password often holds characters that a URL may not, so it is taken off first.
        let authority_end = rest.find('/').unwrap_or(rest.len());
        let (login, rest) = match rest[..authority_end].rfind('@') {
            Some(at) => (Some(login(&rest[..at])), &rest[at + 1..]),
            None => (None, rest),
        };
        let uri: http::Uri = format!("http://{rest}").parse().ok()?;
        let authority = uri.authority()?;
        let host = authority.host();
        let port = match authority.as_str()[host.len()..].strip_prefix(':') {
            None | Some("") => default_port(&scheme),
            Some(port) => port.parse().ok()?,
        };
        let address = Self {
            host: host.trim_matches(['[', ']']).to_lowercase(),
            port,
            path: uri.path().trim_end_matches('/').to_owned(),
            login,
            authority: authority.to_string(),
            scheme,
        };
        (!address.host.is_empty()).then_some(address)
    }

    pub fn uses_tls(&self) -> bool {
        self.scheme == "https"
    }

    pub fn ip(&self) -> Option<IpAddr> {
        self.host.parse().ok()
    }

    pub fn is_loopback(&self) -> bool {
        self.host == "localhost" || self.ip().is_some_and(|ip| ip.to_canonical().is_loopback())
    }

    pub fn host_and_port(&self) -> String {
        join(&self.host, self.port)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.scheme, self.host_and_port())
    }
}

pub fn join(host: &str, port: impl fmt::Display) -> String {
    if host.contains(':') {
        format!("[{host}]:{port}")
    } else {
        format!("{host}:{port}")
    }
}

fn default_port(scheme: &str) -> u16 {
    match scheme {
        "http" => 80,
        "https" => 443,
        _ => 1080,
    }
}

fn login(text: &str) -> Login {
    let decode = |part| percent_decode_str(part).decode_utf8_lossy().into_owned();
    let (name, password) = text.split_once(':').unwrap_or((text, ""));
    Login {
        name: decode(name),
        password: decode(password),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_falls_into_its_parts() {
        let address = Address::parse("HTTPS://me:p%40s@s#@[::1]/k8s/clusters/c-1/").unwrap();
        assert_eq!(address.to_string(), "https://[::1]:443");
        assert_eq!(address.path, "/k8s/clusters/c-1");
        assert_eq!(address.login.unwrap().password, "p@s@s#");
    }

    #[test]
    fn a_bad_port_is_not_taken_for_the_default() {
        for url in ["https://a:99999", "https://a:x", "https://:1", "https://"] {
            assert!(Address::parse(url).is_none(), "{url}");
        }
    }
}
