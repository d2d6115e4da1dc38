//! The listeners for clients and for HTTP.

use std::net::SocketAddr;

use super::address::{self, Endpoint};
use super::settings::{Form, Setting, row, set};
use super::validate::{Checked, refuse_if};
use super::value::{self, unless_empty};
use super::{Config, ConfigError, ListenTls};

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

/// The addresses and ports so far. They become listeners once all are known.
#[derive(Default)]
pub(super) struct ListenersDraft {
    endpoints: Option<Vec<Endpoint>>,
    port: Option<Port>,
    udp_port: Option<Port>,
}

impl ListenersDraft {
    pub fn finish(self, config: &mut Config) -> Checked {
        let default = config.listen.remove(0).address;
        // As in memcached, a Unix socket takes the place of TCP and UDP.
        if config.unix_socket.is_some() {
            return Ok(());
        }
        let resolve = |port| match &self.endpoints {
            Some(it) => address::resolve(it, port).map_err(|why| ConfigError::of("listen", why)),
            None => Ok(vec![SocketAddr::new(default.ip(), port).into()]),
        };
        if let Some(Port::Number(port)) = self.udp_port {
            config.udp = resolve(port)?.iter().map(|it| (it.address.ip(), port).into()).collect();
            config.udp.dedup();
        }
        if let Port::Number(port) = self.port.unwrap_or(Port::Number(default.port())) {
            config.listen = resolve(port)?;
        }
        Ok(())
    }
}

/// The `port` setting.
#[derive(Clone, Copy)]
enum Port {
    Off,
    /// Zero is any free port.
    Number(u16),
}

impl Port {
    /// memcached writes 0 for no TCP at all, and -1 for any free port.
    fn parse(text: &str) -> Result<Self, String> {
        if text == "-1" {
            return Ok(Self::Number(0));
        }
        value::port(text).map(|port| if port == 0 { Self::Off } else { Self::Number(port) })
    }
}

pub(super) static ROWS: &[Setting] = &[
    row("listen", Some('l'), Form::List("ADDR"))
        .help("Addresses to listen on: HOST, HOST:PORT, [IPV6]:PORT or * (default: 127.0.0.1)")
        .apply(|d, text| set(&mut d.listeners.endpoints, Some(address::parse_list(text)?))),
    row("port", Some('p'), Form::Value("PORT"))
        .help("TCP port of addresses that name none; 0 turns TCP off (default: 11211)")
        .apply(|d, text| set(&mut d.listeners.port, Some(Port::parse(text)?))),
    row("udp_port", Some('U'), Form::Value("PORT"))
        .help("Serve UDP on this port of the same addresses (default: 0, off)")
        .apply(|d, text| set(&mut d.listeners.udp_port, Some(Port::parse(text)?))),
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
    pub(super) fn validate_listeners(&self) -> Checked {
        let problem = format!("the socket's mode must be 0 to 777, not {:o}", self.unix_mode);
        refuse_if(self.unix_mode > 0o777, "unix_mask", problem)?;
        let has_none = self.listen.is_empty() && self.udp.is_empty() && self.unix_socket.is_none();
        let problem = "there is nothing to listen on; give a TCP port or a Unix socket";
        refuse_if(has_none, "port", problem)?;
        let mut taken = Vec::new();
        let cache = self.listen.iter().map(|listen| ("listen", listen.address));
        let http = self.http_listen.map(|http| ("http_listen", http));
        let peers = self.cluster.as_ref().map(|cluster| ("cluster_listen", cluster.listen));
        for (key, address) in cache.chain(http).chain(peers) {
            let problem = format!("two listeners share {address}; give each its own port");
            refuse_if(address.port() != 0 && taken.contains(&address), key, problem)?;
            taken.push(address);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::testing::fault;

    #[test]
    fn listeners_exist_differ_and_keep_their_limits() {
        assert_eq!(fault(|c| c.listen.clear()), Some("port"));
        assert_eq!(fault(|c| (c.listen, c.unix_socket) = (vec![], Some("s".into()))), None);
        assert_eq!(fault(|c| c.unix_mode = 0o1000), Some("unix_mask"));
        assert_eq!(fault(|c| c.listen.push(c.listen[0])), Some("listen"));
        assert_eq!(fault(|c| c.http_listen = Some(c.listen[0].address)), Some("http_listen"));
        let free = SocketAddr::from(([127, 0, 0, 1], 0));
        assert_eq!(fault(|c| (c.listen, c.http_listen) = (vec![free.into()], Some(free))), None);
    }
}
