//! What a replica costs pipelined reads and writes, in the processor time of all nodes.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};

use super::speed::round_count;
use crate::support::Bench;
use crate::support::cluster::Cluster;
use crate::support::report::{Bars, Report, Table, whole};
use crate::support::server::{Server, Settings};
use crate::support::summary::{Spread, median};

const NODES: usize = 3;
const CONNECTIONS: usize = 12;
const DEPTH: usize = 32;
const VALUE_BYTES: usize = 100;

pub fn run(bench: &Bench) -> Result<Report> {
    let (title, count, keys) =
        ("CPU with a replica", round_count(bench), bench.scale(100_000, 5000));
    let start = |flags| Cluster::bootstrap(bench, NODES, Settings::with_memory(256), flags);
    let clusters = [start("")?, start("--replicas 1")?];
    for cluster in &clusters {
        cluster.nodes[0].client()?.fill(0..keys, VALUE_BYTES, 0)?;
    }
    let mut table = Table::new(&["Load", "No replica, ns", "One replica, ns", "Ratio (range)"]);
    let mut bars = Bars::new(&["no replica", "one replica"]);
    for (name, writes) in [("reads", false), ("writes", true)] {
        let mut rounds = [Vec::new(), Vec::new()];
        for number in 0..count as usize {
            for side in [number % 2, 1 - number % 2] {
                rounds[side]
                    .push(bench.steal.round(|| round(bench, &clusters[side], keys, writes))?);
            }
        }
        let figures = rounds.each_ref().map(|it| median(it.iter().copied()));
        let ratio =
            Spread::of(rounds[1].iter().zip(&rounds[0]).map(|(with, without)| with / without));
        table.row(&[name.to_owned(), whole(figures[0]), whole(figures[1]), ratio.to_string()]);
        bars.row(name, &figures);
    }
    let method = format!(
        "{CONNECTIONS} connections, spread over {NODES} nodes, each read or write {DEPTH} random keys \
        with {VALUE_BYTES}-byte values at a time. The nodes have one worker each and share a core. \
        Figures are the CPU time of all nodes for one key, as medians of {count} alternating \
        one-second rounds."
    );
    Ok(Report { title, method, table, chart: bars.draw(title, "CPU nanoseconds per key") })
}

/// Nanoseconds a key.
fn round(bench: &Bench, cluster: &Cluster<'_>, keys: u64, writes: bool) -> Result<f64> {
    let load = |node: &Server| {
        bench.cores.join_load()?;
        let (mut client, started, mut done) = (node.client()?, Instant::now(), 0);
        while started.elapsed() < Duration::from_secs(1) {
            let ids = std::iter::repeat_with(|| fastrand::u64(..keys)).take(DEPTH);
            let failed = if writes {
                client.set(ids, VALUE_BYTES, 0)?
            } else {
                DEPTH - client.get(ids, VALUE_BYTES)?.len()
            };
            ensure!(failed == 0, "{failed} requests missed or were refused");
            done += DEPTH;
        }
        Ok(done)
    };
    let before: Duration = cluster.cpu()?.iter().sum();
    let done: usize = thread::scope(|scope| {
        let loads: Vec<_> = cluster
            .nodes
            .iter()
            .cycle()
            .take(CONNECTIONS)
            .map(|it| scope.spawn(|| load(it)))
            .collect();
        loads
            .into_iter()
            .map(|it| it.join().map_err(|_| anyhow!("the load panicked"))?)
            .sum::<Result<_>>()
    })?;
    Ok((cluster.cpu()?.iter().sum::<Duration>() - before).as_nanos() as f64 / done as f64)
}
