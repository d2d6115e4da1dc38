//! Keeping the cache over a restart, with `-e`.

use std::path::PathBuf;

use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::support::{MIB, Server, eventually, noise};

/// Saved by a server that was sent `ms plain 5 F7 E42`, `ms AAE= 2 b T4000000000`, `ms long 9000`,
/// `ms brief 1 T5`, `md plain I E43` and `mg plain`.
const VERSION_1: &[u8] = include_bytes!("../fixtures/snapshot-v1");

struct Place(TempDir);

impl Place {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn file(&self) -> PathBuf {
        self.0.path().join("snapshot")
    }

    fn start(&self, flags: &str) -> Server {
        Server::start(&format!("-e {} {flags}", self.file().display()))
    }

    /// Leaves a snapshot of 20,000 items of 1 kB.
    fn with_snapshot() -> Self {
        let place = Self::new();
        let server = place.start("");
        server.client().set_many("k", 0..20_000, 0, 1000);
        stop(server, Signal::SIGTERM);
        place
    }
}

fn stop(mut server: Server, signal: Signal) {
    server.process.signal(signal);
    assert_eq!(server.process.wait().success(), signal != Signal::SIGKILL);
}

#[test]
fn items_come_back_with_their_flags_expiry_and_tokens() {
    let place = Place::new();
    for signal in [Signal::SIGTERM, Signal::SIGUSR1] {
        let server = place.start("");
        let mut client = server.client();
        client.set_many("k", 0..5000, 0, 300);
        client.store("set big 4000000000 4000000000", noise(1, MIB + 5));
        client.store("set brief 0 2", "x");
        let before = client.ask("mg big f c s");
        stop(server, signal);

        let server = place.start("-t 3 --policy lru");
        let mut client = server.client();
        assert_eq!(client.ask("mg big f c s"), before);
        assert_ne!(client.ask("mg big t"), "HD t-1");
        assert_eq!(client.get("big").unwrap(), noise(1, MIB + 5));
        assert_eq!(client.get_many("k", 0..5000).len(), 5000);
        eventually("the brief item expires", || client.get("brief").is_none());
        client.set("new", "x");
        let token = |reply: String| {
            reply.split(" c").nth(1).unwrap().split(' ').next().unwrap().parse::<u64>().unwrap()
        };
        assert!(token(client.ask("mg new c")) > token(before));
    }
}

#[test]
fn popular_items_are_still_preferred_afterwards() {
    let place = Place::new();
    let server = place.start("-m 8 --policy s3fifo");
    let mut client = server.client();
    client.set_many("hot", 0..1000, 0, 1000);
    (0..3).for_each(|_| drop(client.get_many("hot", 0..1000)));
    client.set_many("cold", 0..1000, 0, 1000);
    stop(server, Signal::SIGTERM);

    let server = place.start("-m 8 --policy s3fifo");
    let mut client = server.client();
    client.set_many("flood", 0..30_000, 0, 1000);
    assert!(client.get_many("hot", 0..1000).len() > 900);
    assert!(client.get_many("cold", 0..1000).len() < 100);
}

#[test]
fn a_snapshot_is_used_once_so_a_crash_brings_nothing_back() {
    let place = Place::with_snapshot();
    let server = place.start("");
    assert_eq!(server.client().ask("delete k1"), "DELETED");
    stop(server, Signal::SIGKILL);
    assert_eq!(place.start("").client().stat("curr_items"), 0);
}

#[test]
fn a_kill_during_the_save_loses_only_the_snapshot() {
    let place = Place::new();
    let mut server = place.start("-m 512");
    server.client().set_many("k", 0..400, 0, MIB);
    server.process.signal(Signal::SIGTERM);
    let part = place.0.path().join("snapshot.part");
    eventually("the save starts", || part.exists() || place.file().exists());
    server.process.signal(Signal::SIGKILL);
    server.process.wait();
    let expected = if place.file().exists() { 400 } else { 0 };

    let server = place.start("-m 512");
    assert_eq!(server.client().stat("curr_items"), expected);
    assert!(!part.exists());
}

#[test]
fn damage_costs_only_the_items_from_there_on() {
    let whole = std::fs::read(Place::with_snapshot().file()).unwrap();
    let changed = |at: usize| [&whole[..at], &[whole[at] ^ 1], &whole[at + 1..]].concat();
    let half = whole.len() / 2;
    for (bytes, kept) in [
        (whole[..half].to_vec(), 5_000..15_000),
        (changed(half), 5_000..15_000),
        (changed(0), 0..1),
        (changed(9), 0..1),
        (changed(15), 0..1),
        (Vec::new(), 0..1),
    ] {
        let place = Place::new();
        std::fs::write(place.file(), bytes).unwrap();
        let server = place.start("");
        let items = server.client().get_many("k", 0..20_000);
        assert!(kept.contains(&items.len()), "{} items", items.len());
        assert!(items.iter().all(|item| item.value == items[0].value));
    }
}

#[test]
fn a_smaller_cache_loads_what_fits() {
    let server = Place::with_snapshot();
    let server = server.start("-m 8");
    let stats = server.client().stats("");
    assert!((6_000..8_200).contains(&stats.number("curr_items")));
    assert!(stats.number("used_bytes") <= 8 * MIB);
}

#[test]
fn a_failed_save_still_stops_cleanly_and_leaves_nothing() {
    let place = Place::new();
    let server = place.start("");
    server.client().set("k", "x");
    std::fs::create_dir(place.file()).unwrap();
    stop(server, Signal::SIGTERM);
    assert_eq!(std::fs::read_dir(place.0.path()).unwrap().count(), 1);
    assert_eq!(place.start("").client().get("k"), None);
}

#[test]
fn a_delayed_flush_is_not_escaped_by_restarting() {
    let place = Place::new();
    let server = place.start("");
    server.client().set("k", "x");
    assert_eq!(server.client().ask("flush_all 3"), "OK");
    stop(server, Signal::SIGTERM);
    let server = place.start("");
    eventually("the flush comes", || server.client().get("k").is_none());
}

#[test]
fn a_lone_server_and_a_cluster_of_one_take_each_others_items() {
    let place = Place::with_snapshot();
    for flags in ["--cluster-listen 127.0.0.1:0", "--cluster-listen 127.0.0.1:0 --partitions 8", ""]
    {
        let server = place.start(flags);
        assert_eq!(server.client().get_many("k", 0..20_000).len(), 20_000, "with {flags}");
        stop(server, Signal::SIGTERM);
    }
}

#[test]
fn a_snapshot_of_version_1_loads_whole() {
    let place = Place::new();
    std::fs::write(place.file(), VERSION_1).unwrap();
    let server = place.start("");
    let mut client = server.client();
    assert_eq!(client.stat("curr_items"), 3);
    assert_eq!(client.ask("mg plain f c s h t"), "HD f7 c43 s5 h1 t-1 Z X");
    assert_eq!(client.get("plain").unwrap(), b"hello");
    assert_eq!(client.ask("mg AAE= b k s"), "HD kAAE= b s2");
    assert_eq!(client.get("long").unwrap(), b"0123456789".repeat(900));
    assert!(
        client.list("lru_crawler metadump all").iter().any(|line| line.contains("exp=4000000000"))
    );
}
