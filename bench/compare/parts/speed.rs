//! Requests per server CPU-second. Requests per second often measure only memtier_benchmark.

use anyhow::{Result, ensure};

use crate::support::Bench;
use crate::support::memtier::{Load, Pair, Round};
use crate::support::report::{Bars, Report, Table, whole};

const SETS: Load = Load { name: "sets", ratio: "1:0", ..Load::PIPELINED };

const LOADS: &[Load] = &[
    Load::UNPIPELINED,
    Load::PIPELINED,
    SETS,
    Load { name: "multi-get", clients: 20, ratio: "0:50", keys_per_get: 50, ..Load::UNPIPELINED },
    Load { name: "binary", protocol: "binary", ..Load::PIPELINED },
    Load { name: "sets-full", evicts: true, ..SETS },
    Load::LARGE,
];

pub const MIXED_LOADS: &[Load] = &[Load::UNPIPELINED, Load::PIPELINED];

pub fn load_names() -> impl Iterator<Item = &'static str> {
    LOADS.iter().map(|load| load.name)
}

/// Those of a part's loads that `--loads` asks for.
pub fn chosen(bench: &Bench, loads: &[Load]) -> Result<Vec<Load>> {
    let (names, mut loads) = (&bench.options.loads, loads.to_vec());
    loads.retain(|load| names.is_empty() || names.iter().any(|name| name == load.name));
    ensure!(!loads.is_empty(), "--loads names none of this part's loads");
    Ok(loads)
}

pub fn round_count(bench: &Bench) -> u32 {
    bench.options.rounds.unwrap_or(bench.scale(10, 1))
}

pub fn one_worker(bench: &Bench) -> Result<Report> {
    run(bench, "Speed with one worker", LOADS, 1)
}

pub fn two_workers(bench: &Bench) -> Result<Report> {
    run(bench, "Speed with two workers", MIXED_LOADS, 2)
}

fn run(bench: &Bench, title: &'static str, loads: &[Load], threads: usize) -> Result<Report> {
    let count = round_count(bench);
    let mut method = format!(
        "`-t {threads}`, {}. Medians of {count} alternating one-second rounds. Paired figures are \
         tidecache / memcached. A multi-get is one request.\n",
        if threads == 1 { "server and load each pinned to a core" } else { "nothing pinned" },
    );
    let mut table = Table::new(&[
        "Load",
        "Ratio (range)",
        "Requests per CPU-second",
        "User ns",
        "System ns",
        "Requests per second",
        "p99 ms",
    ]);
    let mut bars = Bars::of_both();
    for load in chosen(bench, loads)? {
        let rounds = Pair::start(bench, &load, threads)?.alternate(&load, count)?;
        let ratio = rounds.ratio(Round::per_cpu_second);
        let both = |figure: fn(&Round) -> f64| rounds.medians(figure).map(whole).join(" / ");
        table.row(&[
            load.name.to_owned(),
            ratio.to_string(),
            both(Round::per_cpu_second),
            both(|round| 1e9 / round.per_cpu_second() * round.cpu.user_share()),
            both(|round| 1e9 / round.per_cpu_second() * (1.0 - round.cpu.user_share())),
            both(|round| round.requests),
            rounds.medians(|round| round.p99_ms).map(|ms| format!("{ms:.2}")).join(" / "),
        ]);
        bars.row(load.name, &[ratio.median, 1.0]);
        let keys = if load.evicts { "new keys into a full cache" } else { "every key present" };
        method += &format!("\n- {}: `{}`, {keys}", load.name, load.flags());
    }
    let chart = bars.draw(title, "Requests per CPU-second (memcached = 1)");
    Ok(Report { title, method, table, chart })
}
