//! memcached's listener syntax: `[notls:|btls:|mtls:][proto[NAME]:][tag[NAME]:]HOST[:PORT]`, in a list.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};

use super::{ClientCertificates, Listen, ListenTls, Protocol, value};

/// A listener as it was written. Its host is not resolved yet, and its port may come from `port`.
#[derive(Debug, PartialEq)]
pub(super) struct Endpoint {
    host: String,
    port: Option<u16>,
    protocol: Option<Protocol>,
    tls: Option<ListenTls>,
}

/// Parses listeners separated by commas or semicolons.
pub(super) fn parse_list(text: &str) -> Result<Vec<Endpoint>, String> {
    let entries = text.split([',', ';']).map(str::trim).filter(|entry| !entry.is_empty());
    let endpoints = entries.map(parse).collect::<Result<Vec<_>, _>>()?;
    if endpoints.is_empty() {
        return Err("there is no address; give one, like 127.0.0.1".into());
    }
    Ok(endpoints)
}

fn parse(entry: &str) -> Result<Endpoint, String> {
    let (tls, entry) = match entry.split_once(':') {
        Some(("notls", rest)) => (Some(ListenTls::Off), rest),
        Some(("btls", rest)) => (Some(ListenTls::On(ClientCertificates::None)), rest),
        Some(("mtls", rest)) => (Some(ListenTls::On(ClientCertificates::Required)), rest),
        _ => (None, entry),
    };
    let (protocol, rest) = match prefix(entry, "proto[", "]:") {
        Some((name, rest)) => (Some(value::protocol(name)?), rest),
        None => (None, entry),
    };
    // Only memcached's proxy reads a listener's tag.
    let tagged = prefix(rest, "tag[", "]:").or_else(|| prefix(rest, "tag_", "_:"));
    let (host, port) = host_and_port(tagged.map_or(rest, |(_, rest)| rest))?;
    Ok(Endpoint { host: host.to_owned(), port, protocol, tls })
}

/// Splits `text` into what lies between `open` and `close` at its start, and the rest.
fn prefix<'a>(text: &'a str, open: &str, close: &str) -> Option<(&'a str, &'a str)> {
    text.strip_prefix(open)?.split_once(close)
}

pub(super) fn host_and_port(text: &str) -> Result<(&str, Option<u16>), String> {
    let (host, port) = match (prefix(text, "[", "]"), text.split_once(':')) {
        (Some((host, "")), _) => (host, None),
        (Some((host, rest)), _) if rest.starts_with(':') => (host, Some(&rest[1..])),
        // With two colons or more it is a bare IPv6 address.
        (None, Some((host, port))) if !port.contains(':') => (host, Some(port)),
        _ => (text, None),
    };
    // The resolver would take a lone number, surely meant as a port, for an IPv4 address.
    let lone_number = host != "0" && host.bytes().all(|byte| byte.is_ascii_digit());
    if lone_number || host.contains(['[', ']', '/', ' ']) || text.contains('/') {
        let examples = "127.0.0.1:11211, [::1]:11211 or *:11211";
        return Err(format!("`{text}` is not an address; write it like {examples}"));
    }
    // memcached writes -1 for any free port.
    let number = |port| if port == "-1" { Ok(0) } else { value::port(port) };
    Ok((host, port.map(str::trim_start).map(number).transpose()?))
}

/// Resolves `endpoints` to listeners, in order and without repeats.
pub(super) fn resolve(endpoints: &[Endpoint], default_port: u16) -> Result<Vec<Listen>, String> {
    let mut listeners = Vec::new();
    for Endpoint { host, port, protocol, tls } in endpoints {
        for address in addresses(host, port.unwrap_or(default_port))? {
            let listener = Listen { address, protocol: *protocol, tls: *tls };
            if !listeners.contains(&listener) {
                listeners.push(listener);
            }
        }
    }
    Ok(listeners)
}

/// Resolves `HOST:PORT` to one address, IPv4 if the host has both kinds.
fn one_address(text: &str) -> Result<SocketAddr, String> {
    let (host, port) = host_and_port(text)?;
    let port = port.ok_or_else(|| format!("`{text}` has no port; write ADDR:PORT"))?;
    let first = addresses(host, port)?.into_iter().min_by_key(SocketAddr::is_ipv6);
    first.ok_or_else(|| format!("`{host}` has no address"))
}

pub(super) fn unless_empty(text: &str) -> Result<Option<SocketAddr>, String> {
    value::optional(text).map(one_address).transpose()
}

fn addresses(host: &str, port: u16) -> Result<Vec<SocketAddr>, String> {
    let mut found: Vec<SocketAddr> = match host {
        "*" => vec![(Ipv4Addr::UNSPECIFIED, port).into(), (Ipv6Addr::UNSPECIFIED, port).into()],
        _ => (host, port)
            .to_socket_addrs()
            .map_err(|error| format!("cannot resolve `{host}`: {error}"))?
            .collect(),
    };
    // `*` and `localhost` name an IPv6 address even where IPv6 is off, as in many containers.
    if found.iter().any(SocketAddr::is_ipv4) {
        found.retain(|address| address.is_ipv4() || UdpSocket::bind((address.ip(), 0)).is_ok());
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resolved(text: &str) -> Vec<String> {
        let listeners = resolve(&parse_list(text).unwrap(), 7).unwrap();
        listeners.iter().map(|listener| listener.address.to_string()).collect()
    }

    #[test]
    fn an_address_without_a_port_takes_the_default() {
        assert_eq!(
            resolved("127.0.0.1, 127.0.0.2:0;::1,[::1]:9,[::],"),
            ["127.0.0.1:7", "127.0.0.2:0", "[::1]:7", "[::1]:9", "[::]:7"]
        );
    }

    #[test]
    fn names_resolve_and_repeats_are_dropped() {
        assert_eq!(resolved("*:9")[0], "0.0.0.0:9");
        let local = resolved("127.0.0.1,localhost,127.0.0.1:7");
        assert_eq!(local.iter().filter(|address| *address == "127.0.0.1:7").count(), 1);
        assert_eq!(one_address("localhost:9").unwrap().to_string(), "127.0.0.1:9");
    }

    #[test]
    fn prefixes_set_the_protocol_and_drop_the_tag() {
        let endpoint = |host: &str, port, protocol| {
            Ok(Endpoint { host: host.into(), port, protocol, tls: None })
        };
        let binary = Some(Protocol::Binary);
        assert_eq!(parse("proto[binary]:tag[web]:[::1]:9"), endpoint("::1", Some(9), binary));
        assert_eq!(parse("proto[negotiating]:tag_a_:*"), endpoint("*", None, Some(Protocol::Auto)));
        assert_eq!(parse("tagger:9"), endpoint("tagger", Some(9), None));
    }

    #[test]
    fn mistakes_are_named() {
        for (text, problem) in [
            (",", "no address"),
            ("11211", "not an address"),
            (":11211", "not an address"),
            ("[::1", "not an address"),
            ("[::1]9", "not an address"),
            ("tcp://localhost:9", "not an address"),
            ("localhost:70000", "not a port"),
            ("proto[proxy]:localhost", "no protocol `proxy`"),
        ] {
            assert!(parse_list(text).unwrap_err().contains(problem), "{text}");
        }
        assert!(one_address("localhost").unwrap_err().contains("no port"));
    }
}
