//! `flush_all` while partitions are in transit.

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
    let start = std::time::Instant::now();
    assert_eq!(cluster.client("a").ask("flush_all 7"), "OK");
    cluster.join("b");
    cluster.admin("a", "add b");
    let held = cluster.ballast("b");
    assert!(held == BALLAST_ITEMS || start.elapsed().as_secs() >= 5, "flushed early: {held} left");
    eventually("the flush takes effect", || cluster.ballast("b") == 0);
}
