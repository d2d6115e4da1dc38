//! A long run of everything at once, in which memory must stay flat and no value may be wrong.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fastrand::Rng;
use tidecache::testkit::internals::LineChart;

use crate::support::client::Client;
use crate::support::cluster::{Cluster, total};
use crate::support::procfs::resident_bytes;
use crate::support::report::{Report, Table, whole};
use crate::support::server::Settings;
use crate::support::{Bench, MIB};

const NODES: usize = 3;
const MEGABYTES: usize = 32;
const FLAGS: &str = "--copies-scheme callback --cooperative-prefixes blk:";
const CLIENTS: u64 = 4;
const KEYS_EACH: usize = 20_000;
const CHANGES: [&str; 5] = ["add n1 n2", "remove n0", "rebalance", "add n0", "remove n1 n2"];
/// The run is reported in this many parts.
const PERIODS: usize = 6;

#[derive(Default)]
struct Tally {
    stop: AtomicBool,
    requests: AtomicU64,
    hits: AtomicU64,
}

/// What a client last wrote to one of its keys.
#[derive(Clone, Copy)]
struct Written {
    seed: u64,
    /// With room for the rounding of the nodes' clocks.
    gone_by: Option<Instant>,
}

impl Written {
    /// Of 8 bytes to 16 KiB, and one in 500 up to 1 MiB.
    fn value(self) -> Vec<u8> {
        let mut rng = Rng::with_seed(self.seed);
        let doublings = if rng.u16(..500) == 0 { 17.0 } else { 11.0 };
        let mut value = vec![0; (8.0 * (rng.f64() * doublings).exp2()) as usize];
        rng.fill(&mut value);
        value
    }
}

/// Uses keys of its own through every node, so it knows what each read may return.
fn drive(id: u64, nodes: &[SocketAddr], tally: &Tally) -> Result<()> {
    let (mut rng, mut written) = (Rng::with_seed(id), vec![None::<Written>; KEYS_EACH]);
    let mut clients: Vec<_> = nodes.iter().map(|&it| Client::connect(it)).collect::<Result<_>>()?;
    while !tally.stop.load(Relaxed) {
        let (node, number) =
            (rng.usize(..nodes.len()), (rng.f64().powi(6) * KEYS_EACH as f64) as usize);
        if rng.u8(..50) == 0 {
            clients[node] = Client::connect(nodes[node])?;
        }
        let is_block = number % 4 == 3;
        let key = format!("{}{id}:{number}", if is_block { "blk:" } else { "" });
        let (client, asked) = (&mut clients[node], Instant::now());
        let found = client.read(&key)?;
        if let Some(found) = &found {
            let live = written[number].filter(|it| it.gone_by.is_none_or(|time| asked < time));
            ensure!(live.is_some_and(|it| it.value() == *found), "{key} has a wrong value");
            tally.hits.fetch_add(1, Relaxed);
        }
        if found.is_none() || rng.u8(..40) == 0 {
            let ttl = if !is_block && rng.u8(..3) == 0 { rng.u32(1..30) } else { 0 };
            let mut new =
                Written { seed: if is_block { number as u64 } else { rng.u64(..) }, gone_by: None };
            client.write(&key, ttl, &new.value())?;
            new.gone_by =
                (ttl > 0).then(|| Instant::now() + Duration::from_secs(u64::from(ttl) + 2));
            written[number] = Some(new);
        } else if rng.u8(..100) == 0 {
            client.delete(&key)?;
            written[number] = None;
        }
        tally.requests.fetch_add(1, Relaxed);
        thread::sleep(Duration::from_millis(2));
    }
    Ok(())
}

pub fn run(bench: &Bench) -> Result<Report> {
    let length = Duration::from_secs(bench.scale(bench.options.minutes * 60, 6));
    let settings = Settings { threads: 2, ..Settings::with_memory(MEGABYTES) };
    let (cluster, tally) = (Cluster::start(bench, NODES, settings, FLAGS)?, Tally::default());
    let nodes: Vec<_> = cluster.nodes.iter().map(|it| it.address).collect();
    thread::scope(|scope| {
        let (nodes, tally) = (&nodes, &tally);
        let client =
            |id| move || drive(id, nodes, tally).inspect_err(|_| tally.stop.store(true, Relaxed));
        let clients: Vec<_> = (0..CLIENTS).map(|id| scope.spawn(client(id))).collect();
        let report = observe(&cluster, tally, length);
        tally.stop.store(true, Relaxed);
        clients.into_iter().try_for_each(|it| it.join().expect("a client does not panic"))?;
        report
    })
}

/// Changes the cluster again and again, and watches its memory.
fn observe(cluster: &Cluster<'_>, tally: &Tally, length: Duration) -> Result<Report> {
    let (title, started) = ("Soak", Instant::now());
    let mut table = Table::new(&[
        "By minute",
        "Reads",
        "Hits checked",
        "Connections",
        "Migrations",
        "Evictions",
        "Expired",
        "Most resident MiB of each node",
    ]);
    let (mut curves, mut changes) = (vec![Vec::new(); NODES], 0);
    for period in 1..=PERIODS {
        let mut most = [0.0_f64; NODES];
        while started.elapsed() < length * period as u32 / PERIODS as u32
            && !tally.stop.load(Relaxed)
        {
            thread::sleep((length / 20).min(Duration::from_secs(10)));
            cluster.admin(&format!("{} --force", CHANGES[changes % CHANGES.len()]))?;
            changes += 1;
            for (node, server) in cluster.nodes.iter().enumerate() {
                let megabytes = resident_bytes(server.pid())? as f64 / MIB as f64;
                curves[node].push((started.elapsed().as_secs_f64() / 60.0, megabytes));
                most[node] = most[node].max(megabytes);
            }
        }
        let sum = |stat| total(&cluster.nodes, stat);
        let counts = [
            started.elapsed().as_secs() / 60,
            tally.requests.load(Relaxed),
            tally.hits.load(Relaxed),
            sum("total_connections")?,
            changes as u64,
            sum("evictions")?,
            sum("reclaimed")?,
        ];
        let most = most.map(|it| format!("{it:.1}")).join(", ");
        table.row(&[&counts.map(|it| whole(it as f64))[..], &[most]].concat());
    }
    let method = format!(
        "{NODES} nodes with `-m {MEGABYTES} -t 2 {FLAGS}`. {CLIENTS} clients read, write and delete values of \
         8 bytes to 1 MiB through all of them, and reconnect at \
         one read in 50. A quarter are blocks, and a \
         quarter live under 30 s. Every few seconds nodes are added, removed or rebalanced. An error, or a \
         hit that is not the last value written or has expired, fails the run. Counts are totals."
    );
    let series =
        curves.into_iter().enumerate().map(|(node, it)| (format!("n{node}"), it)).collect();
    let [x_label, y_label] = ["Minutes", "Resident MiB"].map(str::to_owned);
    let chart =
        LineChart { title: title.to_owned(), x_label, y_label, series, ..LineChart::default() };
    Ok(Report { title, method, table, chart: chart.svg() })
}
