//! How soon a cluster heals after `kill -9`, and what the death costs in hits.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use etcd_process::Etcd;

use crate::support::Bench;
use crate::support::client::Client;
use crate::support::cluster::Cluster;
use crate::support::report::{Bars, Report, Table, whole};
use crate::support::server::Settings;

/// With two workers, a node is not pinned to a core.
const SETTINGS: Settings = Settings { threads: 2, ..Settings::with_memory(64) };
const VALUE_BYTES: usize = 1000;
const BATCH: usize = 50;

pub fn times(bench: &Bench) -> Result<Report> {
    let (title, idle) = ("Failover", Duration::from_secs(bench.scale(10, 4)));
    let headings = [
        "Nodes",
        "Map",
        "Replicas",
        "Start, s",
        "Idle CPU of the busiest, %",
        "Idle CPU, mean, %",
        "Writes work, s",
    ];
    let (mut table, mut bars) = (Table::new(&headings), Bars::new(&["writes work again"]));
    let all = [
        (3, "Raft", 0),
        (3, "etcd", 0),
        (5, "Raft", 1),
        (5, "etcd", 1),
        (32, "Raft", 0),
        (32, "Raft", 1),
        (32, "etcd", 1),
    ];
    for &(count, store, replicas) in bench.scale(&all[..], &all[..1]) {
        let etcd = (store == "etcd").then(Etcd::start);
        let flags = format!(
            "--replicas {replicas} {}",
            etcd.as_ref().map_or(String::new(), |it| format!("--etcd {}", it.url()))
        );
        let started = Instant::now();
        let mut cluster = Cluster::bootstrap(bench, count, SETTINGS, &flags)?;
        let start = started.elapsed();
        thread::sleep(idle / 2);
        let before = cluster.cpu()?;
        thread::sleep(idle);
        let used: Vec<_> = cluster
            .cpu()?
            .iter()
            .zip(before)
            .map(|(after, before)| 100.0 * (*after - before).div_duration_f64(idle))
            .collect();
        let coordinator =
            cluster.admin("status")?["coordinator"].as_str().and_then(|it| it[1..].parse().ok());
        drop(cluster.nodes.remove(coordinator.unwrap_or(0)));
        let killed = Instant::now();
        while cluster.nodes[0].client()?.set(0..1000, 1, 0).is_err() {
            ensure!(killed.elapsed().as_secs() < 60, "writes did not work again");
            thread::sleep(Duration::from_millis(20));
        }
        let healed = killed.elapsed().as_secs_f64();
        let figures = [
            start.as_secs_f64(),
            used.iter().copied().fold(0.0, f64::max),
            used.iter().sum::<f64>() / count as f64,
            healed,
        ];
        table.row(
            &[
                &[count.to_string(), store.to_owned(), replicas.to_string()][..],
                &figures.map(|it| format!("{it:.2}")),
            ]
            .concat(),
        );
        bars.row(&format!("{count}, {store}, {replicas}"), &[healed]);
    }
    let method = format!(
        "Nodes with `-t 2` start one after another from one command line with `--bootstrap`. The start \
        ends when all are active and the replicas are filled. Idle CPU is a node's share of one core over \
        {} s. The coordinator is then killed, and another node is sent 1,000 writes again and again \
        until all succeed. One run each.",
        idle.as_secs()
    );
    Ok(Report { title, method, table, chart: bars.draw(title, "Seconds") })
}

/// Reads keys of Zipf 0.99 popularity, and stores those that it misses.
struct Traffic {
    cumulative: Vec<f64>,
    random: fastrand::Rng,
}

impl Traffic {
    fn new(keys: usize) -> Self {
        let sums = (1..=keys).scan(0.0, |sum, rank| {
            *sum += (rank as f64).powf(-0.99);
            Some(*sum)
        });
        Self { cumulative: sums.collect(), random: fastrand::Rng::with_seed(1) }
    }

    /// The hit ratio, in percent.
    fn run(&mut self, client: &mut Client, reads: usize) -> Result<f64> {
        let (total, mut hits) = (self.cumulative[self.cumulative.len() - 1], 0);
        for _ in 0..reads / BATCH {
            let draws = std::iter::repeat_with(|| self.random.f64() * total).take(BATCH);
            let ids: Vec<_> =
                draws.map(|draw| self.cumulative.partition_point(|&it| it < draw) as u64).collect();
            let found = client.get(ids.iter().copied(), VALUE_BYTES)?;
            hits += found.len();
            client.set(ids.into_iter().filter(|it| !found.contains(it)), VALUE_BYTES, 0)?;
        }
        Ok(100.0 * hits as f64 / reads as f64)
    }
}

pub fn hits(bench: &Bench) -> Result<Report> {
    let (title, keys) = ("Hit ratio after a failover", bench.scale(1_000_000, 100_000));
    let (warming, window, megabytes) = bench.scale((6_000_000, 100_000, 64), (100_000, 10_000, 8));
    let series = ["Before", "Just after", "After the refill", "Later"];
    let (mut table, mut bars) =
        (Table::new(&[&["Replicas"][..], &series].concat()), Bars::new(&series));
    for replicas in bench.scale(0..2, 1..2) {
        let mut cluster = Cluster::bootstrap(
            bench,
            5,
            Settings { megabytes, ..SETTINGS },
            &format!("--replicas {replicas}"),
        )?;
        let (mut traffic, mut client) = (Traffic::new(keys), cluster.nodes[0].client()?);
        traffic.run(&mut client, warming)?;
        ensure!(
            client.stats()?.get("evictions")? > 0 || bench.options.quick,
            "the cache is not full"
        );
        let before = traffic.run(&mut client, window)?;
        cluster.nodes.pop();
        while client.stats()?.get("cluster_members")? == 5 {
            thread::sleep(Duration::from_millis(5));
        }
        let just_after = traffic.run(&mut client, window)?;
        cluster.await_replicas()?;
        let refilled = traffic.run(&mut client, window)?;
        traffic.run(&mut client, warming / 3)?;
        let figures = [before, just_after, refilled, traffic.run(&mut client, window)?];
        table.row(&[&[replicas.to_string()][..], &figures.map(|it| format!("{it:.1}"))].concat());
        bars.row(&format!("{replicas} replicas"), &figures);
    }
    let method = format!(
        "Five nodes with `-m {megabytes}` are filled by {} reads of {} keys with Zipf 0.99 popularity; \
        each miss stores a value of {VALUE_BYTES} bytes. One node is then killed. Each figure is the \
        percentage of hits in {} reads. The last is taken {} reads later, and shows what four nodes can hold.",
        whole(warming as f64),
        whole(keys as f64),
        whole(window as f64),
        whole(warming as f64 / 3.0),
    );
    Ok(Report { title, method, table, chart: bars.draw(title, "Hits, %") })
}
