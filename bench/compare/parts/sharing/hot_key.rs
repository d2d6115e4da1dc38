//! What copies do for the owner of one hot key, and what they cost a key that is often written.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::parts::speed::round_count;
use crate::support::Bench;
use crate::support::client::Client;
use crate::support::cluster::Cluster;
use crate::support::report::{Bars, Report, Table, whole};
use crate::support::server::Settings;
use crate::support::summary::{Spread, median};

const SCHEMES: [&str; 3] = ["off", "poll", "callback"];
const HOT: u64 = 0;
const OTHER_KEYS: u64 = 300_000;
const VALUE_BYTES: usize = 100;

/// An owner, and three nodes that own nothing.
fn start<'a>(bench: &'a Bench, scheme: &str) -> Result<Cluster<'a>> {
    Cluster::start(bench, 4, Settings::with_memory(64), &format!("--copies-scheme {scheme}"))
}

/// Repeats `step` on a connection to each node but the owner for `time`, and returns how often.
fn repeat(
    cluster: &Cluster<'_>,
    time: Duration,
    step: impl Fn(&mut Client) -> Result<()> + Sync,
) -> Result<u64> {
    let end = Instant::now() + time;
    thread::scope(|scope| {
        let drive = |mut client: Client| {
            let steps = std::iter::from_fn(|| (Instant::now() < end).then(|| step(&mut client)));
            steps.map(|step| step.map(|()| 1)).sum::<Result<u64>>()
        };
        let threads: Vec<_> = cluster.nodes[1..]
            .iter()
            .map(|node| scope.spawn(move || drive(node.client()?)))
            .collect();
        threads.into_iter().map(|it| it.join().expect("a client does not panic")).sum()
    })
}

pub fn reads(bench: &Bench) -> Result<Report> {
    let (title, time) = ("Reads of a hot key at its owner", Duration::from_secs(bench.scale(5, 1)));
    let mut table =
        Table::new(&["Scheme", "Writes a second", "Reads of the key", "At its owner", "Cut"]);
    let mut bars = Bars::new(&["reads at the owner"]);
    for (scheme, writes) in
        [("off", 0), ("poll", 0), ("callback", 0), ("callback", 10), ("callback", 100)]
    {
        let cluster = start(bench, scheme)?;
        let mut owner = cluster.nodes[0].client()?;
        owner.fill(0..bench.scale(OTHER_KEYS, 1000), VALUE_BYTES, 0)?;
        let read = |client: &mut Client| {
            ensure!(client.get([HOT].into_iter(), VALUE_BYTES)? == [HOT], "the hot key is missing");
            client.get([fastrand::u64(1..OTHER_KEYS)].into_iter(), VALUE_BYTES).map(drop)
        };
        let hot_reads = thread::scope(|scope| {
            let (reading, started) = (scope.spawn(|| repeat(&cluster, time, read)), Instant::now());
            for nth in 1..=writes * time.as_secs() as u32 {
                thread::sleep(
                    (Duration::from_secs(1) * nth / writes).saturating_sub(started.elapsed()),
                );
                owner.fill(HOT..HOT + 1, VALUE_BYTES, 0)?;
            }
            reading.join().expect("a client does not panic")
        })?;
        // The other keys are read as often in all, and each too seldom for a copy.
        let at_owner = owner.stats()?.get("peer_reads")? - hot_reads;
        let share = 100.0 * at_owner as f64 / hot_reads as f64;
        let counts = [writes.into(), hot_reads, at_owner].map(|it| whole(it as f64));
        table.row(
            &[&[scheme.to_owned()][..], &counts, &[format!("{:.1}%", 100.0 - share)]].concat(),
        );
        bars.row(&format!("{scheme}, {writes} writes/s"), &[share]);
    }
    let method = format!(
        "One owner, and three nodes that own nothing with one unpipelined connection each, for \
         {time:?} from a cold start. Half of the reads are of one key, and the rest spread over {} \
         others. The writes are of the hot key.",
        whole(OTHER_KEYS as f64)
    );
    Ok(Report { title, method, table, chart: bars.draw(title, "Percent of the key's reads") })
}

pub fn writes(bench: &Bench) -> Result<Report> {
    let (title, count) =
        ("A key that is written as often as it is read", 3 * round_count(bench) as usize);
    let clusters = SCHEMES.iter().map(|scheme| start(bench, scheme)).collect::<Result<Vec<_>>>()?;
    let (mut rounds, time) = ([const { Vec::new() }; SCHEMES.len()], Duration::from_millis(300));
    for turn in 0..count * SCHEMES.len() {
        let side = (turn + turn / SCHEMES.len()) % SCHEMES.len();
        let pairs = bench.steal.round(|| {
            repeat(&clusters[side], time, |client| {
                client.fill(HOT..HOT + 1, VALUE_BYTES, 0)?;
                client.get([HOT].into_iter(), VALUE_BYTES).map(drop)
            })
        })?;
        rounds[side].push(2.0 * pairs as f64 / time.as_secs_f64());
    }
    let mut table =
        Table::new(&["Scheme", "Requests per second", "Ratio to off (range)", "Recalls"]);
    let mut bars = Bars::new(&["requests"]);
    for ((scheme, own), cluster) in SCHEMES.iter().zip(&rounds).zip(&clusters) {
        let (rate, ratio) = (
            median(own.iter().copied()),
            Spread::of(own.iter().zip(&rounds[0]).map(|(a, b)| a / b)),
        );
        let recalls = cluster.nodes[0].client()?.stats()?.get("copy_recalls")?;
        table.row(&[scheme.to_string(), whole(rate), ratio.to_string(), whole(recalls as f64)]);
        bars.row(scheme, &[rate]);
    }
    let method = format!(
        "One owner, and three nodes that own nothing, each with a connection that writes and reads \
         the key in turn. Medians of {count} alternating rounds of {time:?}."
    );
    Ok(Report { title, method, table, chart: bars.draw(title, "Requests per second") })
}
