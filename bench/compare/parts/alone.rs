//! What `--cluster-listen` costs a node that owns everything.

use anyhow::Result;

use super::speed::{MIXED_LOADS, chosen, round_count};
use crate::support::Bench;
use crate::support::cluster::Cluster;
use crate::support::memtier::{Pair, Round};
use crate::support::report::{Bars, Report, Table, whole};
use crate::support::server::{BOTH, Program, Server};

pub fn run(bench: &Bench) -> Result<Report> {
    let (title, count) = ("A cluster of one", round_count(bench));
    let mut table = Table::new(&["Load", "Cluster of one", "No cluster", "Ratio (range)"]);
    let mut bars = Bars::new(&["cluster of one", "no cluster"]);
    for load in chosen(bench, MIXED_LOADS)? {
        let pair = Pair::of(bench, &load, 1, |place, settings| match place == BOTH[0] {
            true => Ok(Cluster::start(bench, 1, settings, "")?.nodes.remove(0)),
            false => Server::start(bench, Program::Tidecache, settings),
        })?;
        let rounds = pair.alternate(&load, count)?;
        let ratio = rounds.ratio(Round::per_cpu_second);
        let [clustered, plain] = rounds.medians(Round::per_cpu_second).map(whole);
        table.row(&[load.name.to_owned(), clustered, plain, ratio.to_string()]);
        bars.row(load.name, &[ratio.median, 1.0]);
    }
    let method = format!(
        "Requests per CPU-second of one binary with and without `--cluster-listen`, under the \
         loads of `speed`. `-t 1`, pinned. Medians of {count} alternating one-second rounds."
    );
    let chart = bars.draw(title, "Requests per CPU-second (no cluster = 1)");
    Ok(Report { title, method, table, chart })
}
