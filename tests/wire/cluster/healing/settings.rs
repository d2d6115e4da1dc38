//! Settings that cannot work get a clear message, and cost nothing.

use super::fleet::{Fleet, ITEMS, PEER_PORT, readiness};
use crate::cluster::harness::{Cluster, MapStore, own_host};
use crate::support::{Server, eventually};

/// Two nodes that know of each other, and have these flags.
fn pair(flags: [&str; 2]) -> [Server; 2] {
    let addresses = [(); 2].map(|()| format!("{}:{PEER_PORT}", own_host()));
    let common = format!("--http-listen 127.0.0.1:0 --join {}", addresses.join(","));
    [0, 1].map(|it| {
        Server::start(&format!("--cluster-listen {} {common} {}", addresses[it], flags[it]))
    })
}

#[track_caller]
fn assert_unready(node: &Server, cause: &str) {
    node.logged(cause);
    eventually(
        "the reason is given",
        || matches!(readiness(node), (503, why) if why.contains(cause)),
    );
}

#[test]
fn bootstrap_counts_that_disagree_found_nothing() {
    for node in &pair(["--bootstrap 2", "--bootstrap 3"]) {
        assert_unready(node, "give all nodes the same number");
    }
}

#[test]
fn founders_with_one_name_found_nothing() {
    for node in &pair(["--bootstrap 2 --node-name twin"; 2]) {
        assert_unready(node, "are both named twin");
    }
}

#[test]
fn too_few_founders_wait() {
    for node in &pair(["--bootstrap 3"; 2]) {
        assert_unready(node, "waiting until 3 nodes have met");
    }
}

for_each_store!(a_running_nodes_name_is_refused);

fn a_running_nodes_name_is_refused(store: MapStore) {
    let cluster = Cluster::start(store, &["a", "b"], "");
    cluster.admin("a", "add b");
    cluster.client("a").set_many("k", 0..100, 0, 1);
    assert_unready(&cluster.spawn("b", 0, &cluster.way_in()), "is named b too");
    assert_eq!(cluster.client("a").get_many("k", 0..100).len(), 100);
}

#[test]
fn more_replicas_than_the_nodes_can_hold_are_refused() {
    let fleet = Fleet::start(MapStore::Embedded, 2, "-m 8");
    fleet.client(0).set_many("large", 0..2600, 0, 4000);
    for (change, cause) in [("replicas 2", "need 3 active nodes"), ("replicas 1", "--evict")] {
        let outcome = fleet.admin(0, change);
        assert!(outcome["error"].as_str().is_some_and(|it| it.contains(cause)), "{outcome}");
    }
    assert_eq!((fleet.items(1), fleet.client(0).stat("cluster_replicas")), (ITEMS, 0));
    let outcome = fleet.admin(0, "replicas 1 --evict");
    assert!(
        outcome["evicted_bytes"].as_u64() > Some(2 << 20) && outcome["error"].is_null(),
        "{outcome}"
    );
}

#[test]
fn a_lone_server_is_ready() {
    assert_eq!(readiness(&Server::start("--http-listen 127.0.0.1:0")), (200, "ready\n".to_owned()));
}
