//! Clusters of tidecache with the embedded map.

use std::net::SocketAddr;
use std::process::Command;

use anyhow::{Result, ensure};
use serde_json::Value;

use super::Bench;
use super::process::{output_of, retry};
use super::server::{Program, Server, Settings, free_address};

/// Nodes named `n0`, `n1` and so on.
pub struct Cluster<'a> {
    bench: &'a Bench,
    http: SocketAddr,
    pub nodes: Vec<Server>,
}

impl<'a> Cluster<'a> {
    /// The first node owns everything, and the rest are standbys.
    pub fn start(bench: &'a Bench, count: usize, settings: Settings, flags: &str) -> Result<Self> {
        let (founder, http) = (free_address()?, free_address()?);
        let mut cluster = Self { bench, http, nodes: Vec::new() };
        for nth in 0..count {
            let place = match nth {
                0 => format!("--cluster-listen {founder} --http-listen {http}"),
                _ => format!("--cluster-listen 127.0.0.1:0 --join {founder}"),
            };
            let flags = format!("--node-name n{nth} {place} {flags}");
            cluster.nodes.push(Server::with_flags(bench, Program::Tidecache, settings, &flags)?);
        }
        retry(|| {
            let joined = cluster.admin("status")?["nodes"].as_array().map_or(0, Vec::len);
            ensure!(joined == count, "only {joined} of {count} nodes joined");
            Ok(())
        })?;
        Ok(cluster)
    }

    /// Runs `tidecache admin`, and returns its JSON.
    pub fn admin(&self, arguments: &str) -> Result<Value> {
        let mut command = Command::new(&self.bench.tidecache);
        command.args(["admin", "--url", &format!("http://{}", self.http)]);
        let output = output_of(command.args(arguments.split(' ')).arg("--json"), None)?;
        Ok(serde_json::from_str(&output)?)
    }
}

/// The sum of one statistic over some servers.
pub fn total(servers: &[Server], stat: &str) -> Result<u64> {
    servers.iter().map(|server| server.client()?.stats()?.get(stat)).sum()
}
