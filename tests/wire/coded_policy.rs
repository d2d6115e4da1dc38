//! The `samplex` policy with erasure-coded chunks, and what it reports.

use crate::http::fetch;
use crate::sim::rows;
use crate::support::server::Memcached;
use crate::support::{Client, Server, noise};

const CONFIG: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/bench/coded.toml");
const ORIGINS: [&str; 6] = ["oregon", "california", "ohio", "tokyo", "ireland", "sao-paulo"];
const CHUNK_BYTES: usize = 21 << 10;

/// A server with room for about 360 chunks, which knows the latencies of [`ORIGINS`].
fn start() -> Server {
    let flags = "-l 127.0.0.1:0 --http-listen 127.0.0.1:0 -t 2 -m 8 --config".split(' ');
    Server::with_only(&flags.chain([CONFIG]).collect::<Vec<_>>())
}

/// The mean wait of the benchmark's workload, and the least possible with the chunks held.
fn waits(address: impl std::fmt::Display, flags: &str) -> (f64, f64) {
    let rows = rows(&format!("--coded --chunk-bytes {CHUNK_BYTES} --server {address} {flags}"));
    assert!((300..400).contains(&rows[0]["capacity_chunks"].as_u64().unwrap()), "{rows:?}");
    (rows[0]["mean_ms"].as_f64().unwrap(), rows[1]["mean_ms"].as_f64().unwrap())
}

/// Reads an item as a look-aside client, and returns how many of its chunks were cached.
fn read(client: &mut Client, item: &str, chunks: usize) -> usize {
    let keys = (0..chunks).map(|index| format!("{item}#{index}/{chunks}@{}", ORIGINS[index % 6]));
    let keys: Vec<_> = keys.collect();
    let hits = client.retrieve(&format!("get {}", keys.join(" ")));
    for (index, key) in keys.iter().enumerate() {
        let value = noise(index as u64, CHUNK_BYTES);
        match hits.iter().find(|hit| hit.key == *key) {
            Some(hit) => assert!(hit.value == value, "{key} changed"),
            None => client.set(key, value),
        }
    }
    hits.len()
}

#[test]
fn the_wait_is_near_the_optimum_and_well_below_memcacheds() {
    let (server, memcached) = (start(), Memcached::start("-m 8"));
    let (wait, optimum) = waits(server.address(), "--requests 30000");
    let (peer, _) = waits(memcached.address, "--requests 30000");
    assert!(wait <= optimum * 1.04, "{wait} ms against an optimum of {optimum}");
    assert!(wait <= peer * 0.88, "{wait} ms against memcached's {peer}");
}

#[test]
fn latencies_are_learned_from_the_delay_of_sets() {
    let server = Server::start("-m 8 --policy samplex");
    rows(&format!("--coded --requests 50 --delay-scale 0.2 --server {}", server.address()));
    let stats = server.client().stats("origins");
    // A busy machine can only make a delay longer.
    for (origin, least) in [("oregon", 25.0), ("tokyo", 95.0), ("sao-paulo", 160.0)] {
        let learned: f64 = stats.text(&format!("{origin}:latency_ms")).parse().unwrap();
        assert!(learned >= least, "{stats:?}");
    }
}

#[test]
fn ordinary_and_look_alike_keys_work_beside_chunks_in_a_full_cache() {
    const HOT: usize = 300;
    let server = start();
    let mut client = server.client();
    client.set_many("hot", 0..HOT, 0, 200);
    // Each round brings more chunks than fit, and the items stay popular.
    for round in 0..6 {
        for item in 0..80 {
            read(&mut client, &format!("item{item}"), 6);
            if item % 10 == 0 {
                assert_eq!(client.get_many("hot", 0..HOT).len(), HOT, "round {round}");
            }
        }
    }
    assert!(client.stat("evictions") > 0 && client.stat("coded_bytes") > 6 << 20);
    let shapes = ["plain", "v#6/6", "v#0/33", "v#01/6", "v#1/6@", "v#1/6@a@b", "#0/1", "v#1/6x"];
    for (trial, key) in shapes.iter().cycle().take(40).enumerate() {
        let value = noise(trial as u64, 200);
        client.ask(&format!("delete {key}"));
        client.set(key, &value);
        client.set_many("small", trial * 200..(trial + 1) * 200, 0, 200);
        read(&mut client, &format!("item{trial}"), 6);
        assert!(client.get(key) == Some(value), "{key} is gone in trial {trial}");
        assert_eq!(client.get_many("hot", 0..HOT).len(), HOT, "trial {trial}");
    }
}

