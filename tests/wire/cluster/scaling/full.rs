//! Plans for full nodes, which lose nothing or say beforehand what they will lose.

use serde_json::Value;

use crate::cluster::harness::{Cluster, MapStore};
use crate::support::client::storage;
use crate::support::server::command;
use crate::support::{MIB, eventually};

const NODES: [&str; 3] = ["a", "b", "c"];

/// Runs `tidecache admin`, which may fail, and returns its JSON.
fn attempt(cluster: &Cluster, change: &str) -> Value {
    let url = format!("http://{}", cluster.node("a").listener("http"));
    let mut admin = command();
    let output =
        admin.args(["admin", "--url", &url]).args(change.split(' ')).arg("--json").output();
    serde_json::from_slice(&output.unwrap().stdout).unwrap()
}

#[track_caller]
fn assert_refused(cluster: &Cluster, change: &str, cause: &str) {
    let outcome = attempt(cluster, change);
    assert!(outcome["error"].as_str().is_some_and(|it| it.contains(cause)), "{outcome}");
}

fn items_and_evictions(cluster: &Cluster) -> (usize, usize) {
    (cluster.items(), cluster.total("evictions"))
}

/// Makes a change, which must lose nothing. False if it found nothing to move.
#[track_caller]
fn moves_without_loss(cluster: &Cluster, change: &str) -> bool {
    let before = items_and_evictions(cluster);
    let outcome = attempt(cluster, change);
    if outcome["total_moves"] == 0 {
        return false;
    }
    assert!(outcome["plan"]["state"] == "done" && outcome["evicted_items"] == 0, "{outcome}");
    assert_eq!(items_and_evictions(cluster), before, "{outcome}");
    true
}

/// Offers the cluster a third more than its `megabytes`, in values of the `sizes` in turn.
fn overfill(cluster: &Cluster, megabytes: usize, sizes: &[usize]) {
    let round_bytes: usize = sizes.iter().map(|size| size + 32).sum();
    let count = megabytes * MIB * 4 / 3 / round_bytes * sizes.len();
    let set = |n| storage(&format!("set key{n} 0 0"), &vec![b'v'; sizes[n % sizes.len()]]);
    let sets: Vec<_> = (0..count).flat_map(set).collect();
    cluster
        .client("a")
        .send_in_pieces(&sets, &[], |client| (0..count).for_each(|_| drop(client.line())));
}

/// Three active nodes of 8 MiB with no room left.
fn full_cluster(flags: &str, sizes: &[usize]) -> Cluster {
    let cluster = Cluster::start(MapStore::Embedded, &NODES, &format!("-m 8 {flags}"));
    cluster.admin("a", "add b c");
    overfill(&cluster, 24, sizes);
    cluster
}

/// Reads items of `a` alone until `done`.
fn heat_until(cluster: &Cluster, what: &str, mut done: impl FnMut() -> bool) {
    let mut client = cluster.client("a");
    // The listing goes partition by partition, and many partitions must be hot for many to move.
    let listed = client.list("stats cachedump 1 0");
    let spread = listed.iter().step_by(listed.len() / 300 + 1);
    let keys: Vec<_> = spread.filter_map(|line| line.split(' ').nth(1)).collect();
    assert!(keys.len() > 100, "{listed:?}");
    eventually(what, || {
        (0..20).for_each(|_| drop(client.retrieve(&format!("get {}", keys.join(" ")))));
        done()
    });
}

fn exchanges_without_loss(flags: &str, sizes: &[usize]) {
    // Traffic counts only if it is a fair part of the network, however slowly the machine makes it.
    let cluster = full_cluster(&format!("--network-limit 64k --unpaced-migration {flags}"), sizes);
    // Nodes read their meters at different times, so the fill can look uneven to the dry run alone.
    heat_until(&cluster, "many partitions move", || {
        attempt(&cluster, "rebalance --dry-run")["total_moves"].as_u64() > Some(100)
            && moves_without_loss(&cluster, "rebalance")
    });
}

#[test]
fn full_nodes_exchange_hot_partitions_without_loss() {
    exchanges_without_loss("", &[4000]);
}

