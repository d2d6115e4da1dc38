//! Unpipelined requests under a load that keeps the servers busy: one server, and then three.

use std::array;

use anyhow::{Context, Result, ensure};

use super::speed::round_count;
use crate::support::Bench;
use crate::support::cluster::Cluster;
use crate::support::lean::{GETS_PER_SET, MAX_KEYS, Round, Target, VALUE_BYTES};
use crate::support::no_work::NoWork;
use crate::support::report::{Bars, Report, Table, whole};
use crate::support::server::{Program, Server, Settings, for_both};
use crate::support::summary::{Spread, median};

const NODES: usize = 3;
const FIGURES: [&str; 4] =
    ["Requests per CPU-second", "Requests per second", "Median µs", "p99 µs"];

pub fn one_server(bench: &Bench) -> Result<Report> {
    let title = "Unpipelined speed beside a server that does no work";
    let servers = for_both(|program| Server::start(bench, program, Settings::with_memory(1024)))?;
    let no_work = NoWork::start(bench)?;
    let targets = [
        filled(bench, "tidecache", &servers[..1])?,
        filled(bench, "memcached", &servers[1..])?,
        Target::new("no work", &[(no_work.address, no_work.process.id())], key_count(bench)),
    ];

    let headings = ["Server", "Connections", "Ratio to no work", "Ratio to memcached"];
    let mut table = Table::new(&[headings, FIGURES].concat());
    let mut bars = Bars::new(&targets.each_ref().map(|target| target.name));
    for connections in [1, 50, 500] {
        let rounds = alternate(bench, &targets, connections)?;
        let [_, memcached, no_work] = &rounds;
        for (target, own) in targets.iter().zip(&rounds) {
            let cells = [
                target.name.to_owned(),
                connections.to_string(),
                ratio(own, no_work).to_string(),
                ratio(own, memcached).to_string(),
            ];
            table.row(&[cells, figures(own)].concat());
        }
        let heights = rounds.each_ref().map(|own| ratio(own, memcached).median);
        bars.row(&format!("{connections} in flight"), &heights);
    }
    let method = format!(
        "`-t 1`, server and load each pinned to a core. The no-work server reads a request and \
         writes a fixed reply, on epoll. {}",
        describe_load(bench),
    );
    let chart = bars.draw(title, "Requests per CPU-second (memcached = 1)");
    Ok(Report { title, method, table, chart })
}

pub fn pool(bench: &Bench) -> Result<Report> {
    let (title, settings) = ("A cluster beside a pool of memcached", Settings::with_memory(256));
    let cluster = Cluster::start(bench, NODES, settings, "")?;
    cluster.admin("add n1 n2")?;
    let pool = (0..NODES).map(|_| Server::start(bench, Program::Memcached, settings));
    let pool = pool.collect::<Result<Vec<_>>>()?;
    let targets = [filled(bench, "cluster", &cluster.nodes)?, filled(bench, "pool", &pool)?];

    let headings = ["Servers", "Connections", "Ratio to the pool"];
    let mut table = Table::new(&[&headings[..], &FIGURES].concat());
    let mut bars = Bars::new(&targets.each_ref().map(|target| target.name));
    for connections in [3, 15, 150] {
        let rounds = alternate(bench, &targets, connections)?;
        let ratios = rounds.each_ref().map(|own| ratio(own, &rounds[1]));
        for ((target, own), ratio) in targets.iter().zip(&rounds).zip(&ratios) {
            let cells = [target.name.to_owned(), connections.to_string(), ratio.to_string()];
            table.row(&[&cells[..], &figures(own)].concat());
        }
        bars.row(&format!("{connections} in flight"), &ratios.map(|it| it.median));
    }
    let method = format!(
        "{NODES} active nodes, and {NODES} memcached, all with `-t 1` and on one core; the load has \
         another. It divides the keys and the connections among the {NODES} addresses without \
         knowing the cluster's map, so the nodes forward about two requests in three. CPU time is \
         that of all {NODES} processes. {}",
        describe_load(bench),
    );
    let chart = bars.draw(title, "Requests per CPU-second (pool = 1)");
    Ok(Report { title, method, table, chart })
}

fn key_count(bench: &Bench) -> u64 {
    bench.scale(MAX_KEYS, 10_000)
}

fn describe_load(bench: &Bench) -> String {
    format!(
        "The load polls without sleeping, with one request in flight on each connection: \
         {GETS_PER_SET} gets to a set, on {} keys that are all present, with {VALUE_BYTES}-byte \
         values. Medians of {} alternating one-second rounds. Ratios are of requests per \
         CPU-second, round by round, with their range.",
        whole(key_count(bench) as f64),
        round_count(bench),
    )
}

fn filled(bench: &Bench, name: &'static str, servers: &[Server]) -> Result<Target> {
    let places: Vec<_> = servers.iter().map(|server| (server.address, server.pid())).collect();
    let target = Target::new(name, &places, key_count(bench));
    target.fill()?;
    for server in servers {
        let items = server.client()?.stats()?.get("curr_items")?;
        ensure!(items > 0, "{name}: {} holds no items", server.address);
    }
    Ok(target)
}

/// Gives the targets turns, and moves on which goes first, so that drift favours none.
fn alternate<const N: usize>(
    bench: &Bench,
    targets: &[Target; N],
    connections: usize,
) -> Result<[Vec<Round>; N]> {
    let mut rounds = array::from_fn(|_| Vec::new());
    for first in 0..round_count(bench) as usize {
        for side in (first..first + N).map(|turn| turn % N) {
            let target = &targets[side];
            let context = || format!("{} with {connections} connections", target.name);
            let quiet = bench.steal.round(|| target.round(bench, connections));
            rounds[side].push(quiet.with_context(context)?);
        }
    }
    Ok(rounds)
}

fn ratio(own: &[Round], peer: &[Round]) -> Spread {
    Spread::of(own.iter().zip(peer).map(|(own, peer)| own.per_cpu_second / peer.per_cpu_second))
}

/// The cells under [`FIGURES`].
fn figures(rounds: &[Round]) -> [String; 4] {
    let cell = |figure: fn(&Round) -> f64| whole(median(rounds.iter().map(figure)));
    [
        cell(|round| round.per_cpu_second),
        cell(|round| round.per_second),
        cell(|round| round.median_us),
        cell(|round| round.p99_us),
    ]
}
