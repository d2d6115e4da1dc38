//! Misses over the wire at equal `-m`, where the policy and the cost of an item both count.

use std::ffi::OsString;

use anyhow::Result;

use crate::support::report::{Bars, Report, Table, whole};
use crate::support::server::{Program, Server, Settings, for_both};
use crate::support::sim::{Replay, replay, traces};
use crate::support::summary::geometric_mean;
use crate::support::{Bench, MIB};

/// What all of a trace's values add up to, so that the caches hold a tenth and a fifth of them.
const TRACE_MEGABYTES: usize = 320;
const CACHE_MEGABYTES: [usize; 2] = [32, 64];
/// A trace's largest value over its smallest. That spans about ten of memcached's slab classes, so
/// it has three or more 1 MiB pages for each.
const SIZE_SPREAD: f64 = 8.0;
/// Keeps the values of a trace with very few keys well under the item limit.
const MAX_MEAN_BYTES: f64 = 100_000.0;

/// Cluster, `-m`, keys and requests. The most skewed need the most requests to fill the cache.
const TWITTER: [(u32, usize, u64, u64); 5] = [
    (52, 32, 10_000_000, 8_000_000),
    (14, 32, 10_000_000, 10_000_000),
    (19, 32, 1_000_000, 3_000_000),
    (23, 64, 1_000_000, 3_000_000),
    (4, 64, 1_000_000, 2_000_000),
];

struct Case {
    name: String,
    source: OsString,
    flags: String,
    megabytes: usize,
}

struct Outcome {
    replay: Replay,
    /// Evictions for each item that was left at the end.
    turnover: f64,
}

pub fn run(bench: &Bench) -> Result<Report> {
    let title = "Misses over the wire";
    let mut table = Table::new(&[
        "Workload",
        "Flags",
        "`-m`",
        "Ratio of misses",
        "Miss ratio",
        "Evictions per item held",
        "Refused writes",
    ]);
    let (mut bars, mut ratios) = (Bars::new(&["tidecache"]), Vec::new());
    let without_traces = bench.options.quick && bench.options.traces.is_none();
    let mut cases = if without_traces { Vec::new() } else { trace_cases(bench)? };
    cases.extend(twitter_cases(bench));
    for case in cases {
        let outcomes = for_both(|program| measure(bench, program, &case))?;
        let ratio = outcomes[0].replay.misses as f64 / outcomes[1].replay.misses as f64;
        let both = |show: fn(&Outcome) -> String| outcomes.each_ref().map(show).join(" / ");
        bars.row(&format!("{} {}", case.name, case.megabytes), &[ratio]);
        table.row(&[
            case.name,
            format!("`{}`", case.flags),
            case.megabytes.to_string(),
            format!("{ratio:.3}"),
            both(|it| format!("{:.4}", it.replay.miss_ratio)),
            both(|it| format!("{:.1}", it.turnover)),
            both(|it| whole(it.replay.refused_writes as f64)),
        ]);
        ratios.push(ratio);
    }
    let mut last: [String; 7] = Default::default();
    last[0] = "Geometric mean".into();
    last[3] = format!("{:.3}", geometric_mean(ratios.into_iter()));
    table.row(&last);

    let method = format!(
        "`tidecache sim --server` against a new server with `-t 1`; misses of a cold cache count. \
         A trace's value sizes are replaced by ones that spread over a factor of {SIZE_SPREAD} and \
         add up to {TRACE_MEGABYTES} MiB. Over one eviction per item held means that most writes \
         met a full cache. Paired figures are tidecache / memcached."
    );
    Ok(Report { title, method, table, chart: bars.draw(title, "Misses (memcached = 1)") })
}

fn trace_cases(bench: &Bench) -> Result<Vec<Case>> {
    let mut cases = Vec::new();
    let mut traces = Vec::from_iter(traces(bench)?);
    traces.sort_by_key(|(_, path)| std::fs::metadata(path).map(|it| it.len()).ok());
    for (name, source) in traces.into_iter().take(bench.scale(usize::MAX, 1)) {
        // A cache that never fills misses once for each key.
        let endless = "--capacity-items 100000000 --policy lru --belady-memory 0";
        let keys = replay(bench, &source, &format!("{endless} --all-reads --no-ttl"))?[0].misses;
        let mean = ((TRACE_MEGABYTES * MIB) as f64 / keys as f64).min(MAX_MEAN_BYTES);
        let least = (mean * SIZE_SPREAD.ln() / (SIZE_SPREAD - 1.0)).ceil();
        let flags = format!("--value-bytes {least}..{}", least * SIZE_SPREAD);
        cases.extend(CACHE_MEGABYTES.map(|megabytes| Case {
            name: name.clone(),
            source: source.clone(),
            flags: flags.clone(),
            megabytes,
        }));
    }
    Ok(cases)
}

fn twitter_cases(bench: &Bench) -> [Case; 5] {
    TWITTER.map(|(cluster, megabytes, keys, requests)| Case {
        name: format!("twitter{cluster}"),
        source: format!("--workload=twitter{cluster}").into(),
        flags: format!("--keys {keys} --requests {}", bench.scale(requests, 20_000)),
        megabytes,
    })
}

fn measure(bench: &Bench, program: Program, case: &Case) -> Result<Outcome> {
    let server = Server::start(bench, program, Settings::with_memory(case.megabytes))?;
    let flags = format!("{} --server {}", case.flags, server.address);
    let replay = replay(bench, &case.source, &flags)?.swap_remove(0);
    let stats = server.client()?.stats()?;
    let turnover = stats.get("evictions")? as f64 / stats.get("curr_items")? as f64;
    Ok(Outcome { replay, turnover })
}
