//! twemproxy in front of memcached servers, with consistent hashing.

use std::io::Write;
use std::net::SocketAddr;
use std::process::Command;

use anyhow::{Context, Result};
use tempfile::NamedTempFile;

use super::Bench;
use super::client::Client;
use super::process::{Process, retry};
use super::server::{Server, free_address};

pub struct Proxy {
    pub process: Process,
    pub address: SocketAddr,
    _config: NamedTempFile,
}

impl Proxy {
    /// Shares the servers' core if they are pinned.
    pub fn start(bench: &Bench, servers: &[Server]) -> Result<Self> {
        let (address, mut config) = (free_address()?, NamedTempFile::new()?);
        writeln!(config, "pool:\n  listen: {address}\n  hash: murmur\n  distribution: ketama")?;
        writeln!(config, "  preconnect: true\n  servers:")?;
        for (nth, server) in servers.iter().enumerate() {
            writeln!(config, "    - {}:1 n{nth}", server.address)?;
        }
        let mut command = Command::new(&bench.options.nutcracker);
        command.arg("--conf-file").arg(config.path()).arg("--stats-addr=127.0.0.1");
        command.arg(format!("--stats-port={}", free_address()?.port()));
        let cores = servers.iter().all(|it| it.pinned).then_some(bench.cores.server);
        let process = Process::spawn(&mut command, cores)?;
        retry(|| Client::connect(address)).with_context(|| {
            format!("nutcracker did not start\n{}", process.log().unwrap_or_default())
        })?;
        Ok(Self { process, address, _config: config })
    }
}
