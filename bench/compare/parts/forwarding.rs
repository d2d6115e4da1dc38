//! What a pipelined request costs when the node that gets it is not its owner.

use std::net::SocketAddr;

use anyhow::{Result, ensure};

use super::speed::round_count;
use crate::support::Bench;
use crate::support::client::Client;
use crate::support::cluster::{Cluster, total};
use crate::support::memtier::{KEYS, Load, Run};
use crate::support::pool::Proxy;
use crate::support::procfs::CpuTime;
use crate::support::report::{Bars, Report, Table, whole};
use crate::support::server::{Program, Server, Settings};
use crate::support::summary::{Spread, median};

const LOAD: Load = Load::PIPELINED;
const SETTINGS: Settings = Settings::with_memory(256);

/// A process that takes requests, and the server behind it.
struct Route<'a> {
    name: &'static str,
    address: SocketAddr,
    /// Of the entry and of the owner.
    pids: [u32; 2],
    servers: &'a [Server],
}

pub fn run(bench: &Bench) -> Result<Report> {
    let (title, count) = ("CPU per forwarded request", round_count(bench));
    let keys = bench.scale(100_000, 10_000);
    let cluster = Cluster::start(bench, 2, SETTINGS, "")?;
    let memcached = [Server::start(bench, Program::Memcached, SETTINGS)?];
    let (proxy, entry) = (Proxy::start(bench, &memcached)?, &cluster.nodes[1]);
    let routes = [
        Route {
            name: "tidecache",
            address: entry.address,
            pids: [entry.pid(), cluster.nodes[0].pid()],
            servers: &cluster.nodes,
        },
        Route {
            name: "twemproxy and memcached",
            address: proxy.address,
            pids: [proxy.process.id(), memcached[0].pid()],
            servers: &memcached,
        },
    ];
    for route in &routes {
        Client::connect(route.address)?.with_keys(KEYS).fill(1..keys + 1, LOAD.value_bytes, 0)?;
    }
    let mut rounds = [Vec::new(), Vec::new()];
    for round in 0..count as usize {
        for side in [round % 2, 1 - round % 2] {
            rounds[side].push(bench.steal.round(|| routes[side].round(bench, keys))?);
        }
    }

    let headings =
        ["Route", "Entry ns", "Owner ns", "Both ns", "Requests per second", "Ratio (range)"];
    let (mut table, mut bars) = (Table::new(&headings), Bars::new(&["entry", "owner", "both"]));
    for (route, own) in routes.iter().zip(&rounds) {
        let figures = [0, 1, 2, 3].map(|at| median(own.iter().map(|round| round[at])));
        let ratio = Spread::of(own.iter().zip(&rounds[1]).map(|(own, peer)| own[2] / peer[2]));
        table.row(
            &[&[route.name.to_owned()][..], &figures.map(whole), &[ratio.to_string()]].concat(),
        );
        bars.row(route.name, &figures[..3]);
    }
    let method = format!(
        "`{}` through a node that owns nothing, and through twemproxy. Entry and owner have one \
         worker each and share a core; the load has another. User and system time together, as \
         medians of {count} alternating one-second rounds. A ratio below 1 is cheaper.",
        LOAD.flags(),
    );
    Ok(Report { title, method, table, chart: bars.draw(title, "CPU nanoseconds per request") })
}

impl Route<'_> {
    /// Nanoseconds a request at the entry, at the owner and at both, and then the requests.
    fn round(&self, bench: &Bench, keys: u64) -> Result<[f64; 4]> {
        let cpu = || anyhow::Ok((CpuTime::of(self.pids[0])?, CpuTime::of(self.pids[1])?));
        let (hits, before) = (total(self.servers, "get_hits")?, cpu()?);
        let run = Run { address: self.address, keys, seconds: 1, cores: Some(bench.cores.load) };
        let (results, after) = (run.of(bench, &LOAD)?, cpu()?);
        let (hits, requests) =
            (total(self.servers, "get_hits")? - hits, results.figure("/Totals/Count")?);
        let reads = results.figure("/Gets/Count")?;
        ensure!(hits > 0 && hits as f64 >= reads, "{}: {hits} hits of {reads} reads", self.name);
        let [entry, owner] = [after.0.since(before.0), after.1.since(before.1)]
            .map(|time| time.total.as_nanos() as f64 / requests);
        Ok([entry, owner, entry + owner, requests])
    }
}
