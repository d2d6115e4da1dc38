//! The `samplex` policy in a store of several shards.

use super::*;

const CHUNK_BYTES: usize = 100_000;

fn switch(store: &Store, name: &str) {
    assert!(store.set_policy(policy::factory(name).unwrap(), coded_for(name).as_ref(), NOW));
    store.tidy_all(NOW);
}

/// Reads an item of six chunks as a look-aside client, and returns how many were cached.
fn read(store: &Store, item: &str) -> usize {
    let keys = (0..6).map(|index| format!("{item}#{index}/6"));
    let missing: Vec<_> = keys.filter(|key| !store.hits(key, Get::default())).collect();
    missing.iter().for_each(|key| drop(store.set(key, &[0; CHUNK_BYTES], 0, NOW).unwrap()));
    6 - missing.len()
}

#[test]
fn chunks_are_placed_over_all_shards_from_the_start_or_after_a_switch() {
    for first in [policy::SAMPLEX, "our"] {
        let store = store(first, 64 * MIB, 2, true);
        assert_eq!(store.shard_count(), 4);
        switch(&store, policy::SAMPLEX);
        // They take more than two shards' worth, and all lie in one.
        let names = (0..).map(|number| format!("popular{number}"));
        let is_first = |name: &String| store.shard_of(store.hasher.of_item(name.as_bytes())) == 0;
        let popular: Vec<_> = names.filter(is_first).take(60).collect();
        for round in 0..6 {
            let found: usize = popular.iter().map(|item| read(&store, item)).sum();
            assert!(round < 3 || found == 360, "{first}, round {round}: {found}");
            (0..3).for_each(|_| popular.iter().for_each(|item| _ = read(&store, item)));
            store.fill(&format!("login{round}:"), 200, 1000, 0, NOW);
            (0..40).for_each(|number| _ = read(&store, &format!("cold{round}:{number}")));
            assert_eq!(store.count_present(&format!("login{round}:"), 200), 200);
            assert!(store.used_bytes() <= store.limit_bytes());
        }
        assert!(store.stats(NOW).events.evicted > 0);
        store.validate();
        store.flush(Expiry(NOW), NOW);
        store.tidy_all(NOW);
        assert_eq!(store.stats(NOW).chunks.unwrap().1, 0);
        assert_eq!(store.shared.side.used(), 0);
    }
}

#[test]
fn the_totals_go_on_from_where_they_were_before_a_switch() {
    let store = store(policy::SAMPLEX, 64 * MIB, 2, true);
    let requests = || store.stats(NOW).chunks.unwrap().0.requests;
    (0..10).for_each(|_| _ = read(&store, "item"));
    let saved_ms = store.stats(NOW).chunks.unwrap().0.saved_ms;
    switch(&store, "our");
    assert_eq!(requests(), 10);
    switch(&store, policy::SAMPLEX);
    assert_eq!(store.stats(NOW).chunks.unwrap().0.saved_ms, saved_ms);
    (0..3).for_each(|_| _ = read(&store, "item"));
    assert_eq!(requests(), 13);
}
