//! Clean stops, one node at a time and all together.

use std::time::Duration;

use super::fleet::{Fleet, ITEMS};
use crate::cluster::harness::MapStore;
use crate::cluster::load::{History, Load};

const SNAPSHOT: &str = "-e FOLDER/NUMBER";

for_each_store!(
    a_rolling_restart_with_a_replica_costs_no_error_and_no_miss,
    a_rolling_restart_with_snapshots_costs_no_error_and_keeps_the_items,
    a_full_restart_with_snapshots_keeps_the_items_and_the_roles,
    stops_that_overlap_bring_back_no_old_value,
);

/// Restarts each node at its address, and then each at a new one, under load at the others.
fn roll(fleet: &mut Fleet, judge: fn(&History)) {
    let down = std::env::var("TEST_DOWN_SECONDS").map_or(1, |it| it.parse().unwrap());
    for (number, relocates) in [false, true].into_iter().flat_map(|it| (0..3).map(move |n| (n, it)))
    {
        Load::clear(&mut fleet.client(number));
        let load = Load::start(fleet.except(&[number]));
        load.let_run();
        fleet.stop(number..=number);
        std::thread::sleep(Duration::from_secs(down));
        if relocates {
            fleet.relocate(number);
        }
        fleet.launch(number);
        fleet.await_ready(number);
        judge(&load.finish());
    }
    fleet.await_health();
}

fn a_rolling_restart_with_a_replica_costs_no_error_and_no_miss(store: MapStore) {
    let mut fleet = Fleet::start(store, 3, "--replicas 1");
    roll(&mut fleet, History::assert_flawless);
    assert_eq!(fleet.items(0), ITEMS);
}

fn a_rolling_restart_with_snapshots_costs_no_error_and_keeps_the_items(store: MapStore) {
    let mut fleet = Fleet::start(store, 3, SNAPSHOT);
    roll(&mut fleet, History::assert_no_error);
    assert!(fleet.items(0) >= ITEMS * 99 / 100);
}

fn a_full_restart_with_snapshots_keeps_the_items_and_the_roles(store: MapStore) {
    for (count, flags) in [(3, ""), (5, "--replicas 1")] {
        let mut fleet = Fleet::start(store, count, &format!("{SNAPSHOT} {flags}"));
        let shares = |fleet: &Fleet| -> Vec<_> {
            fleet.all().map(|it| fleet.client(it).stat("cluster_partitions_owned")).collect()
        };
        let before = shares(&fleet);
        for relocates in [false, true] {
            fleet.stop(fleet.all());
            fleet.all().filter(|_| relocates).for_each(|it| fleet.relocate(it));
            fleet.all().for_each(|it| fleet.launch(it));
            fleet.await_health();
            assert_eq!((fleet.items(0), shares(&fleet)), (ITEMS, before.clone()));
        }
    }
}

fn stops_that_overlap_bring_back_no_old_value(store: MapStore) {
    let mut fleet = Fleet::start(store, 3, SNAPSHOT);
    // Each node stops after some keys have been deleted, and so passes on a stand-in's notes.
    for number in fleet.all() {
        let mut client = fleet.client(number);
        for key in 100 * number..100 * (number + 1) {
            assert!(!client.ask(&format!("delete item{key}")).contains("ERROR"));
        }
        fleet.stop(number..=number);
    }
    fleet.all().for_each(|it| fleet.launch(it));
    fleet.await_health();
    assert_eq!(fleet.client(0).get_many("item", 0..300).len(), 0);
    assert!(fleet.items(0) >= (ITEMS - 300) * 99 / 100);
}
