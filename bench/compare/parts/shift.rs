//! Whether memory follows the traffic when the size of values changes, and stays within its limit.

use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use tidecache::testkit::internals::LineChart;

use crate::support::client::{Client, Keys, batches};
use crate::support::procfs::peak_resident_bytes;
use crate::support::report::{Report, Table, whole};
use crate::support::server::{BOTH, Server, Settings};
use crate::support::{Bench, MIB};

const PHASES: [(&str, usize); 3] = [("100 B", 100), ("to 1 MiB", MIB), ("to 100 B", 100)];
const WORKING_SET_PERCENT: usize = 70;
/// Covers memcached's header and rounding for a small item, so that the working set fits in both.
const OVERHEAD_BYTES: usize = 80;
/// Reads in a phase, for each key.
const PASSES: u64 = 12;
const RECOVERED: f64 = 0.95;

/// A stretch of reads.
struct Window {
    /// From the start of the phase to the end of this window.
    cache_fulls: f64,
    hit_ratio: f64,
}

pub fn run(bench: &Bench) -> Result<Report> {
    let (title, megabytes) = ("Shifting value sizes", bench.scale(128, 8));
    let span = Duration::from_millis(bench.scale(10_000, 100));
    let bound = 1.05 * megabytes as f64 + 16.0;
    let mut table = Table::new(&[
        "Server and phase",
        "Cache-fulls to recover",
        "Cache-fulls in all",
        "Last hit ratio",
        "Refused writes",
        &format!("Peak resident MiB (bound {bound:.1})"),
    ]);
    let mut chart = LineChart {
        title: title.into(),
        x_label: "Cache-fulls written since the shift".into(),
        y_label: "Hit ratio".into(),
        log_x: true,
        ..LineChart::default()
    };
    for program in BOTH {
        let settings = Settings { large_items: true, ..Settings::with_memory(megabytes) };
        let server = Server::start(bench, program, settings)?;
        let mut next_id = 0;
        for (nth, (name, value_bytes)) in PHASES.into_iter().enumerate() {
            let mut phase = Phase::new(server.client()?, megabytes * MIB, next_id, value_bytes);
            next_id = phase.ids.end;
            let windows = phase.run(span)?;
            let good = windows.iter().rev().take_while(|it| it.hit_ratio > RECOVERED);
            let (recovered, last) = (good.last(), &windows[windows.len() - 1]);
            let label = format!("{}, {name}", program.name());
            table.row(&[
                label.clone(),
                recovered.map_or("not reached".into(), |it| format!("{:.2}", it.cache_fulls)),
                format!("{:.2}", last.cache_fulls),
                format!("{:.3}", last.hit_ratio),
                whole(phase.refused as f64),
                format!("{:.1}", peak_resident_bytes(server.pid())? as f64 / MIB as f64),
            ]);
            if nth > 0 {
                let points = windows.iter().map(|it| (it.cache_fulls, it.hit_ratio));
                chart.series.push((label, points.collect()));
            }
        }
    }
    let method = format!(
        "`-m {megabytes} -t 1`. Each phase has new keys that take {WORKING_SET_PERCENT}% of the \
         limit, counting {OVERHEAD_BYTES} bytes of overhead each. It reads them at random, {PASSES} \
         times each on average, and writes those that miss. It lasts at least {span:?}, because \
         memcached moves pages on a timer. A cache-full is {megabytes} MiB of writes, counted the \
         same way, so a perfect cache recovers after about 0.{WORKING_SET_PERCENT}. Recovered means \
         that the hit ratio stays above {RECOVERED} for the rest of the phase. The bound is 1.05 \
         times the limit plus 16 MiB."
    );
    Ok(Report { title, method, table, chart: chart.svg() })
}

struct Phase {
    client: Client,
    ids: Range<u64>,
    value_bytes: usize,
    /// The part of the cache that one item takes.
    item_share: f64,
    random: fastrand::Rng,
    written: usize,
    refused: usize,
}

impl Phase {
    fn new(client: Client, cache_bytes: usize, first_id: u64, value_bytes: usize) -> Self {
        let item_bytes = Keys::BYTES + value_bytes + OVERHEAD_BYTES;
        let keys = cache_bytes / 100 * WORKING_SET_PERCENT / item_bytes;
        Self {
            client,
            ids: first_id..first_id + keys as u64,
            value_bytes,
            item_share: item_bytes as f64 / cache_bytes as f64,
            random: fastrand::Rng::with_seed(first_id),
            written: 0,
            refused: 0,
        }
    }

    /// Spreads the phase's reads over at least `span`.
    fn run(&mut self, span: Duration) -> Result<Vec<Window>> {
        let keys = self.ids.end - self.ids.start;
        let reads = (keys / 4).max(50);
        let count = (keys * PASSES).div_ceil(reads) as u32;
        let started = Instant::now();
        let window = |nth| {
            let hits = self.look_aside(reads)?;
            thread::sleep((span * nth / count).saturating_sub(started.elapsed()));
            let cache_fulls = self.written as f64 * self.item_share;
            Ok(Window { cache_fulls, hit_ratio: hits as f64 / reads as f64 })
        };
        (1..=count).map(window).collect()
    }

    /// Reads random keys and writes those that miss. Returns the hits.
    fn look_aside(&mut self, reads: u64) -> Result<usize> {
        let mut hits = 0;
        for batch in batches(0..reads, self.value_bytes) {
            let mut ids: Vec<_> = batch.map(|_| self.random.u64(self.ids.clone())).collect();
            ids.sort_unstable();
            let found = self.client.get(ids.iter().copied(), self.value_bytes)?;
            hits += found.len();
            ids.retain(|id| found.binary_search(id).is_err());
            ids.dedup();
            self.written += ids.len();
            self.refused += self.client.set(ids.into_iter(), self.value_bytes, 0)?;
        }
        Ok(hits)
    }
}
