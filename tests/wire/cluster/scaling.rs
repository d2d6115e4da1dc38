//! Adding and removing nodes, which clients must not notice.

mod full;
mod records;

use super::harness::{BALLAST_ITEMS, Cluster, MapStore, SLOW};
use super::load::Load;
use crate::support::{Client, MIB, eventually, noise};

const NODES: [&str; 3] = ["a", "b", "c"];

fn stays_linearizable(store: MapStore) {
    // Slow enough that many requests meet partitions in transit.
    let cluster = Cluster::start(store, &NODES, "--network-limit 8m");
    cluster.store_ballast("b");
    let load = Load::start(cluster.nodes());
    for (through, change, owners) in [("c", "add b c", &NODES[..]), ("b", "remove a", &NODES[1..])]
    {
        load.let_run();
        cluster.admin(through, change);
        assert_eq!(cluster.status(through).owners(), owners);
    }
    load.let_run();
    load.finish().assert_flawless();
    for name in NODES {
        assert_eq!(cluster.ballast(name), BALLAST_ITEMS);
    }
    assert_eq!(cluster.client("a").stat("curr_items"), 0);
}

#[test]
fn one_to_three_to_two_is_linearizable_with_the_embedded_map() {
    stays_linearizable(MapStore::Embedded);
}

#[test]
fn one_to_three_to_two_is_linearizable_with_etcd() {
    stays_linearizable(MapStore::Etcd);
}

const KINDS: usize = 100;
const LARGE_ITEMS: u64 = 8;
const TTL: usize = 5000;

/// Stores items with every kind of state, and returns how many.
fn store_varied_items(client: &mut Client) -> usize {
    for n in 0..KINDS {
        let flags = u32::MAX - n as u32;
        assert_eq!(client.store(&format!("set flagged{n} {flags} 0"), n.to_string()), "STORED");
        assert_eq!(client.store(&format!("set timed{n} 0 {}", TTL + 100 * n), "t"), "STORED");
        for kind in ["unread", "read", "stale", "claimed"] {
            client.set(&format!("{kind}{n}"), kind);
        }
        assert_eq!(client.ask(&format!("mg read{n}")), "HD");
        assert_eq!(client.ask(&format!("md stale{n} I")), "HD");
        assert_eq!(client.ask(&format!("md claimed{n} I")), "HD");
        assert_eq!(client.ask(&format!("mg claimed{n}")), "HD X W");
    }
    (0..LARGE_ITEMS).for_each(|n| client.set(&format!("large{n}"), noise(n, MIB)));
    6 * KINDS + LARGE_ITEMS as usize
}

/// The flags, token and value of items that reading does not change.
fn snapshot(client: &mut Client) -> Vec<(u32, Option<u64>, Vec<u8>)> {
    let keys = (0..KINDS).map(|n| format!(" flagged{n} timed{n}"));
    let keys: String = keys.chain((0..LARGE_ITEMS).map(|n| format!(" large{n}"))).collect();
    let items = client.retrieve(&format!("gets{keys}")).into_iter();
    items.map(|item| (item.flags, item.cas, item.value)).collect()
}

fn items_keep_their_state(store: MapStore) {
    let cluster = Cluster::start(store, &NODES, "");
    let (start, mut client) = (std::time::Instant::now(), cluster.client("a"));
    let count = store_varied_items(&mut client);
    let before = snapshot(&mut client);
    assert_eq!(before.len(), 2 * KINDS + LARGE_ITEMS as usize);
    for change in ["add b c", "remove a"] {
        cluster.admin("a", change);
        assert_eq!(cluster.items(), count, "after {change}");
        for name in NODES {
            assert!(snapshot(&mut cluster.client(name)) == before, "{name} after {change}");
        }
    }
    for n in 0..KINDS {
        let reply = client.ask(&format!("mg timed{n} t"));
        let left: usize = reply.strip_prefix("HD t").expect(&reply).parse().unwrap();
        // Clocks tick in seconds, and each of two moves and a forward may round by one.
        let expected = (TTL + 100 * n).saturating_sub(start.elapsed().as_secs() as usize + 4);
        assert!((expected..=TTL + 100 * n + 3).contains(&left), "timed{n}: {reply}");
        assert_eq!(client.ask(&format!("mg unread{n} h t")), "HD h0 t-1");
        assert_eq!(client.ask(&format!("mg read{n} h")), "HD h1");
        assert_eq!(client.ask(&format!("mg stale{n}")), "HD X W");
        assert_eq!(client.ask(&format!("mg claimed{n}")), "HD Z X");

        let token = before[2 * n].1.unwrap();
        for expected in ["STORED", "EXISTS"] {
            assert_eq!(client.ask(&format!("cas flagged{n} 0 0 1 {token}\r\nx")), expected);
        }
    }
}

#[test]
fn items_keep_their_state_with_the_embedded_map() {
    items_keep_their_state(MapStore::Embedded);
}

#[test]
fn items_keep_their_state_with_etcd() {
    items_keep_their_state(MapStore::Etcd);
}

#[test]
fn cancelling_halfway_loses_nothing() {
    let cluster = Cluster::start(MapStore::Embedded, &["a", "b"], SLOW);
    cluster.store_ballast("a");
    let load = Load::start(cluster.nodes());
    cluster.get_halfway("a", "add b");
    cluster.admin("b", "cancel");
    let plan = cluster.finish_plan("a");
    assert!(plan.state == "cancelled" && plan.moves_made < plan.total_moves, "{plan:?}");
    assert_eq!(cluster.status("a").node("b").unwrap().partitions, plan.moves_made);
    load.let_run();
    load.finish().assert_flawless();
    assert_eq!([cluster.ballast("a"), cluster.ballast("b")], [BALLAST_ITEMS; 2]);

    let items = BALLAST_ITEMS + Load::stored_keys(&mut cluster.client("a"));
    eventually("the unfinished copy is discarded", || cluster.items() == items);
    cluster.admin("a", "remove b");
    assert_eq!((cluster.ballast("b"), cluster.items()), (BALLAST_ITEMS, items));
}
