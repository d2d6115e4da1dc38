//! The `samplex` policy in a store of several shards.

use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::samplex::Samplex;
use crate::base::{Clock, Expiry, Get};
use crate::policy;
use crate::store::tests::{MIB, NOW, agrees_with_a_map, memory_follows_the_sizes, store_with};
use crate::store::{Eviction, Store};

const CHUNK_BYTES: usize = 100_000;

/// The policy, its eviction, and that of `our`.
fn policies() -> (Arc<Samplex>, Eviction, Eviction) {
    let samplex = Samplex::new(&Default::default(), Clock::system());
    (Arc::clone(&samplex), samplex.eviction(), Eviction::built_in("our").unwrap())
}

fn switch(store: &Store, eviction: &Eviction) {
    assert!(store.set_policy(eviction, NOW));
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
    let (samplex, coded, our) = policies();
    for eviction @ Eviction { name: first, .. } in [&coded, &our] {
        let store = store_with(eviction, 64 * MIB, 2, true);
        assert_eq!(store.shard_count(), 4);
        switch(&store, &coded);
        // They take more than two shards' worth, and all lie in one.
        let names = (0..).map(|number| format!("popular{number}"));
        let is_first = |name: &String| store.shard_of_item(name) == 0;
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
        assert_eq!(samplex.totals().unwrap().1, 0);
        assert_eq!(store.side_bytes(), 0);
    }
}

#[test]
fn the_totals_go_on_from_where_they_were_before_a_switch() {
    let (samplex, coded, our) = policies();
    let store = store_with(&coded, 64 * MIB, 2, true);
    let requests = || samplex.totals().unwrap().0.requests;
    (0..10).for_each(|_| _ = read(&store, "item"));
    let saved_ms = samplex.totals().unwrap().0.saved_ms;
    switch(&store, &our);
    assert_eq!(requests(), 10);
    switch(&store, &coded);
    assert_eq!(samplex.totals().unwrap().0.saved_ms, saved_ms);
    (0..3).for_each(|_| _ = read(&store, "item"));
    assert_eq!(requests(), 13);
}

#[test]
fn memory_follows_the_sizes_being_written() {
    memory_follows_the_sizes(&policies().1);
}

proptest! {
    #![proptest_config(Config { cases: 6, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn shards_with_a_ledger_return_only_what_was_stored(seed: u64) {
        let mut all: Vec<_> = policy::names().filter_map(Eviction::built_in).collect();
        all[3] = policies().1;
        for switch_to in [&[], &all[..]] {
            agrees_with_a_map(&store_with(&all[3], MIB, 1, true), seed, switch_to);
            let shared = store_with(&all[3], 64 * MIB, 2, true);
            assert!(shared.set_limit(4 << 20, NOW));
            shared.tidy_all(NOW);
            agrees_with_a_map(&shared, seed, switch_to);
        }
        let roomy = store_with(&all[0], 64 * MIB, 2, true);
        agrees_with_a_map(&roomy, seed, &all);
        prop_assert_eq!(roomy.stats(NOW).events.evicted, 0);
    }
}
