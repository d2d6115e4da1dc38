//! What a full cache does, and the limits on memory and on one item.

use crate::support::{MIB, Server, eventually, for_each_policy, noise};

for_each_policy!(a_new_key_survives_among_hot_items, a_full_cache_takes_a_mebibyte);

fn a_new_key_survives_among_hot_items(policy: &str) {
    const VALUE_BYTES: usize = 200;
    const WRITES: usize = 200;
    let server = Server::start(&format!("-m 16 --policy {policy}"));
    let mut client = server.client();
    let mut count = client.fill("hot", VALUE_BYTES);
    for _ in 0..4 {
        let batches = (0..count).step_by(500);
        let hits: usize = batches.map(|n| client.get_many("hot", n..n + 500).len()).sum();
        assert!(hits > count / 2, "only {hits} of {count} items are there to be read");
    }
    let evictions = client.stat("evictions");
    for trial in 0..50 {
        let (key, value) = (format!("new{trial}"), noise(trial, VALUE_BYTES));
        client.set(&key, &value);
        client.set_many("hot", count..count + WRITES, 0, VALUE_BYTES);
        assert!(client.get(&key) == Some(value), "{key} is gone");
        // Leave nothing cold for the next trial to evict instead.
        for _ in 0..4 {
            client.get_many("hot", count..count + WRITES);
        }
        count += WRITES;
    }
    assert!(client.stat("evictions") > evictions);
}

fn a_full_cache_takes_a_mebibyte(policy: &str) {
    let server = Server::start(&format!("-m 16 --policy {policy}"));
    let mut client = server.client();
    client.fill("small", 100);
    for n in 0..40 {
        let (key, value) = (format!("chunk{n}"), noise(n, MIB));
        client.set(&key, &value);
        assert!(client.get(&key) == Some(value), "{key} did not read back");
        assert!(client.stat("bytes") <= 16 * MIB);
    }
    // The memory must be able to go back to small items too.
    client.set_many("again", 0..20_000, 0, 100);
    assert_eq!(client.get_many("again", 19_900..20_000).len(), 100);
}

#[test]
fn without_evictions_a_full_cache_refuses_writes_and_loses_nothing() {
    let server = Server::start("-m 16 -M");
    let mut client = server.client();
    let value = noise(0, 10_000);
    let mut replies = (0..2000).map(|n| (n, client.store(&format!("set item{n} 0 0"), &value)));
    let (stored, refusal) = replies.find(|(_, reply)| reply != "STORED").expect("never full");
    assert_eq!(refusal, "SERVER_ERROR out of memory storing object");
    assert!(stored * value.len() > 8 * MIB, "full after {stored} items");
    assert_eq!(client.get_many("item", 0..stored + 1).len(), stored);
    assert_eq!(client.stat("evictions"), 0);
    client.stats("settings").expect("evictions=off");

    for n in 0..stored / 2 {
        assert_eq!(client.ask(&format!("delete item{n}")), "DELETED");
    }
    client.set("room", &value);
}

#[test]
fn cache_memlimit_grows_the_cache() {
    let server = Server::start("-m 16");
    let mut client = server.client();
    client.fill("before", 4000);
    assert_eq!(client.ask("cache_memlimit 48"), "OK");
    assert_eq!(client.stat("limit_maxbytes"), 48 * MIB);
    client.fill("after", 4000);
    let bytes = client.stat("bytes");
    assert!((32 * MIB..=48 * MIB).contains(&bytes), "{bytes} bytes when full");
}

#[test]
fn cache_memlimit_shrinks_the_cache() {
    let server = Server::start("-m 48");
    let mut client = server.client();
    client.fill("before", 4000);
    assert_eq!(client.ask("cache_memlimit 16"), "OK");
    assert_eq!(client.stat("limit_maxbytes"), 16 * MIB);
    eventually("the items fit the new limit", || client.stat("bytes") <= 16 * MIB);
    assert!(client.stat("bytes") > 8 * MIB, "far more was evicted than had to be");
    client.set_many("after", 0..10, 0, 4000);
    assert_eq!(client.get_many("after", 0..10).len(), 10);
}

#[test]
fn the_item_limit_counts_what_memcached_counts() {
    const OVERHEAD_BYTES: usize = 59;
    const FLAGS_BYTES: usize = 4;
    for (flag, limit) in [("", 2 * MIB), ("-I 1m", MIB), ("-I 512k", MIB / 2), ("-I 5m", 5 * MIB)] {
        let server = Server::start(flag);
        let mut client = server.client();
        assert_eq!(client.stats("settings").number("item_size_max"), limit);
        let room = limit - OVERHEAD_BYTES - "key".len();
        for (head, largest) in [("set key 0 0", room), ("set key 1 0", room - FLAGS_BYTES)] {
            let value = noise(0, largest + 1);
            let refusal = client.store(head, &value);
            assert_eq!(refusal, "SERVER_ERROR object too large for cache", "{flag}: {head}");
            assert_eq!(client.store(head, &value[..largest]), "STORED", "{flag}: {head}");
            assert_eq!(client.store("append key 0 0", "x"), "NOT_STORED", "{flag}: {head}");
            assert!(client.get("key").unwrap() == value[..largest], "{flag}: {head}");
        }
    }
}