#[test]
fn popular_items_of_any_number_of_chunks_outlast_a_scan() {
    let server = start();
    let mut client = server.client();
    let popular = [1, 2, 6, 15, 31, 32];
    for round in 0..8 {
        // More chunks than fit, of items that are never read again.
        (1..=32).for_each(|chunks| _ = read(&mut client, &format!("cold{round}"), chunks));
        let found = popular.map(|chunks| read(&mut client, "popular", chunks));
        assert!(round < 4 || found == popular, "round {round}: {found:?}");
        for _ in 0..20 {
            popular.iter().for_each(|&chunks| _ = read(&mut client, "popular", chunks));
        }
    }
    assert!(client.stat("coded_decisions") > 0);
}

#[test]
fn stats_and_metrics_show_the_time_saved_and_each_origins_latency() {
    let server = start();
    let mut client = server.client();
    assert_eq!([(); 2].map(|()| read(&mut client, "item", 6)), [0, 6]);
    assert_eq!(client.ask("delete item#0/6@oregon"), "DELETED");
    assert_eq!(read(&mut client, "item", 6), 5);
    // It waited 803.9, 0 and 128.3 ms, where it would have waited 803.9 each time.
    let stats = client.stats("");
    stats.expect("coded_requests=3 coded_waited_ms=932 coded_saved_ms=1480 coded_decisions=0");
    assert!((6 * CHUNK_BYTES..7 * CHUNK_BYTES).contains(&stats.number("coded_bytes")));
    assert!(stats.0.keys().all(|name| !name.contains(':')));
    client.stats("origins").expect("tokyo:latency_ms=479.300 oregon:latency_ms=128.300");

    assert_eq!(client.ask("stats reset"), "RESET");
    client.stats("").expect("coded_requests=0 coded_saved_ms=0");
    let (_, metrics) = fetch(&server, "/metrics");
    for start in [
        "tidecache_coded_saved_seconds_total 1",
        "tidecache_coded_requests_total 3",
        "tidecache_origin_latency_seconds{origin=\"ohio\"} 0.3455",
    ] {
        assert!(metrics.lines().any(|line| line.starts_with(start)), "no {start} in\n{metrics}");
    }
}

#[test]
fn a_client_can_report_a_fetch() {
    let server = start();
    let mut client = server.client();
    assert_eq!(client.ask("origin_latency ohio 445.5"), "OK");
    client.send("origin_latency lima 12.5 noreply\r\n");
    for (words, cause) in [
        ("", "usage"),
        ("lima", "usage"),
        ("lima 1 2", "usage"),
        ("li:ma 1", "name"),
        ("lima -1", "0 to 60000"),
        ("lima NaN", "0 to 60000"),
        ("lima 60001", "0 to 60000"),
        ("lima soon", "0 to 60000"),
    ] {
        let reply = client.ask(&format!("origin_latency {words}"));
        assert!(reply.starts_with("CLIENT_ERROR") && reply.contains(cause), "{words}: {reply}");
    }
    client.stats("origins").expect("ohio:latency_ms=355.500 lima:latency_ms=12.500");

    let replies: Vec<_> =
        (7..=256).map(|n| client.ask(&format!("origin_latency o{n} 1"))).collect();
    assert_eq!(replies[248..], ["OK", "SERVER_ERROR too many origins"]);
}
