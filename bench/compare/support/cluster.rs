//! Clusters of tidecache.

use std::net::SocketAddr;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::Value;

use super::Bench;
use super::client::Stats;
use super::process::{output_of, retry};
use super::procfs::CpuTime;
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

    /// Nodes that found a cluster from one command line, and are all active.
    pub fn bootstrap(
        bench: &'a Bench,
        count: usize,
        settings: Settings,
        flags: &str,
    ) -> Result<Self> {
        // Nothing else takes a port on these addresses before its node has started.
        let network = format!("127.{}.{}", fastrand::u8(1..), fastrand::u8(..));
        let address = |nth: usize| format!("{network}.{}:7000", nth + 1);
        let (seeds, http) =
            ((0..count).map(address).collect::<Vec<_>>().join(","), free_address()?);
        let join = if flags.contains("--etcd") { String::new() } else { format!("--join {seeds}") };
        let mut cluster = Self { bench, http, nodes: Vec::new() };
        for nth in 0..count {
            let http = if nth == 0 { format!("--http-listen {http}") } else { String::new() };
            let flags = format!(
                "--node-name n{nth} --cluster-listen {} {http} {join} --bootstrap {count} {flags}",
                address(nth)
            );
            cluster.nodes.push(Server::with_flags(bench, Program::Tidecache, settings, &flags)?);
        }
        cluster.await_replicas().map(|()| cluster)
    }

    /// Waits until every node is active, and knows that every partition has its replicas.
    pub fn await_replicas(&self) -> Result<()> {
        let started = Instant::now();
        for node in &self.nodes {
            let is_whole = |stats: Stats| {
                anyhow::Ok(
                    stats.get("cluster_members")? == self.nodes.len() as u64
                        && stats.get("cluster_partitions_owned")? > 0
                        && stats.get("cluster_moves_remaining")?
                            + stats.get("cluster_partitions_short_of_replicas")?
                            == 0,
                )
            };
            while !is_whole(node.client()?.stats()?)? {
                ensure!(started.elapsed().as_secs() < 60, "the cluster did not become whole");
                thread::sleep(Duration::from_millis(20));
            }
        }
        Ok(())
    }

    pub fn cpu(&self) -> Result<Vec<Duration>> {
        self.nodes.iter().map(|it| Ok(CpuTime::of(it.pid())?.total)).collect()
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
