//! How fast items move between two nodes when nothing paces them.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};

use crate::support::client::Client;
use crate::support::cluster::Cluster;
use crate::support::report::{Bars, Report, Table, whole};
use crate::support::server::Settings;
use crate::support::summary::{Spread, median};
use crate::support::{Bench, MIB};

const VALUE_BYTES: usize = 4096;
const COPY_BYTES: usize = 256 << 10;

pub fn run(bench: &Bench) -> Result<Report> {
    let (title, rounds) = ("Unpaced migration", bench.scale(3, 1));
    let bytes = bench.scale(512, 16) * MIB;
    let mut all = Vec::new();
    for _ in 0..rounds {
        // The copy alone is over in too few ticks to be judged.
        all.push(bench.steal.round(|| Ok((migrate(bench, bytes)?, copy(bytes / 2)?)))?);
    }
    let mut table = Table::new(&["Target", "Migration MB/s", "TCP copy MB/s", "Ratio (range)"]);
    let mut bars = Bars::new(&["migration", "plain TCP copy"]);
    let copied = median(all.iter().map(|(_, copied)| *copied));
    for (at, target) in ["new memory", "used memory"].into_iter().enumerate() {
        let ratio = Spread::of(all.iter().map(|(moved, copied)| moved[at] / copied));
        let moved = median(all.iter().map(|(moved, _)| moved[at]));
        table.row(&[target.to_owned(), whole(moved), whole(copied), ratio.to_string()]);
        bars.row(target, &[moved, copied]);
    }
    let method = format!(
        "A node with {} MiB of 4 KiB values gives half to a new one, whose memory the system has \
         yet to provide, and then takes them back. Both have `--unpaced-migration`, and nothing is \
         pinned. The time runs from the start of the `admin` command until the source has freed \
         what it gave, and only the values' bytes count. The copy sends as many bytes over loopback \
         from one {} KiB buffer to another, and keeps none. Medians of {rounds} rounds.",
        bytes / MIB,
        COPY_BYTES >> 10,
    );
    Ok(Report { title, method, table, chart: bars.draw(title, "MB/s") })
}

fn megabytes_per_second(bytes: usize, time: Duration) -> f64 {
    bytes as f64 / 1e6 / time.as_secs_f64()
}

fn migrate(bench: &Bench, bytes: usize) -> Result<[f64; 2]> {
    let settings = Settings { threads: 2, ..Settings::with_memory(2 * bytes / MIB) };
    let cluster = Cluster::start(bench, 2, settings, "--unpaced-migration")?;
    let (mut first, mut second) = (cluster.nodes[0].client()?, cluster.nodes[1].client()?);
    first.fill(0..(bytes / VALUE_BYTES) as u64, VALUE_BYTES, 0)?;
    Ok([
        time_plan(&cluster, "add n1", &mut first, &mut second)?,
        time_plan(&cluster, "remove n1", &mut second, &mut first)?,
    ])
}

fn time_plan(
    cluster: &Cluster<'_>,
    plan: &str,
    source: &mut Client,
    target: &mut Client,
) -> Result<f64> {
    let (items, before) = (source.stats()?.get("curr_items")?, target.stats()?.get("curr_items")?);
    // `admin` looks at the plan too seldom to time it, so the nodes' counts are watched.
    let (started, mut changes) = (Instant::now(), vec![(items, Duration::ZERO)]);
    thread::scope(|scope| {
        let plan = scope.spawn(|| cluster.admin(plan));
        let mut ended = false;
        while !ended {
            ended = plan.is_finished();
            let left = source.stats()?.get("curr_items")?;
            changes.push((left, started.elapsed()));
            thread::sleep(Duration::from_millis(5));
        }
        plan.join().map_err(|_| anyhow!("the plan panicked"))?
    })?;
    changes.dedup_by_key(|(left, _)| *left);
    let ((left, time), moved) =
        (changes[changes.len() - 1], target.stats()?.get("curr_items")? - before);
    ensure!(moved > 0 && left + moved == items, "{items} items became {left} and {moved}");
    Ok(megabytes_per_second(moved as usize * VALUE_BYTES, time))
}

fn copy(bytes: usize) -> Result<f64> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let mut sender = TcpStream::connect(listener.local_addr()?)?;
    let (mut receiver, started) = (listener.accept()?.0, Instant::now());
    // If this fails, the reads below do too.
    thread::spawn(move || {
        let buffer = vec![b'v'; COPY_BYTES];
        (0..bytes / COPY_BYTES).try_for_each(|_| sender.write_all(&buffer))
    });
    let mut buffer = vec![0; COPY_BYTES];
    (0..bytes / COPY_BYTES).try_for_each(|_| receiver.read_exact(&mut buffer))?;
    Ok(megabytes_per_second(bytes, started.elapsed()))
}
