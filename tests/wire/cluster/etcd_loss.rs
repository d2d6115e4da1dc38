//! etcd is emptied, or restored from a backup, under a running cluster.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::harness::{BALLAST_ITEMS, Cluster, MapStore, Status};
use crate::support::eventually;

fn stored_map(cluster: &mut Cluster) -> Value {
    let key = json!({"key": BASE64_STANDARD.encode("/tidecache/map")});
    let reply = cluster.etcd().call("kv/range", key);
    let text = reply["kvs"][0]["value"].as_str().map(|it| BASE64_STANDARD.decode(it).unwrap());
    text.map_or(Value::Null, |text| serde_json::from_slice(&text).unwrap())
}

fn store_map(cluster: &mut Cluster, map: &Value) {
    let number = |name| map[name].as_u64().unwrap();
    let stamp = format!("{:016x}:{:020}", number("cluster"), number("epoch"));
    let puts = [("map", map.to_string()), ("epoch", stamp)].map(|(name, value)| {
        let [key, value] =
            [format!("/tidecache/{name}"), value].map(|it| BASE64_STANDARD.encode(it));
        json!({"request_put": {"key": key, "value": value}})
    });
    cluster.etcd().call("kv/txn", json!({"success": puts}));
}

/// Starts a node while etcd is down, so that it is the first to find what etcd comes back with.
fn start_with_etcd(cluster: &mut Cluster, name: &'static str, port: u16) {
    let node = cluster.spawn(name, port, &cluster.way_in());
    node.logged("cannot reach etcd");
    cluster.etcd().restart();
    cluster.adopt(name, node);
}

#[test]
fn a_node_that_starts_beside_an_emptied_etcd_joins_the_running_cluster() {
    let mut cluster = Cluster::start(MapStore::Etcd, &["a", "b"], "");
    cluster.admin("a", "add b");
    cluster.store_ballast("a");
    let id = stored_map(&mut cluster)["cluster"].take();
    cluster.etcd().lose_data(None);
    start_with_etcd(&mut cluster, "c", 0);
    assert_eq!(stored_map(&mut cluster)["cluster"], id);
    assert_eq!(cluster.status("c").owners(), ["a", "b"]);
    eventually("every item is read", || cluster.ballast("c") == BALLAST_ITEMS);
}

#[test]
fn the_members_newer_map_wins_over_a_restored_one() {
    let mut cluster = Cluster::start(MapStore::Etcd, &["a", "b", "c"], "");
    cluster.admin("a", "add b");
    let backup = cluster.etcd().back_up();
    let port = cluster.kill("b").port();
    let newest = cluster.wait_until("a", "b is expelled", |status| status.node("b").is_none());
    eventually("a takes writes", || cluster.client("a").ask("delete none") == "NOT_FOUND");
    cluster.store_ballast("a");
    cluster.etcd().lose_data(Some(&backup));
    start_with_etcd(&mut cluster, "b", port);
    for name in ["a", "b", "c"] {
        let has_returned =
            |it: &Status| it.epoch > newest.epoch && it.owners() == ["a", "b"] && !it.is_moving();
        cluster.wait_until(name, "b has its share again", has_returned);
        eventually("every item is read", || cluster.ballast(name) == BALLAST_ITEMS);
    }
}

#[test]
fn the_map_of_an_earlier_cluster_gives_way() {
    let mut cluster = Cluster::start(MapStore::Etcd, &["old"], "");
    let old = stored_map(&mut cluster);
    cluster.kill("old");
    cluster.etcd().lose_data(None);
    start_with_etcd(&mut cluster, "a", 0);
    cluster.store_ballast("a");
    let ours = stored_map(&mut cluster);
    store_map(&mut cluster, &old);
    cluster.node("a").logged("etcd has the map of an earlier cluster");
    assert_eq!(stored_map(&mut cluster), ours);
    eventually("every item is read", || cluster.ballast("a") == BALLAST_ITEMS);
}

#[test]
fn a_forked_history_empties_the_cache_and_ends_in_one_map() {
    let mut cluster = Cluster::start(MapStore::Etcd, &["a", "b"], "");
    cluster.store_ballast("a");
    // Another map under the same epoch, as if b had taken over from a meanwhile.
    let mut fork = stored_map(&mut cluster);
    let b = fork["members"][1]["id"].clone();
    fork["owners"].as_array_mut().unwrap().fill(b);
    store_map(&mut cluster, &fork);
    for name in ["a", "b"] {
        cluster.wait_until(name, "the branches are joined", |status| {
            Some(status.epoch) > fork["epoch"].as_u64() && status.owners() == ["b"]
        });
    }
    eventually("the items go", || cluster.items() == 0);
    eventually("it is logged", || {
        cluster.nodes().any(|it| it.log().contains("emptying the cache"))
    });
    eventually("writes work", || cluster.client("a").store("set k 0 0", "v") == "STORED");
}
