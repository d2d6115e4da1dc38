//! memtier_benchmark's own figures, over both protocols with small and large values.

use anyhow::Result;

use crate::support::Bench;
use crate::support::memtier::{Load, Pair};
use crate::support::report::{Bars, Report, Table, whole};

pub fn run(bench: &Bench) -> Result<Report> {
    let (title, count) = ("memtier_benchmark side by side", bench.scale(3, 1));
    let mut table = Table::new(&[
        "Load",
        "tidecache requests per second",
        "memcached requests per second",
        "tidecache p99 ms",
        "memcached p99 ms",
    ]);
    let mut bars = Bars::of_both();
    for (size, load) in [("100 B", Load::UNPIPELINED), ("1 MiB", Load::LARGE)] {
        let pair = Pair::start(bench, &load, 1)?;
        for protocol in ["text", "binary"] {
            let label = format!("{protocol}, {size}");
            let rounds = pair.alternate(&Load { protocol, ..load }, count)?;
            let rates = rounds.medians(|round| round.requests);
            let p99 = rounds.medians(|round| round.p99_ms).map(|ms| format!("{ms:.2}"));
            bars.row(&label, &[rates[0] / rates[1], 1.0]);
            table.row(&[&[label][..], &rates.map(whole), &p99].concat());
        }
    }
    let method = format!(
        "`-t 1`, pinned, unpipelined, one write to ten reads. Medians of {count} one-second \
         rounds, which is too few to rank close results."
    );
    let chart = bars.draw(title, "Requests per second (memcached = 1)");
    Ok(Report { title, method, table, chart })
}
