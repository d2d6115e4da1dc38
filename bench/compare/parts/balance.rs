//! How evenly each scheme spreads Zipf traffic over unequal nodes, and how long planning takes.

use anyhow::Result;
use tidecache::testkit::internals::{Balance, balance};

use crate::support::Bench;
use crate::support::report::{Bars, Report, Table, whole};

/// Memory in GiB and network in GiB a second. A cluster repeats these in turn.
const KINDS: [(f64, f64); 4] = [(8.0, 1.0), (8.0, 1.5), (16.0, 1.5), (16.0, 2.5)];
const KEYS: u64 = 1_000_000;

pub fn run(bench: &Bench) -> Result<Report> {
    let title = "The busiest node after balancing";
    let mut table = Table::new(&[
        "Nodes, partitions",
        "Busiest, static",
        "Busiest, hotspot",
        "Least possible",
        "Fullest, static",
        "Fullest, hotspot",
        "Moves",
        "Rebalance (ms)",
        "Grow from one (ms)",
    ]);
    let mut bars = Bars::new(&["static", "hotspot"]);
    let seeds = bench.scale(5, 1);
    for (nodes, partitions) in [(2, 1024), (4, 1024), (8, 1024), (16, 1024), (1000, 16_384)] {
        let limits: Vec<_> = KINDS.into_iter().cycle().take(nodes).collect();
        let runs: Vec<_> =
            (0..seeds).map(|seed| balance(&limits, partitions, KEYS, seed)).collect();
        let worst = |figure: fn(&Balance) -> f64| runs.iter().map(figure).fold(0.0, f64::max);
        let busiest = [worst(|it| it.busiest[0]), worst(|it| it.busiest[1])];
        let others = [worst(|it| it.floor), worst(|it| it.fullest[0]), worst(|it| it.fullest[1])];
        let mut row = vec![format!("{nodes}, {partitions}")];
        row.extend(busiest.iter().chain(&others).map(|it| format!("{it:.2}")));
        row.push(whole(worst(|it| it.moves as f64)));
        let times = [worst(|it| it.seconds[0]), worst(|it| it.seconds[1])];
        row.extend(times.map(|it| format!("{:.1}", it * 1e3)));
        table.row(&row);
        // In the largest cluster one key outweighs many nodes, and would dwarf the other bars.
        if nodes < 1000 {
            bars.row(&format!("{nodes} nodes"), &busiest);
        }
    }
    let method = format!(
        "The planner alone, on a million equal items with Zipf 0.99 traffic that use half of the \
         memory and half of the network. Nodes have, in turn, these GiB of memory and GiB/s of \
         network: {KINDS:?}. The hotspot scheme starts from the static one's placement. Traffic \
         (busiest) and memory (fullest) are multiples of the node's fair share; the least possible \
         is the hottest partition alone on the fastest node. Each figure is the worst of {seeds} seeds. \
         Times are those of this harness's own build, which `bench/run` optimises only lightly."
    );
    Ok(Report { title, method, table, chart: bars.draw(title, "Traffic (fair share = 1)") })
}
