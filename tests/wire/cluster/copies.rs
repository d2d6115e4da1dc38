//! Copies of hot keys on the node that a client talks to.

use nix::sys::signal::Signal;

use super::harness::{Cluster, MapStore};
use super::load::Load;
use crate::support::{Client, eventually};

const SCHEMES: [&str; 2] = ["callback", "poll"];

/// The first node owns every key.
fn start(store: MapStore, names: &[&'static str], scheme: &str) -> Cluster {
    Cluster::start(store, names, &format!("--copies-scheme {scheme}"))
}

fn reads_from_copies(client: &mut Client) -> usize {
    client.stat("copy_hits") + client.stat("copy_confirmations")
}

/// Reads `hot` until the node answers from a copy, which under call-back is leased. False if the item
/// ends first.
#[track_caller]
fn try_warm(holder: &mut Client, scheme: &str) -> bool {
    let stat = if scheme == "poll" { "copy_confirmations" } else { "copy_hits" };
    let (before, mut is_there) = (holder.stat(stat), true);
    eventually("a copy is used", || {
        is_there = holder.retrieve(&format!("get{}", " hot".repeat(100))).len() == 100;
        !is_there || holder.stat(stat) > before
    });
    is_there
}

#[track_caller]
fn warm(holder: &mut Client, scheme: &str) {
    assert!(try_warm(holder, scheme), "the item is gone");
}

#[test]
fn every_way_of_changing_or_ending_a_value_is_seen_at_once() {
    for flags in ["callback", "poll", "poll -C"] {
        let (cluster, scheme) =
            (start(MapStore::Embedded, &["a", "b"], flags), flags.trim_end_matches(" -C"));
        let (mut owner, mut holder) = (cluster.client("a"), cluster.client("b"));
        for change in [
            "set hot 0 0 1\r\n2",
            "set hot 7 0 1\r\n1",
            "ms hot 1 E5\r\n2",
            "append hot 0 0 1\r\n2",
            "incr hot 5",
            "delete hot",
            "touch hot -1",
            "mg hot T-1",
            "md hot x",
            "md hot I E6",
            "flush_all",
            "",
        ] {
            assert_eq!(owner.ask("ms hot 1 E5\r\n1"), "HD");
            warm(&mut holder, scheme);
            match change {
                "" => drop(cluster.admin("b", "delete-prefix ho")),
                _ => assert!(!owner.ask(change).contains("ERROR"), "{change}"),
            }
            let [seen, truth] =
                [&mut holder, &mut owner].map(|it| format!("{:?}", it.retrieve("gets hot")));
            assert_eq!(seen, truth, "after `{change}` under {flags}");
        }
    }
}

#[test]
fn a_copy_ends_with_its_item_and_with_a_delayed_flush() {
    let cluster = start(MapStore::Embedded, &["a", "b"], "callback");
    let (mut owner, mut holder) = (cluster.client("a"), cluster.client("b"));
    for end in ["touch hot 4", "flush_all 4"] {
        eventually("a copy is taken before the end", || {
            owner.set("hot", "1");
            owner.ask(end);
            try_warm(&mut holder, "callback")
        });
        let mut is_gone = false;
        eventually("the item ends", || {
            is_gone = owner.get("hot").is_none();
            assert!(holder.get("hot").is_none() || !is_gone, "a copy outlived `{end}`");
            is_gone
        });
    }
}

#[test]
fn a_pipelined_read_sees_the_write_before_it() {
    let cluster = start(MapStore::Embedded, &["a", "b"], "callback");
    let mut holder = cluster.client("b");
    holder.set("hot", "1");
    warm(&mut holder, "callback");
    holder.send("get hot\r\nset hot 0 0 1 noreply\r\n2\r\nget hot\r\n");
    let values = [(); 4].map(|()| holder.item().map(|it| it.value));
    assert_eq!(values, [Some(b"1".into()), None, Some(b"2".into()), None]);
}

#[test]
fn a_paused_holder_delays_a_write_and_never_serves_the_old_value() {
    for scheme in SCHEMES {
        let cluster = start(MapStore::Embedded, &["a", "b"], scheme);
        let (mut owner, mut holder) = (cluster.client("a"), cluster.client("b"));
        owner.set("hot", "old");
        warm(&mut holder, scheme);
        cluster.node("b").process.signal(Signal::SIGSTOP);
        owner.set("hot", "new");
        holder.send("get hot\r\n");
        cluster.node("b").process.signal(Signal::SIGCONT);
        assert_eq!(holder.item().unwrap().value, b"new");
    }
}

#[test]
fn a_lost_owners_leases_end_before_its_successor_takes_a_write() {
    let mut cluster = start(MapStore::Embedded, &["a", "b", "c"], "callback");
    cluster.admin("a", "add b");
    cluster.admin("a", "remove a");
    let mut holder = cluster.client("c");
    holder.set("hot", "old");
    warm(&mut holder, "callback");
    let port = cluster.kill("b").port();
    let new_owner = cluster.spawn("b", port, &cluster.way_in());
    eventually("the new owner takes a write", || {
        new_owner.client().store("set hot 0 0", "new") == "STORED"
    });
    assert_ne!(holder.get("hot"), Some(b"old".into()));
}

#[test]
fn call_back_spares_the_owner_nearly_all_reads_of_a_hot_key() {
    const ROUNDS: usize = 300;
    let cluster = start(MapStore::Embedded, &["a", "b", "c", "d"], "callback");
    let (mut owner, mut holders) =
        (cluster.client("a"), ["b", "c", "d"].map(|it| cluster.client(it)));
    owner.set("hot", "1");
    holders.iter_mut().for_each(|holder| warm(holder, "callback"));
    let (before, started) = (owner.stat("peer_reads"), std::time::Instant::now());
    for round in 0..ROUNDS {
        for holder in &mut holders {
            assert_eq!(holder.retrieve(&format!("get hot cold{round}")).len(), 1);
        }
    }
    let hot_reads = owner.stat("peer_reads") - before - 3 * ROUNDS;
    // Leases run out by the clock, so a slow machine needs more of them.
    let renewals = 3 * 10 * started.elapsed().as_secs() as usize;
    assert!(hot_reads <= 3 * ROUNDS / 20 + renewals, "the owner still had {hot_reads} reads");
}

#[test]
fn a_key_that_is_written_as_often_as_it_is_read_is_soon_not_lent() {
    let cluster = start(MapStore::Embedded, &["a", "b"], "callback");
    let (mut client, started) = (cluster.client("b"), std::time::Instant::now());
    for n in 0..500 {
        client.set("hot", n.to_string());
        assert_eq!(client.get("hot").unwrap(), n.to_string().as_bytes());
    }
    // Counts fade as each second begins, which can make one more lease seem to pay.
    let seconds_begun = started.elapsed().as_secs() as usize + 1;
    assert!(cluster.total("copy_recalls") <= 2 + seconds_begun);
}

#[test]
fn copies_keep_within_their_memory() {
    let cluster = start(MapStore::Embedded, &["a", "b"], "poll --copies-memory 1");
    let mut holder = cluster.client("b");
    holder.set_many("k", 0..300, 0, 10_000);
    eventually("copies fill their memory", || {
        assert_eq!(holder.get_many("k", 0..300).len(), 300);
        holder.stat("used_bytes") > 900_000
    });
    assert!(holder.stat("copy_bytes") <= 1 << 20 && holder.stat("curr_items") == 0);
}

fn stays_linearizable(store: MapStore, scheme: &str) {
    let cluster = start(store, &["a", "b", "c"], &format!("{scheme} --network-limit 8m"));
    cluster.store_ballast("a");
    let load = Load::reading(cluster.nodes(), 60);
    for change in ["add b c", "remove a"] {
        let (mut observer, before) = (cluster.client("c"), cluster.total("copy_recalls"));
        let used = reads_from_copies(&mut observer);
        eventually("copies are used and recalled", || {
            reads_from_copies(&mut observer) > used + 500
                && (scheme == "poll" || cluster.total("copy_recalls") > before + 20)
        });
        cluster.admin("b", change);
    }
    cluster.node("a").process.signal(Signal::SIGSTOP);
    std::thread::sleep(std::time::Duration::from_millis(1200));
    cluster.node("a").process.signal(Signal::SIGCONT);
    load.let_run();
    load.finish().assert_flawless();
}

#[test]
fn scaling_and_a_paused_holder_are_linearizable_under_call_back() {
    stays_linearizable(MapStore::Etcd, "callback");
}

#[test]
fn scaling_and_a_paused_holder_are_linearizable_under_polling() {
    stays_linearizable(MapStore::Embedded, "poll");
}
