//! Nodes that die, with no replica to take over.

use super::fleet::{Fleet, ITEMS, readiness};
use crate::cluster::harness::{Cluster, MapStore};
use crate::cluster::load::Load;
use crate::support::eventually;

for_each_store!(any_of_three_nodes_is_replaced_and_is_active_again_after_its_restart);

fn any_of_three_nodes_is_replaced_and_is_active_again_after_its_restart(store: MapStore) {
    let mut fleet = Fleet::start(store, 3, "");
    for victim in fleet.all() {
        let (witness, owned) =
            ((victim + 1) % 3, fleet.client(victim).stat("cluster_partitions_owned"));
        Load::clear(&mut fleet.client(witness));
        let load = Load::start(fleet.except(&[]));
        load.let_run();
        fleet.kill(victim);
        fleet.await_writes(witness);
        assert_eq!(readiness(fleet.node(witness)).0, 200);
        assert_eq!(fleet.admin(witness, "status")["absent_nodes"][0], format!("n{victim}"));
        fleet.launch(victim);
        fleet.await_health();
        assert_eq!(fleet.client(victim).stat("cluster_partitions_owned"), owned);
        load.let_run();
        load.finish().assert_never_wrong();
    }
}

#[test]
fn a_founder_with_no_join_is_replaced_and_finds_its_cluster_again() {
    let mut cluster = Cluster::start(MapStore::Embedded, &["a", "b", "c"], "");
    cluster.admin("a", "add b c");
    let address = cluster.kill("a");
    cluster.wait_until("b", "it is expelled", |it| it.owners() == ["b", "c"]);
    cluster.adopt("a", cluster.spawn("a", address.port(), ""));
    cluster.wait_until("a", "it is active", |it| it.owners() == ["a", "b", "c"] && it.fails_over);
}

#[test]
fn with_failover_off_a_dead_node_keeps_its_partitions() {
    let mut fleet = Fleet::start(MapStore::Embedded, 3, "--failover off");
    let victim =
        fleet.all().find(|it| fleet.admin(0, "status")["coordinator"] != format!("n{it}")).unwrap();
    let witness = (victim + 1) % 3;
    fleet.kill(victim);
    // Longer than a failover takes.
    std::thread::sleep(std::time::Duration::from_secs(6));
    let status = fleet.admin(witness, "status");
    assert!(
        status["fails_over"] == false && status["nodes"].as_array().unwrap().len() == 3,
        "{status}"
    );
    assert_eq!(
        fleet.admin(witness, &format!("remove --force n{victim}"))["expelled"][0],
        format!("n{victim}")
    );
    fleet.await_writes(witness);
}

/// Leaves `n0` running, and returns how many items it has.
fn lose_the_majority(fleet: &mut Fleet) -> usize {
    let kept = fleet.client(0).stat("curr_items");
    (1..3).for_each(|it| fleet.kill(it));
    eventually("it stops serving", || readiness(fleet.node(0)).1.contains("majority"));
    assert_eq!((fleet.items(0), fleet.client(0).stat("cluster_lease_lost")), (0, 1));
    kept
}

#[test]
fn a_lost_majority_is_removed_by_force_through_the_node_that_is_left() {
    let mut fleet = Fleet::start(MapStore::Embedded, 3, "");
    let kept = lose_the_majority(&mut fleet);
    let outcome = fleet.admin(0, "remove --force n1 n2");
    assert_eq!(outcome["expelled"].as_array().map(Vec::len), Some(2), "{outcome}");
    fleet.await_writes(0);
    assert!(fleet.items(0) == kept && kept < ITEMS);
}

#[test]
fn a_lost_majority_that_starts_again_needs_no_operator() {
    let mut fleet = Fleet::start(MapStore::Embedded, 3, "");
    let kept = lose_the_majority(&mut fleet);
    (1..3).for_each(|it| fleet.launch(it));
    fleet.await_health();
    assert_eq!(fleet.items(1), kept);
}
