//! How fast items move between two nodes when nothing paces them.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};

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
    let (mut moved, mut copied) = (Vec::new(), Vec::new());
    for _ in 0..rounds {
        // The copy alone is over in too few ticks to be judged.
        let rates = bench.steal.round(|| Ok([migrate(bench, bytes)?, copy(bytes / 2)?]))?;
        moved.push(rates[0]);
        copied.push(rates[1]);
    }
    let ratio = Spread::of(moved.iter().zip(&copied).map(|(moved, copied)| moved / copied));
    let [moved, copied] = [moved, copied].map(|rates| median(rates.into_iter()));
    let mut table = Table::new(&["Items", "Migration MB/s", "TCP copy MB/s", "Ratio (range)"]);
    table.row(&["4 KiB".to_owned(), whole(moved), whole(copied), ratio.to_string()]);
    let mut bars = Bars::new(&["migration", "plain TCP copy"]);
    bars.row("4 KiB items", &[moved, copied]);
    let method = format!(
        "A node with {} MiB of values gives half to a new one, with `--unpaced-migration` and \
         nothing pinned. The time runs from the start of `admin add` until the source has freed \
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

fn migrate(bench: &Bench, bytes: usize) -> Result<f64> {
    let settings = Settings { threads: 2, ..Settings::with_memory(2 * bytes / MIB) };
    let cluster = Cluster::start(bench, 2, settings, "--unpaced-migration")?;
    let (mut source, mut target) = (cluster.nodes[0].client()?, cluster.nodes[1].client()?);
    let items = (bytes / VALUE_BYTES) as u64;
    source.fill(0..items, VALUE_BYTES, 0)?;

    // `admin` looks at the plan too seldom to time it, so the nodes' counts are watched.
    let (started, mut changes) = (Instant::now(), vec![(items, Duration::ZERO)]);
    thread::scope(|scope| {
        let plan = scope.spawn(|| cluster.admin("add n1"));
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
    let ((left, time), moved) = (changes[changes.len() - 1], target.stats()?.get("curr_items")?);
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
