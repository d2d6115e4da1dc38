//! The hit ratio while a cache grows from two nodes to four.

use std::net::SocketAddr;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use tidecache::testkit::internals::LineChart;

use crate::support::Bench;
use crate::support::client::Client;
use crate::support::cluster::{Cluster, total};
use crate::support::memtier::{KEYS, Load, Run};
use crate::support::pool::Proxy;
use crate::support::report::{Report, Table, whole};
use crate::support::server::{Program, Server, Settings};

/// Limited, so that both caches get the same traffic and are refilled equally fast.
const LOAD: Load =
    Load { clients: 10, pipeline: 8, ratio: "1:4", rate_limit: Some(5000), ..Load::PIPELINED };
const SETTINGS: Settings = Settings::with_memory(256);
const SAMPLE: Duration = Duration::from_millis(250);

/// What the servers had counted at one moment.
#[derive(Clone, Copy)]
struct Sample {
    seconds: f64,
    hits: u64,
    misses: u64,
}

struct Timeline<'a> {
    bench: &'a Bench,
    keys: u64,
    /// Of load before the resize, and after it.
    seconds: [u64; 2],
}

pub fn run(bench: &Bench) -> Result<Report> {
    let (keys, seconds) = (bench.scale(100_000, 10_000), bench.scale([4, 12], [1, 2]));
    let timeline = Timeline { bench, keys, seconds };
    let title = "From 2 nodes to 4 under load";
    let mut table = Table::new(&["Cache", "Reads", "Misses", "Lowest hit ratio", "Last hit ratio"]);
    let mut chart = LineChart {
        title: title.into(),
        x_label: "Seconds".into(),
        y_label: "Hit ratio".into(),
        markers: vec![("2 to 4 nodes".into(), seconds[0] as f64)],
        ..LineChart::default()
    };
    for (name, samples) in
        [("tidecache", timeline.of_cluster()?), ("memcached behind twemproxy", timeline.of_pool()?)]
    {
        let points = samples.windows(2).filter_map(|pair| {
            let (hits, misses) = (pair[1].hits - pair[0].hits, pair[1].misses - pair[0].misses);
            (hits + misses > 0).then(|| (pair[1].seconds, hits as f64 / (hits + misses) as f64))
        });
        let (points, last): (Vec<_>, _) = (points.collect(), samples[samples.len() - 1]);
        let ratios = || points.iter().map(|(_, ratio)| *ratio);
        table.row(&[
            name.to_owned(),
            whole((last.hits + last.misses) as f64),
            whole(last.misses as f64),
            format!("{:.4}", ratios().fold(f64::NAN, f64::min)),
            format!("{:.4}", ratios().next_back().unwrap_or(f64::NAN)),
        ]);
        chart.series.push((name.to_owned(), points));
    }
    let method = format!(
        "{} keys are stored on two nodes, and memtier_benchmark runs with `{}` through one address. \
         After {} s, tidecache gets `admin add` for two standbys while the load goes on; twemproxy \
         (ketama) is restarted with four servers, and the load with it. Only the load's random \
         writes refill a cache. Hit ratios are the servers' own counts over each {SAMPLE:?}.",
        whole(keys as f64),
        LOAD.flags(),
        seconds[0],
    );
    Ok(Report { title, method, table, chart: chart.svg() })
}

impl Timeline<'_> {
    fn fill(&self, address: SocketAddr) -> Result<()> {
        Client::connect(address)?.with_keys(KEYS).fill(1..self.keys + 1, LOAD.value_bytes, 0)
    }

    fn load(&self, address: SocketAddr, seconds: u64) -> Result<()> {
        let run = Run { address, keys: self.keys, seconds, cores: Some(self.bench.cores.load) };
        run.of(self.bench, &LOAD).map(drop)
    }

    fn of_cluster(&self) -> Result<Vec<Sample>> {
        let cluster = Cluster::start(self.bench, 4, SETTINGS, "")?;
        let (address, [before, after]) = (cluster.nodes[0].address, self.seconds);
        cluster.admin("add n1")?;
        self.fill(address)?;
        sample_during(&cluster.nodes, || {
            thread::scope(|scope| {
                let load = scope.spawn(|| self.load(address, before + after));
                thread::sleep(Duration::from_secs(before));
                cluster.admin("add n2 n3")?;
                load.join().map_err(|_| anyhow!("the load panicked"))?
            })
        })
    }

    fn of_pool(&self) -> Result<Vec<Sample>> {
        let servers = (0..4).map(|_| Server::start(self.bench, Program::Memcached, SETTINGS));
        let servers = servers.collect::<Result<Vec<_>>>()?;
        let proxy = Proxy::start(self.bench, &servers[..2])?;
        self.fill(proxy.address)?;
        sample_during(&servers, || {
            self.load(proxy.address, self.seconds[0])?;
            drop(proxy);
            let proxy = Proxy::start(self.bench, &servers)?;
            self.load(proxy.address, self.seconds[1])
        })
    }
}

fn sample_during(
    servers: &[Server],
    work: impl FnOnce() -> Result<()> + Send,
) -> Result<Vec<Sample>> {
    let started = Instant::now();
    let sample = || {
        let (hits, misses) = (total(servers, "get_hits")?, total(servers, "get_misses")?);
        anyhow::Ok(Sample { seconds: started.elapsed().as_secs_f64(), hits, misses })
    };
    let mut samples = vec![sample()?];
    thread::scope(|scope| {
        let work = scope.spawn(work);
        while !work.is_finished() {
            thread::sleep(SAMPLE);
            samples.push(sample()?);
        }
        work.join().map_err(|_| anyhow!("the load panicked"))??;
        Ok(samples)
    })
}
