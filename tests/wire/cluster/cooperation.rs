//! Blocks, which nodes keep where they are used and fetch from each other.

use nix::sys::signal::Signal;

use super::harness::{Cluster, MapStore};
use crate::support::{Client, eventually, noise};

const FLAGS: &str = "--cooperative-prefixes blk: --cooperative-gossip-ms 50";
const BLOCK_BYTES: usize = 16_000;

fn start(names: &[&'static str], flags: &str) -> Cluster {
    Cluster::start(MapStore::Embedded, names, &format!("{FLAGS} {flags}"))
}

#[track_caller]
fn await_block(client: &mut Client, key: &str) {
    eventually("the digest has arrived", || client.get(key).is_some());
}

/// Reads blocks at random and stores those that miss. Returns the hit ratio.
fn look_aside(client: &mut Client, blocks: u64, reads: usize) -> f64 {
    let mut rng = fastrand::Rng::with_seed(reads as u64);
    let read = |_: &usize| {
        let number = rng.u64(..blocks);
        let (key, value) = (format!("blk:{number}"), noise(number, BLOCK_BYTES));
        let found = client.get(&key).inspect(|found| assert!(*found == value, "{key} is wrong"));
        found.is_some() || {
            client.set(&key, value);
            false
        }
    };
    (0..reads).filter(read).count() as f64 / reads as f64
}

#[test]
fn a_block_is_kept_where_it_is_used_and_the_mark_follows_a_fetch() {
    let cluster = start(&["a", "b", "c"], "");
    let [mut b, mut c] = ["b", "c"].map(|it| cluster.client(it));
    assert_eq!(b.store("set blk:1 77 1000", "one"), "STORED");
    b.set("ordinary", "x");
    b.stats("").expect("curr_items=1 cooperative_originals=1");
    await_block(&mut c, "blk:1");
    assert_eq!(c.ask("mg blk:1 f s"), "HD f77 s3");
    assert_ne!(c.ask("mg blk:1 t"), "HD t-1");
    c.stats("").expect("cooperative_peer_hits=1 cooperative_local_hits=2 cooperative_originals=1");
    b.stats("").expect("cooperative_items=1 cooperative_originals=0");
    assert_eq!(cluster.admin("a", "keys --prefix blk:").lines().count(), 2);
}

#[test]
fn what_would_change_a_block_is_refused() {
    let cluster = start(&["a"], "");
    let mut client = cluster.client("a");
    client.set("blk:1", "1");
    for verb in ["append", "prepend", "replace", "add"] {
        assert_eq!(client.store(&format!("{verb} blk:1 0 0"), "2"), "NOT_STORED");
    }
    assert!(client.ask("incr blk:1 1").starts_with("CLIENT_ERROR"));
    assert_eq!(client.ask("cas blk:1 0 0 1 1\r\n2"), "EXISTS");
    assert_eq!(client.ask("mg blk:2 N30"), "EN");
    assert_eq!([client.get("blk:1"), client.get("blk:2")], [Some(b"1".into()), None]);
}

#[test]
fn delete_flush_and_prefix_delete_reach_every_node() {
    let cluster = start(&["a", "b", "c"], "");
    let mut clients = ["a", "b", "c"].map(|it| cluster.client(it));
    for how in ["delete", "flush", "prefix"] {
        clients[1..].iter_mut().for_each(|client| client.set("blk:1", how));
        match how {
            "delete" => assert_eq!(clients[0].ask("delete blk:1"), "DELETED"),
            "flush" => assert_eq!(clients[0].ask("flush_all"), "OK"),
            _ => assert_eq!(cluster.admin("a", "delete-prefix b"), "Deleted 2 keys.\n"),
        }
        assert!(clients.iter_mut().all(|client| client.get("blk:1").is_none()), "{how}");
    }
    assert_eq!(clients[0].ask("delete blk:1"), "NOT_FOUND");
}

#[test]
fn duplicate_originals_resolve_to_one() {
    let cluster = start(&["a", "b", "c"], "");
    cluster.nodes().for_each(|node| node.client().set_many("blk:", 0..200, 0, 10));
    eventually("each block has one original", || cluster.total("cooperative_originals") <= 200);
    assert_eq!([cluster.total("cooperative_originals"), cluster.items()], [200, 600]);
}

#[test]
fn a_busy_node_uses_the_memory_of_idle_ones() {
    const BLOCKS: u64 = 3 * (8 << 20) / BLOCK_BYTES as u64;
    let cluster = start(&["a", "b", "c", "d"], "-m 8");
    let mut busy = cluster.client("a");
    look_aside(&mut busy, BLOCKS, 6000);
    let ratio = look_aside(&mut busy, BLOCKS, 2000);
    assert!(ratio > 2.0 / 3.0, "a third fits in one node, and the hit ratio is {ratio}");
    assert!(busy.stat("cooperative_relocated") > 0 && busy.stat("cooperative_remarked") > 0);
    for node in cluster.nodes() {
        eventually("the node is within its memory", || node.client().stat("used_bytes") <= 8 << 20);
    }
}

#[test]
fn a_silent_peer_costs_a_miss_and_fails_a_delete() {
    let cluster = start(&["a", "b"], "");
    let mut client = cluster.client("a");
    cluster.client("b").set_many("blk:", 0..3, 0, 10);
    await_block(&mut client, "blk:2");
    cluster.node("b").process.signal(Signal::SIGSTOP);
    assert_eq!([client.get("blk:0"), client.get("blk:1")], [None, None]);
    assert!(client.stat("cooperative_failed_fetches") <= 1, "it was asked again");
    client.set("blk:3", "x");
    assert!(client.ask("delete blk:2").starts_with("SERVER_ERROR"));
    cluster.node("b").process.signal(Signal::SIGCONT);
    await_block(&mut client, "blk:1");
}

#[test]
fn blocks_stay_where_they_are_when_partitions_move() {
    let cluster = start(&["a", "b"], "");
    cluster.client("a").set_many("blk:", 0..300, 0, 10);
    cluster.client("a").set_many("other", 0..100, 0, 10);
    cluster.admin("a", "add b");
    cluster.admin("a", "remove a");
    assert_eq!(["a", "b"].map(|it| cluster.client(it).stat("curr_items")), [300, 100]);
}

#[test]
fn a_node_serves_no_blocks_while_an_owner_declares_other_prefixes() {
    let mut cluster = start(&["a"], "");
    let mut client = cluster.client("a");
    client.set("blk:1", "x");
    let flags = format!("{} --cooperative-prefixes more:", cluster.way_in());
    cluster.adopt("b", cluster.spawn("b", 0, &flags));
    assert!(client.get("blk:1").is_some(), "a standby took the blocks away");
    assert!(cluster.admin("a", "status").contains("other cooperative prefixes"));
    assert!(cluster.client("b").store("set blk:2 0 0", "x").starts_with("SERVER_ERROR"));
    cluster.admin("a", "add b");
    assert_eq!(client.get("blk:1"), None);
    assert!(client.store("set blk:2 0 0", "x").starts_with("SERVER_ERROR"));
    cluster.admin("a", "remove b");
    client.set("blk:2", "x");
    assert_eq!(client.get("blk:1"), None);
}

#[test]
fn a_delayed_flush_ends_a_block_on_a_node_that_joined_since() {
    let mut cluster = start(&["a"], "");
    cluster.client("a").set("blk:1", "x");
    assert_eq!(cluster.client("a").ask("flush_all 1000"), "OK");
    cluster.join("b");
    let mut client = cluster.client("b");
    await_block(&mut client, "blk:1");
    assert_ne!(client.ask("mg blk:1 t"), "HD t-1");
}
