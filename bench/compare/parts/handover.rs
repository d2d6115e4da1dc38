//! How long a request waits when its partition changes owner.
//!
//! Few requests meet a hand-over, so percentiles of all requests would hide it. Here every probe
//! reads keys of all partitions, and the slowest probes are taken, one for each hand-over.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};

use crate::support::Bench;
use crate::support::client::Client;
use crate::support::cluster::Cluster;
use crate::support::report::{Bars, Report, Table, whole};
use crate::support::server::Settings;

/// So few that a short multi-get all but surely touches each, and so large that each moves alone.
const PARTITIONS: usize = 16;
const PROBE_KEYS: u64 = 100;
const VALUE_BYTES: usize = 4096;
const SMALL_VALUE_BYTES: usize = 10;

pub fn run(bench: &Bench) -> Result<Report> {
    let (title, plans) = ("Requests held by a hand-over", bench.scale(14, 2));
    let items = bench.scale(16_000, 1000);
    // A group of partitions ends at 1.28 seconds' worth of the network limit.
    let flags = format!("--partitions {PARTITIONS} --network-limit 128k --unpaced-migration");
    let cluster = Cluster::start(bench, 3, Settings::with_memory(256), &flags)?;
    let mut client = cluster.nodes[2].client()?;
    client.fill(0..PROBE_KEYS, SMALL_VALUE_BYTES, 0)?;
    client.fill(PROBE_KEYS..PROBE_KEYS + items, VALUE_BYTES, 0)?;

    let idle = probe_during(&mut client, || {
        thread::sleep(Duration::from_millis(bench.scale(2000, 200)));
        Ok(())
    })?;
    let (mut moving, mut held) = (Vec::new(), Vec::new());
    for change in ["add n1", "remove n1"].into_iter().cycle().take(plans) {
        let mut times = probe_during(&mut client, || cluster.admin(change).map(drop))?;
        let moves = cluster.admin("status")?["plan"]["moves_made"].as_u64();
        times.sort_by(f64::total_cmp);
        held.extend(times.iter().rev().take(moves.context("no plan")? as usize));
        moving.extend(times);
    }
    ensure!(!held.is_empty(), "no partition moved");

    let mut table = Table::new(&["Probes", "Count", "Median ms", "p99 ms", "Maximum ms"]);
    let mut bars = Bars::new(&["median", "p99", "maximum"]);
    for (name, mut times) in
        [("nothing moving", idle), ("during migrations", moving), ("one for each hand-over", held)]
    {
        times.sort_by(f64::total_cmp);
        let figures = [50, 99, 100].map(|rank| times[(times.len() * rank).div_ceil(100) - 1]);
        let cells = figures.map(|ms| format!("{ms:.2}"));
        table.row(&[&[name.to_owned(), whole(times.len() as f64)][..], &cells].concat());
        bars.row(name, &figures);
    }
    let method = format!(
        "{plans} unpaced plans move half of {PARTITIONS} partitions ({} items of 4 KiB in all) to \
         and fro, while one client reads {PROBE_KEYS} keys at a time, without a pause, through a \
         third node. Such a probe meets every hand-over. The last row takes the slowest probes of \
         each plan, as many as it moved partitions, so it is an upper bound on the time held. All \
         three nodes share one core.",
        whole(items as f64),
    );
    Ok(Report { title, method, table, chart: bars.draw(title, "Milliseconds") })
}

/// The milliseconds that each probe took. There is at least one.
fn probe_during(client: &mut Client, work: impl FnOnce() -> Result<()> + Send) -> Result<Vec<f64>> {
    thread::scope(|scope| {
        let (work, mut times) = (scope.spawn(work), Vec::new());
        while times.is_empty() || !work.is_finished() {
            let started = Instant::now();
            let found = client.get(0..PROBE_KEYS, SMALL_VALUE_BYTES)?;
            times.push(started.elapsed().as_secs_f64() * 1e3);
            ensure!(found.len() as u64 == PROBE_KEYS, "a stored key was missing");
        }
        work.join().map_err(|_| anyhow!("the plan panicked"))??;
        Ok(times)
    })
}
