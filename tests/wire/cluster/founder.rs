//! The embedded map, when the node that founded it goes away.

use super::harness::{BALLAST_ITEMS, Cluster, MapStore};
use super::load::Load;

#[test]
fn a_restarted_founder_recovers_the_map_and_the_others_serve_meanwhile() {
    let mut cluster = Cluster::with_entry("--failover off");
    cluster.store_ballast("entry");
    let (before, kept) = (cluster.status("a"), cluster.client("b").stat("curr_items"));
    let address = cluster.kill("a");

    // Longer than a lease, which must not matter with failover off.
    std::thread::sleep(std::time::Duration::from_secs(4));
    assert_eq!([cluster.ballast("b"), cluster.ballast("entry")], [kept; 2]);
    let mut client = cluster.client("entry");
    let written = (0..BALLAST_ITEMS).filter(|n| {
        let reply = client.ask(&format!("touch ballast{n} 0"));
        assert!(reply == "TOUCHED" || reply.starts_with("SERVER_ERROR "), "{reply}");
        reply == "TOUCHED"
    });
    assert_eq!(written.count(), kept);

    cluster.adopt("a", cluster.spawn("a", address.port(), ""));
    let after = cluster.wait_until("a", "the map is recovered", |it| it.epoch > before.epoch);
    assert_eq!(after.nodes.len(), 3);
    for node in &before.nodes {
        assert_eq!(after.node(&node.name).unwrap().partitions, node.partitions, "{}", node.name);
    }
    assert_eq!(cluster.ballast("a"), kept);
    cluster.store_ballast("entry");
    cluster.admin("b", "add entry");
    assert_eq!((cluster.ballast("a"), cluster.items()), (BALLAST_ITEMS, BALLAST_ITEMS));
}

#[test]
fn the_cluster_still_changes_after_its_founder_is_removed_and_stopped() {
    let mut cluster = Cluster::start(MapStore::Embedded, &["a", "b"], "");
    cluster.store_ballast("a");
    let load = Load::start([cluster.node("b")]);
    cluster.admin("a", "add b");
    cluster.admin("a", "remove a");
    cluster.kill("a");

    cluster.join("c");
    cluster.admin("c", "add c");
    cluster.admin("c", "remove b");
    assert_eq!(cluster.status("c").owners(), ["c"]);
    load.let_run();
    load.finish().assert_flawless();
    assert_eq!(cluster.ballast("b"), BALLAST_ITEMS);
}
