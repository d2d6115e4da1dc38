//! Four real nodes with blocks: on their own, cooperating, and partitioned.

use anyhow::{Result, ensure};

use crate::support::client::Client;
use crate::support::cluster::{Cluster, total};
use crate::support::report::{Bars, Report, Table};
use crate::support::server::{Program, Server, Settings};
use crate::support::{Bench, MIB};

const NODES: usize = 4;
const BLOCK_BYTES: usize = 16 << 10;
/// Each block is read this many times on average, first to warm the caches and then to measure.
const PASSES: u64 = 5;

/// A name, the nodes that have clients, and each one's working set as a part of a node's memory.
const LOADS: [(&str, usize, f64); 2] =
    [("One busy, 3 × memory", 1, 3.0), ("All busy, 0.8 × memory", NODES, 0.8)];
const WAYS: [&str; 3] = ["alone", "cooperative", "partitioned"];

/// Each client reads its own `blocks` at random, and stores those that miss. Returns the hits.
fn look_aside(clients: &mut [Client], blocks: u64, seed: u64) -> Result<u64> {
    let (mut rng, mut hits) = (fastrand::Rng::with_seed(seed), 0);
    for _ in 0..PASSES * blocks {
        for (node, client) in (0..).zip(&mut *clients) {
            let id = node * blocks + rng.u64(..blocks);
            match client.get(id..id + 1, BLOCK_BYTES)?[..] {
                [] => client.fill(id..id + 1, BLOCK_BYTES, 0)?,
                _ => hits += 1,
            }
        }
    }
    Ok(hits)
}

/// The hit ratio, and the part of the hits that needed no hop.
fn measure(nodes: &[Server], way: &str, busy: usize, blocks: u64) -> Result<[f64; 2]> {
    let mut clients = nodes[..busy].iter().map(Server::client).collect::<Result<Vec<_>>>()?;
    let hops = || match way {
        "alone" => Ok(0),
        "cooperative" => total(nodes, "cooperative_peer_hits"),
        _ => total(nodes, "peer_reads"),
    };
    look_aside(&mut clients, blocks, 1)?;
    let (before, reads) = (hops()?, (PASSES * blocks * busy as u64) as f64);
    let hits = look_aside(&mut clients, blocks, 2)? as f64;
    ensure!(hits > 0.0, "nothing hit");
    // A partitioned cluster counts its hops for misses too, which are as likely to have one.
    let local = 1.0 - (hops()? - before) as f64 / if way == "partitioned" { reads } else { hits };
    Ok([hits / reads, local])
}

pub fn run(bench: &Bench) -> Result<Report> {
    let (title, megabytes) = ("Cooperation between four nodes", bench.scale(32, 4));
    let mut table = Table::new(&["Load", "Nodes", "Hit ratio", "Hits with no hop"]);
    let (mut bars, settings) = (Bars::new(&WAYS), Settings::with_memory(megabytes));
    for (load, busy, share) in LOADS {
        let (blocks, mut ratios) =
            ((share * (megabytes * MIB / BLOCK_BYTES) as f64) as u64, Vec::new());
        for way in WAYS {
            let nodes = match way {
                "alone" => (0..busy)
                    .map(|_| Server::start(bench, Program::Tidecache, settings))
                    .collect::<Result<_>>()?,
                "cooperative" => {
                    Cluster::start(bench, NODES, settings, "--cooperative-prefixes key:")?.nodes
                }
                _ => {
                    let cluster = Cluster::start(bench, NODES, settings, "")?;
                    cluster.admin("add n1 n2 n3")?;
                    cluster.nodes
                }
            };
            let [ratio, local] = measure(&nodes, way, busy, blocks)?;
            table.row(&[
                load.to_owned(),
                way.to_owned(),
                format!("{ratio:.3}"),
                format!("{:.1}%", 100.0 * local),
            ]);
            ratios.push(ratio);
        }
        bars.row(load, &ratios);
    }
    let method = format!(
        "`-m {megabytes}` each, and blocks of 16 KiB. A busy node's client reads its own working set \
         at random, and stores what misses. Each block is read {PASSES} times on average to warm the \
         caches, and as often again to measure."
    );
    Ok(Report { title, method, table, chart: bars.draw(title, "Hit ratio") })
}