#[test]
fn full_nodes_of_small_items_exchange_hot_partitions_without_loss() {
    exchanges_without_loss("", &[60]);
}

#[test]
fn full_nodes_that_may_not_evict_exchange_hot_partitions_without_loss() {
    exchanges_without_loss("-M", &[10, 700, 1010, 9000]);
}

#[test]
fn the_automatic_mode_rebalances_full_nodes_without_loss_and_logs_it() {
    let mut cluster = full_cluster("--auto-scale --auto-scale-interval 1", &[4000]);
    let is_done = |cluster: &Cluster| cluster.node("a").log().contains("(automatic)\" moves_made");
    let before = items_and_evictions(&cluster);
    heat_until(&cluster, "it rebalances", || is_done(&cluster));
    cluster.node("a").logged("the automatic mode has decided to rebalance");
    // Another plan may have begun, and items that are being copied count twice.
    eventually("every item is there once", || items_and_evictions(&cluster) == before);

    cluster.kill("c");
    let mut client = cluster.client("a");
    eventually("the fault shows", || client.stat("cluster_auto_scale_failing") == 1);
}

#[test]
fn a_small_node_with_a_fast_network_joins_full_nodes_without_loss() {
    let mut cluster = full_cluster("", &[20, 150, 1010]);
    let flags = format!("-m 3 --network-limit 100g {}", cluster.way_in());
    cluster.adopt("d", cluster.spawn("d", 0, &flags));
    assert!(moves_without_loss(&cluster, "add d"));

    assert_refused(&cluster, "rebalance --scheme static", "would be evicted");
}

#[test]
fn a_removal_from_full_nodes_needs_consent_and_evicts_what_it_predicts() {
    let cluster = full_cluster("", &[1010]);
    let (items, evictions) = items_and_evictions(&cluster);
    assert_refused(&cluster, "remove c", "would be evicted");
    let predicted =
        attempt(&cluster, "remove c --evict")["evicted_items"].as_u64().unwrap() as usize;
    assert!(predicted > items / 4);
    eventually("the predicted items are gone and counted", || {
        let (left, evicted) = items_and_evictions(&cluster);
        left + evicted == items + evictions && (items - left).abs_diff(predicted) < predicted / 50
    });
}

#[test]
fn no_force_makes_nodes_that_may_not_evict_lose_items() {
    let cluster = full_cluster("-M", &[4000]);
    let before = items_and_evictions(&cluster);
    assert_refused(&cluster, "remove c --force", "may not evict (-M)");
    assert_eq!(items_and_evictions(&cluster), before);
}

#[test]
fn a_plan_fails_and_loses_nothing_if_a_target_that_may_not_evict_runs_out_of_room() {
    // Half of these take about ten seconds to move.
    const ITEMS: usize = 7000;
    let cluster = Cluster::start(MapStore::Embedded, &["a", "b"], "-M --network-limit 2m");
    cluster.client("a").set_many("key", 0..ITEMS, 0, 4000);
    cluster.admin("a", "add b --no-wait");
    assert_eq!(cluster.client("b").ask("cache_memlimit 8"), "OK");
    assert_eq!(cluster.finish_plan("a").state, "failed");
    cluster.node("a").logged("b cannot take its partitions: it is full, and may not evict (-M)");
    assert_eq!(cluster.client("b").get_many("key", 0..ITEMS).len(), ITEMS);
}

#[test]
fn items_over_a_new_nodes_size_limit_are_predicted_and_counted() {
    let mut cluster = Cluster::start(MapStore::Embedded, &["a"], "");
    cluster.client("a").set_many("large", 0..200, 0, 100_000);
    cluster.adopt("b", cluster.spawn("b", 0, &format!("-I 64k {}", cluster.way_in())));
    assert_refused(&cluster, "add b", "would be evicted");
    let predicted = attempt(&cluster, "add b --force")["evicted_items"].as_u64().unwrap() as usize;
    let (items, evictions) = items_and_evictions(&cluster);
    assert!(
        items + evictions == 200 && evictions.abs_diff(predicted) <= 1,
        "{evictions} for {predicted}"
    );
}
