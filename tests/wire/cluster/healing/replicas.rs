//! Faults that cost nothing, because the partitions have replicas.

use std::collections::BTreeSet;

use nix::sys::signal::Signal;
use serde_json::Value;
use tidecache::testkit::linearizability::Mode;

use super::fleet::{Fleet, ITEMS};
use crate::cluster::harness::MapStore;
use crate::cluster::load::Load;
use crate::support::eventually;

for_each_store!(five_nodes_lose_nothing_to_a_kill_and_then_a_long_pause);

fn five_nodes_lose_nothing_to_a_kill_and_then_a_long_pause(store: MapStore) {
    let mut fleet = Fleet::start(store, 5, "--replicas 1");
    let load = Load::start(fleet.except(&[0, 1]));
    load.let_run();
    fleet.kill(0);
    assert_eq!(fleet.items(2), ITEMS);
    fleet.await_health();
    load.let_run();
    fleet.node(1).process.signal(Signal::SIGSTOP);
    let paused = std::time::Instant::now();
    assert_eq!(fleet.items(2), ITEMS);
    fleet.await_cluster_of(&fleet.except(&[1]));
    std::thread::sleep(std::time::Duration::from_secs(15).saturating_sub(paused.elapsed()));
    fleet.node(1).process.signal(Signal::SIGCONT);
    fleet.await_health();
    load.let_run();
    load.finish().assert_nothing_lost();
    assert_eq!(fleet.items(1), ITEMS);
}

#[test]
fn two_replicas_outlast_two_deaths_at_once_with_copies_on() {
    let mut fleet = Fleet::start(MapStore::Embedded, 5, "--replicas 2 --copies-scheme callback");
    let load = Load::reading(fleet.except(&[0, 1]), 3);
    load.let_run();
    (0..2).for_each(|it| fleet.kill(it));
    fleet.await_health();
    load.let_run();
    // The two failovers may together take longer than a request waits, so a read may miss.
    load.finish().with_replicas().assert_linearizable(Mode::Durable);
    assert_eq!(fleet.items(2), ITEMS);
}

fn copies(fleet: &Fleet) -> usize {
    fleet.except(&[]).iter().map(|it| it.client().stat("curr_items")).sum()
}

#[test]
fn replicas_come_and_go_and_partitions_move_under_load() {
    let fleet = Fleet::start(MapStore::Embedded, 4, "");
    let load = Load::start(fleet.except(&[]));
    for change in ["replicas 1", "remove n3", "replicas 2", "add n3", "replicas 0", "replicas 1"] {
        let outcome = fleet.admin(1, change);
        assert_eq!(outcome["error"], Value::Null, "{change}");
        load.let_run();
    }
    load.finish().assert_flawless();
    let keys = ITEMS + Load::stored_keys(&mut fleet.client(0));
    eventually("each item is there twice", || copies(&fleet) == 2 * keys);
}

#[test]
fn what_is_flushed_or_deleted_by_prefix_does_not_come_back_from_a_replica() {
    let mut fleet = Fleet::start(MapStore::Embedded, 3, "--replicas 1");
    assert_eq!(fleet.client(1).ask("flush_all"), "OK");
    ["kept", "gone"].iter().for_each(|it| fleet.client(1).set_many(it, 0..500, 0, 1));
    assert_eq!(fleet.admin(2, "delete-prefix gone")["deleted"], 500);
    fleet.kill(0);
    fleet.await_health();
    let found = ["kept", "gone"].map(|it| fleet.client(1).get_many(it, 0..500).len());
    assert_eq!((fleet.items(1), found), (0, [500, 0]));
}

#[test]
fn a_key_that_its_owner_has_evicted_stays_deleted_after_a_failover() {
    let mut fleet = Fleet::start(MapStore::Embedded, 3, "--replicas 1 -m 64");
    fleet.client(0).set_many("large", 0..600, 0, 40_000);
    assert_eq!(fleet.client(0).ask("cache_memlimit 8"), "OK");
    eventually("it has evicted most", || fleet.client(0).stat("bytes") < 8 << 20);
    let mut client = fleet.client(1);
    let absent = (0..600).filter(|n| client.ask(&format!("delete large{n}")) == "NOT_FOUND");
    assert!(absent.count() > 30);
    fleet.kill(0);
    fleet.await_health();
    assert_eq!(client.get_many("large", 0..600).len(), 0);
}

#[test]
fn the_rust_client_reads_on_through_a_failover() {
    let mut fleet = Fleet::start(MapStore::Embedded, 3, "--replicas 1");
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let options = tidecache::client::Options::new([fleet.node(1).address().to_string()]);
    let client = runtime.block_on(tidecache::client::Client::connect(options)).unwrap();
    fleet.kill(0);
    runtime.block_on(async {
        for number in 0..ITEMS {
            assert!(client.get(format!("item{number}")).await.unwrap().is_some());
        }
    });
}

#[test]
fn copies_of_a_partition_are_in_different_zones() {
    let mut fleet = Fleet::start(MapStore::Embedded, 4, "--replicas 1 --zone zNUMBER");
    for number in fleet.all() {
        fleet.stop(number..=number);
        fleet.set_flags(&format!("--zone z{}", number % 2));
        fleet.launch(number);
        fleet.await_health();
    }
    let status = fleet.partition_status();
    let zone = |id: &Value| {
        status["nodes"].as_array().unwrap().iter().find(|it| it["id"] == *id).unwrap()["zone"]
            .to_string()
    };
    for partition in status["partition_details"].as_array().unwrap() {
        let copies = partition["replicas"].as_array().unwrap().iter().chain([&partition["owner"]]);
        assert_eq!(copies.map(zone).collect::<BTreeSet<_>>().len(), 2, "{partition}");
    }
    assert_eq!(fleet.items(0), ITEMS);
}
