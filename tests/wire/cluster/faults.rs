//! Crashes, pauses and outages, with the map in etcd.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use super::harness::{BALLAST_ITEMS, Cluster, MapStore, SLOW};
use super::load::Load;
use crate::support::eventually;

const ROLES: [&str; 3] = ["coordinator", "source", "target"];

/// A cluster under load in the middle of a migration, with a different node in each role.
fn migrating() -> (Cluster, Load) {
    let cluster = Cluster::start(MapStore::Etcd, &ROLES, SLOW);
    cluster.admin("coordinator", "add source");
    cluster.admin("coordinator", "remove coordinator");
    cluster.store_ballast("source");
    let load = Load::start(cluster.nodes());
    load.let_run();
    cluster.get_halfway("coordinator", "add target");
    assert_eq!(cluster.status("source").coordinator.as_deref(), Some("coordinator"));
    (cluster, load)
}

/// Waits until the other nodes have dropped `lost` and each can write to every partition.
fn await_recovery(cluster: &Cluster, lost: &str, since: Instant) {
    for name in ROLES.into_iter().filter(|&name| name != lost) {
        cluster.wait_until(name, "the node is expelled", |status| {
            status.node(lost).is_none() && status.coordinator.is_some()
        });
        await_writes(cluster, name);
    }
    println!("recovered from the loss of the {lost} in {:.1?}", since.elapsed());
}

fn await_writes(cluster: &Cluster, through: &str) {
    const PROBES: usize = 5000;
    let mut client = cluster.client(through);
    let deletes: String = (0..PROBES).map(|n| format!("delete probe{n}\r\n")).collect();
    eventually("every write succeeds", || {
        client.send_in_pieces(deletes.as_bytes(), &[], |client| {
            (0..PROBES).filter(|_| client.line() == "NOT_FOUND").count() == PROBES
        })
    });
}

/// Kills a node, checks what clients saw, and returns the cluster that is left.
fn survives_the_death_of(victim: &str) -> Cluster {
    let (mut cluster, load) = migrating();
    let killed = Instant::now();
    cluster.kill(victim);
    await_recovery(&cluster, victim, killed);
    load.let_run();
    load.finish().assert_never_wrong();
    cluster
}

#[test]
fn a_killed_source_costs_only_what_it_still_held() {
    let cluster = survives_the_death_of("source");
    assert_eq!(cluster.finish_plan("target").state, "failed");
    assert_eq!(cluster.status("target").owners(), ["target"]);
    let left = cluster.ballast("coordinator");
    assert!((1..BALLAST_ITEMS).contains(&left), "{left} items are left");
}

#[test]
fn a_killed_target_costs_only_what_it_had_been_given() {
    let cluster = survives_the_death_of("target");
    assert_eq!(cluster.finish_plan("source").state, "failed");
    assert_eq!(cluster.status("source").owners(), ["source"]);
    let left = cluster.ballast("coordinator");
    assert!((BALLAST_ITEMS / 2..BALLAST_ITEMS).contains(&left), "{left} items are left");
}

#[test]
fn a_killed_coordinator_costs_nothing_and_the_plan_carries_on() {
    let cluster = survives_the_death_of("coordinator");
    assert_eq!(cluster.finish_plan("source").state, "done");
    assert_eq!(cluster.status("source").owners(), ["source", "target"]);
    assert_eq!(cluster.ballast("target"), BALLAST_ITEMS);
}

#[test]
fn a_node_paused_past_its_lease_never_serves_what_it_held() {
    const KEYS: usize = 200;
    let (cluster, load) = migrating();
    let mut waiting = cluster.client("source");
    waiting.set_many("changed", 0..KEYS, 0, 1);
    let paused = Instant::now();
    cluster.node("source").process.signal(Signal::SIGSTOP);
    await_recovery(&cluster, "source", paused);
    cluster.client("target").set_many("changed", 0..KEYS, 0, 2);

    // The first thing that it sees on waking is a read of keys that it believes it owns.
    let keys: String = (0..KEYS).map(|n| format!(" changed{n}")).collect();
    waiting.send(format!("get{keys}\r\n"));
    cluster.node("source").process.signal(Signal::SIGCONT);
    while let Some(item) = waiting.item() {
        assert_eq!(item.value, b"vv", "{} is stale", item.key);
    }

    cluster.wait_until("target", "it joins again", |status| status.node("source").is_some());
    await_writes(&cluster, "source");
    cluster.wait_until("target", "it takes its share back", |it| {
        it.owners().contains(&"source") && !it.is_moving()
    });
    let items = waiting.get_many("changed", 0..KEYS);
    assert_eq!(items.iter().filter(|item| item.value == b"vv").count(), KEYS);
    load.let_run();
    load.finish().assert_never_wrong();
}

#[test]
fn stopping_etcd_fails_no_request() {
    let seconds = std::env::var("TEST_ETCD_OUTAGE").map_or(10, |text| text.parse().unwrap());
    let mut cluster = Cluster::start(MapStore::Etcd, &["a", "b", "c"], "");
    cluster.admin("a", "add b");
    cluster.store_ballast("c");
    let load = Load::start(cluster.nodes());
    load.let_run();
    cluster.etcd().stop();
    std::thread::sleep(Duration::from_secs(seconds));
    assert_eq!(cluster.ballast("c"), BALLAST_ITEMS);

    cluster.etcd().restart();
    // Every lease has run out. A node that took that for a death would act within this time.
    std::thread::sleep(Duration::from_secs(5));
    cluster.admin("b", "add c");
    assert_eq!(cluster.status("b").owners(), ["a", "b", "c"]);
    load.let_run();
    load.finish().assert_flawless();
    assert_eq!(cluster.ballast("a"), BALLAST_ITEMS);
}
