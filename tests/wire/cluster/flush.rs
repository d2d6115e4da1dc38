//! `flush_all` while partitions are in transit.

use std::time::{Duration, Instant};

use super::harness::{BALLAST_ITEMS, Cluster, MapStore, SLOW};
use crate::support::eventually;

/// `a` is part of the way through giving half of the ballast to `b`.
fn migrating() -> Cluster {
    let cluster = Cluster::start(MapStore::Embedded, &["a", "b", "entry"], SLOW);
    cluster.store_ballast("a");
    cluster.get_halfway("a", "add b");
    cluster
}

/// The plan ends, nothing comes back with it, and the flush takes nothing that is stored later.
fn assert_stays_empty(cluster: &Cluster) {
    cluster.client("entry").set_many("later", 0..200, 0, 10);
    assert_eq!(cluster.finish_plan("a").state, "done");
    for name in ["a", "b", "entry"] {
        assert_eq!(cluster.ballast(name), 0, "through {name}");
        assert_eq!(cluster.client(name).get_many("later", 0..200).len(), 200, "through {name}");
    }
}

#[test]
fn a_flush_during_a_migration_leaves_nothing() {
    let cluster = migrating();
    assert_eq!(cluster.client("entry").ask("flush_all"), "OK");
    assert_eq!(cluster.ballast("b"), 0);
    assert_stays_empty(&cluster);
}

#[test]
fn a_delayed_flush_that_falls_during_a_migration_leaves_nothing() {
    let cluster = migrating();
    assert_eq!(cluster.client("b").ask("flush_all 3"), "OK");
    eventually("the flush takes effect", || cluster.ballast("entry") == 0);
    assert_stays_empty(&cluster);
}

#[test]
fn a_delayed_flush_follows_items_to_a_node_that_joins_after_it() {
    let mut cluster = Cluster::start(MapStore::Embedded, &["a"], "");
    cluster.store_ballast("a");
    let start = Instant::now();
    assert_eq!(cluster.client("a").ask("flush_all 7"), "OK");
    cluster.join("b");
    cluster.admin("a", "add b");
    let held = cluster.ballast("b");
    assert!(held == BALLAST_ITEMS || start.elapsed().as_secs() >= 5, "flushed early: {held} left");
    eventually("the flush takes effect", || cluster.ballast("b") == 0);
}

#[test]
fn quiet_flushes_of_every_node_act_as_one() {
    let cluster = Cluster::with_entry("");
    let mut clients = ["a", "b", "entry"].map(|it| cluster.client(it));
    for round in 0..150 {
        let started = Instant::now();
        clients.iter_mut().for_each(|client| client.send("flush_all noreply\r\n"));
        clients[round % 3].set(&format!("k{round}"), "v");
        assert!(clients.iter_mut().all(|client| client.is_served()));
        // Flushes that a slow machine sets further apart are rightly taken as separate.
        let were_close = started.elapsed() < Duration::from_millis(250);
        let left = clients[0].get_many("k", 0..round + 1);
        assert!(left.iter().all(|it| it.key == format!("k{round}")), "round {round} left {left:?}");
        assert!(left.len() == 1 || !were_close, "the write of round {round} was flushed");
    }
}

#[test]
fn a_quiet_flush_after_a_write_or_a_pause_is_one_of_its_own() {
    let cluster = Cluster::with_entry("");
    let [mut first, mut second] = ["a", "entry"].map(|it| cluster.client(it));
    for pause in [false, true] {
        first.send("flush_all noreply\r\n");
        assert!(first.is_served());
        (if pause { &mut first } else { &mut second }).set("k", "v");
        std::thread::sleep(Duration::from_millis(if pause { 300 } else { 0 }));
        second.send("flush_all noreply\r\n");
        assert_eq!(second.get("k"), None);
    }
}
