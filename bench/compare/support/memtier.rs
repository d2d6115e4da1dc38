//! Rounds of memtier_benchmark against both servers, checked against the servers' own counters.

use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::sched::CpuSet;
use tempfile::NamedTempFile;

use super::client::Keys;
use super::process::Process;
use super::procfs::CpuTime;
use super::server::{Program, Server, Settings, for_both};
use super::summary::{Spread, median};
use super::{Bench, MIB};

pub const KEYS: Keys = Keys { prefix: "memtier-", digits: 0 };
/// So many keys that a write all but never finds its key in the cache.
const ENDLESS_KEYS: u64 = 2_000_000_000;

/// One kind of traffic, and the cache that it meets.
#[derive(Clone, Copy)]
pub struct Load {
    pub name: &'static str,
    pub protocol: &'static str,
    pub clients: u64,
    pub pipeline: u64,
    /// Keys written to keys read.
    pub ratio: &'static str,
    pub keys_per_get: u64,
    pub value_bytes: usize,
    /// Items stored beforehand.
    pub items: u64,
    /// Writes new keys into a cache that is too small for `items`.
    pub evicts: bool,
    /// Requests a second on each connection.
    pub rate_limit: Option<u64>,
}

impl Load {
    pub const UNPIPELINED: Self = Self {
        name: "unpipelined",
        protocol: "text",
        clients: 50,
        pipeline: 1,
        ratio: "1:10",
        keys_per_get: 1,
        value_bytes: 100,
        items: 1_000_000,
        evicts: false,
        rate_limit: None,
    };
    pub const PIPELINED: Self =
        Self { name: "pipelined", clients: 20, pipeline: 32, ..Self::UNPIPELINED };
    pub const LARGE: Self =
        Self { name: "large", clients: 4, value_bytes: MIB, items: 200, ..Self::UNPIPELINED };

    /// The flags that tell this load from others.
    pub fn flags(&self) -> String {
        let Self { protocol, clients, pipeline, ratio, value_bytes, .. } = self;
        let mut flags = format!(
            "-P memcache_{protocol} -c {clients} --pipeline={pipeline} --ratio={ratio} -d {value_bytes}"
        );
        if self.keys_per_get > 1 {
            flags += &format!(" --multi-key-get={}", self.keys_per_get);
        }
        if let Some(rate) = self.rate_limit {
            flags += &format!(" --rate-limiting={rate}");
        }
        flags
    }
}

/// One second of one load on one server. A multi-get is one request.
pub struct Round {
    /// A count, because the duration that memtier_benchmark reports is now and then far too short.
    pub requests: f64,
    pub p99_ms: f64,
    pub cpu: CpuTime,
}

impl Round {
    pub fn per_cpu_second(&self) -> f64 {
        self.requests / self.cpu.total.as_secs_f64()
    }
}

/// The rounds of tidecache and of memcached.
pub struct Rounds(pub [Vec<Round>; 2]);

impl Rounds {
    pub fn medians(&self, figure: impl Fn(&Round) -> f64) -> [f64; 2] {
        self.0.each_ref().map(|rounds| median(rounds.iter().map(&figure)))
    }

    /// tidecache's figure over memcached's, round by round.
    pub fn ratio(&self, figure: impl Fn(&Round) -> f64) -> Spread {
        let [ours, theirs] = &self.0;
        Spread::of(ours.iter().zip(theirs).map(|(ours, theirs)| figure(ours) / figure(theirs)))
    }
}

/// Both servers, holding the items of a load.
pub struct Pair<'a> {
    bench: &'a Bench,
    servers: [Server; 2],
    items: u64,
}

impl<'a> Pair<'a> {
    pub fn start(bench: &'a Bench, load: &Load, threads: usize) -> Result<Self> {
        Self::of(bench, load, threads, |program, settings| Server::start(bench, program, settings))
    }

    /// Lets `start` put another server in either program's place.
    pub fn of(
        bench: &'a Bench,
        load: &Load,
        threads: usize,
        start: impl Fn(Program, Settings) -> Result<Server>,
    ) -> Result<Self> {
        let items = load.items / bench.scale(1, 10);
        let megabytes = if load.evicts { bench.scale(64, 6) } else { 1024 };
        let large_items = load.value_bytes >= MIB;
        let settings = Settings { threads, large_items, ..Settings::with_memory(megabytes) };
        let servers = for_both(|program| {
            let server = start(program, settings)?;
            let mut client = server.client()?.with_keys(KEYS);
            // memcached evicts within a size class, so these keys are as long as the load's.
            let first = if load.evicts { ENDLESS_KEYS } else { 1 };
            client.fill(first..first + items, load.value_bytes, 0)?;
            let evictions = client.stats()?.get("evictions")?;
            ensure!((evictions > 0) == load.evicts, "{} evicted {evictions}", program.name());
            Ok(server)
        })?;
        Ok(Self { bench, servers, items })
    }

