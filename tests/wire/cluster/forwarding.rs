//! A node that owns nothing is as good as any memcached.

use std::time::Duration;

use super::harness::Cluster;
use crate::support::{MIB, eventually, noise};
use crate::{clients, differential};

#[test]
fn memccapable_passes_every_check() {
    clients::memccapable(Cluster::with_entry("").node("entry").address());
}

#[test]
fn replies_agree_with_memcached() {
    differential::agrees_with_memcached(Cluster::with_entry("").node("entry").address());
}

#[test]
fn real_clients_work() {
    let cluster = Cluster::with_entry("");
    let emptied = || {
        assert_eq!(cluster.client("entry").ask("flush_all"), "OK");
        cluster.node("entry").address()
    };
    clients::pymemcache(emptied());
    clients::dalli(emptied());
    for protocol in ["text", "binary"] {
        clients::pylibmc(emptied(), protocol);
        clients::php(emptied(), protocol);
    }
    assert_eq!(cluster.client("entry").stat("total_items"), 0);
}

#[test]
fn a_huge_multi_get_that_is_not_read_does_not_grow_any_node() {
    const ITEMS: u64 = 20;
    const ASKED: u64 = 400;
    let cluster = Cluster::with_entry("");
    let mut client = cluster.client("entry");
    (0..ITEMS).for_each(|n| client.set(&format!("large{n}"), noise(n, MIB)));
    let peaks = || cluster.nodes().map(|node| node.process.status("VmHWM") << 10);
    let before: Vec<_> = peaks().collect();

    let keys: String = (0..ASKED).map(|n| format!(" large{}", n % ITEMS)).collect();
    client.send(format!("get{keys}\r\n"));
    let hits = || cluster.nodes().map(|node| node.client().stat("get_hits")).sum::<usize>();
    eventually("the owners are asked no more", || {
        let earlier = hits();
        std::thread::sleep(Duration::from_millis(300));
        earlier > 0 && hits() == earlier
    });
    assert!(cluster.client("entry").get("large0").is_some(), "other clients are served");

    for n in 0..ASKED {
        assert!(client.item().unwrap().value == noise(n % ITEMS, MIB), "value {n}");
    }
    assert!(client.item().is_none());
    for (peak, before) in peaks().zip(before) {
        assert!(peak < before + 32 * MIB, "a node grew from {before} to {peak} bytes");
    }
}
