//! The servers that `NO_PROXY` keeps from the proxy.

use std::net::IpAddr;

use firesteel_job::Environment;
use ipnet::IpNet;

use crate::connection::settings::address::Address;

pub struct NoProxy<'a> {
    upper_case: &'a str,
    lower_case: &'a str,
}

impl<'a> NoProxy<'a> {
    pub fn of(environment: &'a Environment) -> Self {
        Self {
            upper_case: environment.get("NO_PROXY").unwrap_or_default(),
            lower_case: environment.get("no_proxy").unwrap_or_default(),
        }
    }

    pub fn covers(&self, server: &Address) -> bool {
        let both = format!("{},{}", self.upper_case, self.lower_case).to_lowercase();
        let mut entries = both.split(|c: char| c == ',' || c.is_whitespace());
        entries.any(|entry| names(entry, server))
    }

    /// Spark takes any ending of the host for a match, even an empty one or half a label.
    pub fn covers_for_spark(&self, server: &Address) -> bool {
        let list = self.upper_case.trim_end_matches(',');
        let is_ending = |entry: &str| server.host.ends_with(entry);
        self.covers(server) || (!list.is_empty() && list.split(',').any(is_ending))
    }
}

fn names(entry: &str, server: &Address) -> bool {
    let entry = entry.split_once("://").map_or(entry, |(_, rest)| rest);
    if entry == "*" {
        return true;
    }
    let server_ip = server.ip().map(|ip| ip.to_canonical());
    if let Ok(network) = entry.parse::<IpNet>() {
        return server_ip.is_some_and(|ip| network.contains(&ip));
    }
    let (host, port) = split_port(entry.trim_end_matches('/'));
    if port.is_some_and(|port| port.parse() != Ok(server.port)) {
        return false;
    }
    match server_ip {
        Some(ip) => host
            .parse()
            .is_ok_and(|named: IpAddr| named.to_canonical() == ip),
        None => is_in_domain(&server.host, host),
    }
}

fn split_port(entry: &str) -> (&str, Option<&str>) {
    let is_bare_ip = entry.parse::<IpAddr>().is_ok() || entry.ends_with(']');
    let (host, port) = match entry.rsplit_once(':') {
        Some((host, port)) if !is_bare_ip => (host, Some(port)),
        _ => (entry, None),
    };
    (host.trim_matches(['[', ']']), port)
}

/// A domain that begins with `.` or `*.` stands for its subdomains alone.
fn is_in_domain(host: &str, domain: &str) -> bool {
    let host = host.trim_end_matches('.');
    let domain = domain.trim_end_matches('.');
    match domain.strip_prefix("*.").or(domain.strip_prefix('.')) {
        Some(parent) => host.ends_with(&format!(".{parent}")),
        None => host == domain || host.ends_with(&format!(".{domain}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn list(upper_case: &str) -> NoProxy<'_> {
        NoProxy {
            upper_case,
            lower_case: "",
        }
    }

    fn server(authority: &str) -> Address {
        Address::parse(&format!("https://{authority}")).unwrap()
    }

    #[test]
    fn entries_that_cover_a_server() {
        for (entries, authority) in [
            (",127.0.0.1,", "127.0.0.1:6443"),
            ("svc", "kubernetes.default.svc"),
            (".svc", "kubernetes.default.svc"),
            ("*.SVC", "Kubernetes.default.svc."),
            ("a, example.com\tb", "example.com"),
            ("example.com:443", "api.example.com"),
            ("a,*", "10.0.0.1"),
            ("10.96.0.0/12", "10.100.0.1"),
            ("10.96.0.1/12", "10.100.0.1"),
            ("10.0.0.1:6443", "10.0.0.1:6443"),
            ("https://10.0.0.1", "10.0.0.1"),
            ("fd00::/8", "[fd00::1]"),
            ("fd00:0::1", "[fd00::1]:6443"),
            ("[fd00::1]", "[fd00::1]"),
            ("[fd00::1]:6443", "[fd00::1]:6443"),
            ("<local>,10.0.0.0/99,é,:,[,a_b", "a_b"),
        ] {
            assert!(list(entries).covers(&server(authority)), "{entries}");
        }
    }

    #[test]
    fn entries_that_do_not() {
        for (entries, authority) in [
            ("", "example.com"),
            (", ,.", "example.com."),
            (".example.com", "example.com"),
            ("ample.com", "example.com"),
            ("example.com:80", "example.com"),
            ("10.96.0.0/12", "10.112.0.1"),
            ("10.0.0.1:443", "10.0.0.1:6443"),
            ("0.1", "10.0.0.1"),
            ("[fd00::1]:443", "[fd00::1]:6443"),
        ] {
            assert!(!list(entries).covers(&server(authority)), "{entries}");
        }
    }

    #[test]
    fn spark_takes_any_ending() {
        let server = server("example.com");
        assert!(list("ample.com").covers_for_spark(&server));
        assert!(list(",other").covers_for_spark(&server));
        assert!(!list("other,").covers_for_spark(&server));
        assert!(!list("").covers_for_spark(&server));
    }
}