    /// Gives the servers turns, and swaps which goes first, so that drift favours neither.
    pub fn alternate(&self, load: &Load, rounds: u32) -> Result<Rounds> {
        let mut results = [Vec::new(), Vec::new()];
        for round in 0..rounds as usize {
            for side in [round % 2, 1 - round % 2] {
                let server = &self.servers[side];
                let context = || format!("{} under {}", server.program.name(), load.flags());
                let quiet = self.bench.steal.round(|| self.round(server, load));
                results[side].push(quiet.with_context(context)?);
            }
        }
        Ok(Rounds(results))
    }

    fn round(&self, server: &Server, load: &Load) -> Result<Round> {
        let mut client = server.client()?;
        let (stats_before, cpu_before) = (client.stats()?, CpuTime::of(server.pid())?);
        let keys = if load.evicts { ENDLESS_KEYS } else { self.items };
        let cores = server.pinned.then_some(self.bench.cores.load);
        let results =
            Run { address: server.address, keys, seconds: 1, cores }.of(self.bench, load)?;
        let cpu = CpuTime::of(server.pid())?.since(cpu_before);
        let stats = client.stats()?;

        let counted = |name| anyhow::Ok(stats.get(name)? - stats_before.get(name)?);
        let figure = |path| results.figure(path);
        // memtier_benchmark takes some error replies for successes, and quietly shortens a
        // multi-get to suit the ratio.
        ensure!(counted("get_misses")? == 0, "a stored key was missing");
        for (stat, path, keys) in
            [("get_hits", "/Gets/Count", load.keys_per_get), ("total_items", "/Sets/Count", 1)]
        {
            let (served, asked) = (counted(stat)?, figure(path)? as u64 * keys);
            let in_flight = load.clients * load.pipeline * keys;
            ensure!((asked..=asked + in_flight).contains(&served), "{stat}: {served} of {asked}");
        }
        let requests = figure("/Totals/Count")?;
        ensure!(requests > 0.0, "no request was answered");
        Ok(Round { requests, p99_ms: figure("/Totals/Percentile Latencies/p99.00")?, cpu })
    }
}

/// What memtier_benchmark reports.
pub struct Results(serde_json::Value);

impl Results {
    pub fn figure(&self, path: &str) -> Result<f64> {
        let figure = self.0["ALL STATS"].pointer(path).and_then(|it| it.as_f64());
        figure.with_context(|| format!("no {path} in memtier_benchmark's results"))
    }
}

/// One run of memtier_benchmark, on the keys from 1 to `keys`.
pub struct Run {
    pub address: SocketAddr,
    pub keys: u64,
    pub seconds: u64,
    pub cores: Option<CpuSet>,
}

impl Run {
    pub fn of(&self, bench: &Bench, load: &Load) -> Result<Results> {
        let results = NamedTempFile::new()?;
        let mut command = Command::new(&bench.options.memtier);
        command
            .args(load.flags().split(' '))
            .arg(format!("--server={}", self.address.ip()))
            .arg(format!("--port={}", self.address.port()))
            .args(["--threads=1", "--hide-histogram", "--key-minimum=1"])
            .arg(format!("--key-prefix={}", KEYS.prefix))
            .arg(format!("--key-maximum={}", self.keys))
            .arg(format!("--test-time={}", self.seconds))
            // Otherwise every connection of every round asks for the same keys in the same order.
            .args(["--distinct-client-seed", "--randomize"])
            .arg("--json-out-file")
            .arg(results.path());
        let mut process = Process::spawn(&mut command, self.cores)?;
        process.finish(Duration::from_secs(self.seconds + 30))?;
        // It logs an error reply, and exits with 0 all the same.
        let log = process.log()?.to_lowercase();
        let is_bad = |line: &&str| ["error", "fail", "dropped"].iter().any(|it| line.contains(it));
        if let Some(line) = log.lines().find(is_bad) {
            bail!("memtier_benchmark: {line}");
        }
        Ok(Results(serde_json::from_slice(&std::fs::read(&results)?)?))
    }
}
