//! The 99th percentile of latency when both servers are offered the same request rate.

use anyhow::Result;

use super::speed::{MIXED_LOADS, chosen, round_count};
use crate::support::Bench;
use crate::support::memtier::{Load, Pair};
use crate::support::report::{Bars, Report, Table, whole};

/// memtier_benchmark lets requests go this many times a second, and keeps only multiples exactly.
const BURSTS_PER_SECOND: u64 = 50;

pub fn run(bench: &Bench) -> Result<Report> {
    let (title, count) = ("Latency at equal request rates", round_count(bench));
    let mut table = Table::new(&[
        "Load",
        "Offered per second",
        "Served per second",
        "p99 ms",
        "p99 ratio (range)",
    ]);
    let mut bars = Bars::of_both();
    for load in chosen(bench, MIXED_LOADS)? {
        let pair = Pair::start(bench, &load, 1)?;
        let [ours, theirs] = pair.alternate(&load, 1)?.medians(|round| round.requests);
        let half = ours.min(theirs) as u64 / 2;
        let rate = (half / load.clients).max(1).next_multiple_of(BURSTS_PER_SECOND);
        let rounds = pair.alternate(&Load { rate_limit: Some(rate), ..load }, count)?;
        let p99 = rounds.medians(|round| round.p99_ms);
        table.row(&[
            load.name.to_owned(),
            whole((rate * load.clients) as f64),
            rounds.medians(|round| round.requests).map(whole).join(" / "),
            p99.map(|ms| format!("{ms:.2}")).join(" / "),
            rounds.ratio(|round| round.p99_ms).to_string(),
        ]);
        bars.row(load.name, &p99);
    }
    let method = format!(
        "`-t 1`, pinned, with `--rate-limiting` at about half of what the slower server reached \
         without it. memtier_benchmark sends that rate in {BURSTS_PER_SECOND} bursts a second. \
         Medians of {count} alternating one-second rounds. Paired figures are tidecache / memcached."
    );
    Ok(Report { title, method, table, chart: bars.draw(title, "p99 (ms)") })
}
