//! What a plan leaves in etcd, in the log and in the statistics.

use serde_json::json;

use crate::cluster::harness::{Cluster, MapStore, SLOW};
use crate::support::eventually;

#[test]
fn a_plan_of_many_groups_stores_the_map_three_times() {
    let mut cluster = Cluster::start(MapStore::Etcd, &["a", "b"], "--partitions 16384");
    let mut versions = |change: &str| {
        cluster.admin("a", change);
        // The key is /tidecache/map.
        let request = json!({"key": "L3RpZGVjYWNoZS9tYXA=", "keys_only": true});
        let reply = cluster.etcd().call("kv/range", request);
        reply["kvs"][0]["version"].as_str().unwrap().parse::<u64>().unwrap()
    };
    let before = versions("status");
    assert_eq!(versions("add b") - before, 3);
    assert_eq!(cluster.status("a").plan.unwrap().moves_made, 8192);
}

#[test]
fn plans_are_logged_and_a_move_that_keeps_failing_shows_in_the_statistics() {
    let mut cluster = Cluster::start(MapStore::Embedded, &["a", "b", "c"], SLOW);
    cluster.store_ballast("a");
    cluster.get_halfway("a", "add b");
    cluster.admin("c", "cancel");
    assert_eq!(cluster.node("a").logged("started a plan"), 1);
    assert_eq!(cluster.node("c").logged("cancelling a plan"), 1);
    assert_eq!(cluster.node("a").logged("a plan was cancelled"), 1);
    cluster.admin("a", "remove b");
    assert_eq!(cluster.node("a").logged("a plan is done"), 1);

    cluster.get_halfway("a", "add c");
    cluster.kill("c");
    let mut client = cluster.client("a");
    eventually("the fault shows", || client.stat("cluster_moves_failing") == 1);
    cluster.node("a").logged("cannot move partitions");
    cluster.admin("a", "remove c --force");
    assert_eq!(cluster.node("a").logged("a plan failed"), 1);
    eventually("the fault ends", || client.stat("cluster_moves_failing") == 0);
}
