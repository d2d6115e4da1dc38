//! The listeners for clients and for HTTP.

use std::net::SocketAddr;

use super::settings::{Form, Setting, row, set};
use super::validate::refuse;
use super::value::{self, unless_empty};
use super::{Config, ConfigError, ListenTls, address};

/// One TCP listener.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Listen {
    /// The address to bind.
    pub address: SocketAddr,
    /// Overrides [`Config::protocol`] for this listener.
    pub protocol: Option<Protocol>,
    /// Overrides what [`Config::tls`] says of clients, for this listener.
    pub tls: Option<ListenTls>,
}

impl From<SocketAddr> for Listen {
    fn from(address: SocketAddr) -> Self {
        Self { address, protocol: None, tls: None }
    }
}

/// Which protocols a listener speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    /// Decided by each connection's first byte.
    Auto,
    /// Text and meta.
    Ascii,
    /// Binary.
    Binary,
}

/// The `port` setting.
#[derive(Clone, Copy)]
pub(super) enum Port {
    Off,
    /// Zero is any free port.
    Number(u16),
}

impl Port {
    /// memcached writes 0 for no TCP at all, and -1 for any free port.
    pub fn parse(text: &str) -> Result<Self, String> {
        if text == "-1" {
            return Ok(Self::Number(0));
        }
        value::port(text).map(|port| if port == 0 { Self::Off } else { Self::Number(port) })
    }
}

pub(super) static ROWS: &[Setting] = &[
    row("listen", Some('l'), Form::List("ADDR"))
        .help("Addresses to listen on: HOST, HOST:PORT, [IPV6]:PORT or * (default: 127.0.0.1)")
        .apply(|d, text| set(&mut d.endpoints, Some(address::parse_list(text)?))),
    row("port", Some('p'), Form::Value("PORT"))
        .help("TCP port of addresses that name none; 0 turns TCP off (default: 11211)")
        .apply(|d, text| set(&mut d.port, Some(Port::parse(text)?))),
    row("udp_port", Some('U'), Form::Value("PORT"))
        .help("Serve UDP on this port of the same addresses (default: 0, off)")
        .apply(|d, text| set(&mut d.udp_port, Some(Port::parse(text)?))),
    row("unix_socket", Some('s'), Form::Value("FILE"))
        .help("Listen on this Unix socket instead of TCP")
        .apply(|d, text| set(&mut d.config.unix_socket, unless_empty(text))),
    row("unix_mask", Some('a'), Form::Value("MODE"))
        .help("The Unix socket's permissions, in octal (default: 700)")
        .apply(|d, text| set(&mut d.config.unix_mode, value::mode(text)?)),
    row("protocol", Some('B'), Form::Value("NAME"))
        .help("Protocol to speak: auto, ascii or binary (default: auto)")
        .apply(|d, text| set(&mut d.config.protocol, value::protocol(text)?)),
    row("http_listen", None, Form::Value("ADDR:PORT"))
        .help("Serve the console, /metrics, /healthz and the API here")
        .apply(|d, text| set(&mut d.config.http_listen, address::unless_empty(text)?)),
];

impl Config {
    pub(super) fn validate_listeners(&self) -> Result<(), ConfigError> {
        if self.listen.is_empty() && self.udp.is_empty() && self.unix_socket.is_none() {
            let fix = "give a TCP port or a Unix socket";
            return refuse("port", format!("there is nothing to listen on; {fix}"));
        }
        let mut taken = Vec::new();
        let cache = self.listen.iter().map(|listen| ("listen", listen.address));
        let http = self.http_listen.map(|http| ("http_listen", http));
        let peers = self.cluster.as_ref().map(|cluster| ("cluster_listen", cluster.listen));
        for (key, address) in cache.chain(http).chain(peers) {
            if address.port() != 0 && taken.contains(&address) {
                return refuse(
                    key,
                    format!("two listeners share {address}; give each its own port"),
                );
            }
            taken.push(address);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use crate::config::testing::fault;

    #[test]
    fn listeners_exist_and_differ() {
        assert_eq!(fault(|c| c.listen.clear()), Some("port"));
        assert_eq!(fault(|c| c.listen.push(c.listen[0])), Some("listen"));
        assert_eq!(fault(|c| c.http_listen = Some(c.listen[0].address)), Some("http_listen"));
        let any_port = std::net::SocketAddr::from(([127, 0, 0, 1], 0));
        assert_eq!(
            fault(|c| (c.listen, c.http_listen) = (vec![any_port.into()], Some(any_port))),
            None
        );
    }
}
