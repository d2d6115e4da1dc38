//! The limits that a [`ClusterConfig`] must keep.

use std::net::IpAddr;
use std::time::Duration;

use super::validate::{refuse, within};
use super::value::{KIB, Size, TIB};
use super::{ClusterConfig, ConfigError, EtcdConfig, listen};
use crate::base::http_client::BaseUrl;
use crate::base::op::MAX_PARTITIONS;
use crate::base::pem::{self, Tls};

const MAX_ADDRESSES: usize = 64;
const MAX_HOST_BYTES: usize = 253;
const MAX_NAME_CHARS: usize = 64;
const MAX_PREFIX_CHARS: usize = 256;
const MAX_INTERVAL: Duration = Duration::from_secs(24 * 3600);

impl ClusterConfig {
    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        if self.etcd.is_some() && !self.join.is_empty() {
            let fix = "nodes find each other through etcd, so give only one";
            return refuse("join", format!("--join and --etcd exclude each other; {fix}"));
        }
        self.validate_addresses()?;
        if let Some(name) = &self.name {
            printable("node_name", "a node's name", name, MAX_NAME_CHARS)?;
        }
        if !self.partitions.is_power_of_two() || self.partitions as usize > MAX_PARTITIONS {
            let limit = format!("a power of two up to {MAX_PARTITIONS}");
            let given = self.partitions;
            return refuse("partitions", format!("the partitions must be {limit}, not {given}"));
        }
        let bandwidth = Size(self.network_bytes_per_second);
        within("network_limit", "the network limit", bandwidth, Size(KIB), Size(TIB))?;
        if let Some(time) = self.auto_scale.filter(|time| time.is_zero() || *time > MAX_INTERVAL) {
            let problem =
                format!("the interval must be above zero and at most 24h, not {}s", time.as_secs());
            return refuse("auto_scale_interval", problem);
        }
        self.etcd.iter().try_for_each(EtcdConfig::validate)
    }

    fn validate_addresses(&self) -> Result<(), ConfigError> {
        let (listen, ip) = (self.listen, self.listen.ip().to_canonical());
        if ip.is_unspecified() && self.advertise.is_none() {
            let fix = "give --cluster-advertise HOST:PORT";
            return refuse("cluster_listen", format!("other nodes cannot dial {listen}; {fix}"));
        }
        match &self.secret {
            Some(secret) if secret.expose().is_empty() => {
                return refuse("cluster_secret", "the cluster secret is empty".to_owned());
            }
            None if !ip.is_loopback() => {
                let fix = "so it needs a secret; give --cluster-secret-file";
                return refuse("cluster_listen", format!("other hosts can reach {listen}, {fix}"));
            }
            _ => {}
        }
        within("join", "the number of addresses", self.join.len(), 0, MAX_ADDRESSES)?;
        self.advertise.iter().try_for_each(|address| dialable("cluster_advertise", address))?;
        self.join.iter().try_for_each(|address| dialable("join", address))
    }
}

impl EtcdConfig {
    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        within("etcd", "the number of URLs", self.endpoints.len(), 1, MAX_ADDRESSES)?;
        for origin in self.origins().map_err(|problem| ConfigError::of("etcd", problem))? {
            if !origin.is_tls() && (self.ca.is_some() || self.identity.is_some()) {
                return refuse(
                    "etcd",
                    format!("{origin} would not use the certificates; write https://"),
                );
            }
        }
        printable("etcd_prefix", "the prefix", &self.prefix, MAX_PREFIX_CHARS)?;
        if let Some(ca) = &self.ca {
            pem::Authorities::parse(ca).map_err(|problem| ConfigError::of("etcd_ca", problem))?;
        }
        if let Some((chain, key)) = self.tls().identity {
            pem::identity(chain, key).map_err(|problem| ConfigError::of("etcd_cert", problem))?;
        }
        Ok(())
    }

    pub(crate) fn origins(&self) -> Result<Vec<BaseUrl>, String> {
        self.endpoints.iter().map(|url| url.parse()).collect()
    }

    pub(crate) fn tls(&self) -> Tls<'_> {
        let identity = self.identity.as_ref().map(|(chain, key)| (chain.as_str(), key.expose()));
        let reloadable = self.files.as_ref().map(|files| &files.credentials);
        Tls { ca: self.ca.as_deref(), identity, reloadable }
    }
}

/// Checks the form only: a name may not resolve until its host is up.
fn dialable(key: &'static str, address: &str) -> Result<(), ConfigError> {
    let is_host = |host: &str| match host.parse::<IpAddr>() {
        Ok(ip) => !ip.is_unspecified() && ip.is_ipv6() == address.starts_with('['),
        Err(_) => {
            let plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
            host != "0"
                && host.len() <= MAX_HOST_BYTES
                && address.starts_with(host)
                && host.bytes().all(plain)
        }
    };
    if matches!(listen::host_and_port(address), Ok((host, Some(1..))) if is_host(host))
        && !address.contains(char::is_whitespace)
    {
        return Ok(());
    }
    let fix = "write HOST:PORT, like cache1:11311 or [fd00::5]:11311";
    refuse(key, format!("`{}` is not a node's address; {fix}", address.escape_debug()))
}

fn printable(key: &'static str, what: &str, text: &str, most: usize) -> Result<(), ConfigError> {
    // Characters of no width, and those that reorder a line, would let two names look alike.
    let hidden = |c: char| {
        c.is_control()
            || (c.is_whitespace() && c != ' ')
            || matches!(c, '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
    };
    if text.trim().is_empty() || text.chars().count() > most || text.contains(hidden) {
        return refuse(key, format!("{what} must be 1 to {most} printable characters"));
    }
    Ok(())
}
