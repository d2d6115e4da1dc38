pub(crate) mod fresh;

use std::collections::HashMap;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;
use crate::base::{Count, Delete, Get, Mode, Op, Outcome, Put, Refusal, Ttl};

pub(crate) const NOW: Seconds = 1_800_000_000;
pub(crate) const MIB: usize = 1 << 20;

fn built_in() -> Vec<Eviction> {
    policy::names().filter_map(Eviction::built_in).collect()
}

fn store(policy: &str, memory_bytes: usize, threads: usize, evictions: bool) -> Store {
    store_with(&Eviction::built_in(policy).unwrap(), memory_bytes, threads, evictions)
}

pub(crate) fn store_with(
    eviction: &Eviction,
    memory_bytes: usize,
    threads: usize,
    evictions: bool,
) -> Store {
    let plain = StoreOptions::plain(memory_bytes, (memory_bytes / 2).min(2 * MIB));
    Store::new(StoreOptions { evictions, threads, eviction: eviction.clone(), ..plain })
}

/// The value, if the operation found one.
type Reply = Result<Vec<u8>, Refusal>;

impl Store {
    pub(crate) fn validate(&self) {
        let held: usize = self.shards.iter().map(|shard| shard.lock().validate()).sum();
        assert_eq!(held + self.shared.side.used(), self.used_bytes());
        assert_eq!(self.bytes_in_transit(), 0);
    }

    fn run(&self, key: &str, op: Op<'_>, now: Seconds) -> Reply {
        self.execute(key, op, now, |outcome| match outcome {
            Outcome::Found(found) => Ok(found.value.chunks().flatten().copied().collect()),
            Outcome::Refused(reason) => Err(reason),
            _ => Ok(Vec::new()),
        })
    }

    fn execute<T>(
        &self,
        key: &str,
        op: Op<'_>,
        now: Seconds,
        reply: impl FnOnce(Outcome<'_>) -> T,
    ) -> T {
        let key = key.as_bytes();
        let Applied::Done(it) = self.batch(now).execute(&(), self.hash(key), key, &op, reply)
        else {
            panic!("the key is not served")
        };
        it
    }

    pub(crate) fn set(&self, key: &str, value: &[u8], ttl: u32, now: Seconds) -> Reply {
        self.run(key, Op::Put(Put { ttl: Ttl(ttl), value: value.into(), ..Put::default() }), now)
    }

    fn get(&self, key: &str, now: Seconds) -> Option<Vec<u8>> {
        self.run(key, Op::Get(Get::default()), now).ok()
    }

    pub(crate) fn fill(&self, prefix: &str, count: usize, bytes: usize, ttl: u32, now: Seconds) {
        let value = vec![b'v'; bytes];
        for number in 0..count {
            self.set(&format!("{prefix}{number}"), &value, ttl, now).unwrap();
        }
    }

    /// Whether a read hits. It copies nothing.
    pub(crate) fn hits(&self, key: &str, get: Get) -> bool {
        self.execute(key, Op::Get(get), NOW, |it| matches!(it, Outcome::Found(_)))
    }

    pub(crate) fn count_present(&self, prefix: &str, count: usize) -> usize {
        (0..count).filter(|number| self.hits(&format!("{prefix}{number}"), Get::default())).count()
    }

    pub(crate) fn side_bytes(&self) -> usize {
        self.shared.side.used()
    }

    pub(crate) fn shard_of_item(&self, name: &str) -> usize {
        self.shard_of(self.hasher.of_item(name.as_bytes()))
    }

    pub(crate) fn tidy_all(&self, now: Seconds) {
        (0..self.shard_count()).for_each(|shard| while self.tidy(shard, now) {});
        while self.shrink(now) {}
    }
}

/// Random operations against a plain map. A value may be missing only if something was evicted.
pub(crate) fn agrees_with_a_map(store: &Store, seed: u64, switch_to: &[Eviction]) {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut model: HashMap<String, (Vec<u8>, Expiry)> = HashMap::new();
    let mut now = NOW;
    for step in 0..4_000 {
        let key = format!("{:0width$}", random.u32(..12), width = random.usize(1..240) / 6 * 6);
        let key = key + ["", "", "#0/2@a", "#1/2@b", "#1/2"][random.usize(..5)];
        let most = [20, 1_100, 9_000, 70_000][random.usize(..4)];
        let mut value = vec![0; random.usize(..most)];
        random.fill(&mut value);
        let ttl = Ttl([0, 0, 1, 5, 50][random.usize(..5)]);
        model.retain(|_, (_, expiry)| !expiry.has_passed(now));
        if store.run(&key, Op::Get(Get { peek: true, ..Get::default() }), now).is_err() {
            assert!(model.remove(&key).is_none() || store.stats(now).events.evicted > 0);
        }
        let put = Put { ttl, flags: random.u32(..2), value: value[..].into(), ..Put::default() };
        match (random.u32(..100), model.get_mut(&key)) {
            (..40, _) => {
                let new_cas = [0, u64::MAX][random.usize(..2)];
                store.run(&key, Op::Put(Put { new_cas, ..put }), now).unwrap();
                model.insert(key, (value, ttl.expiry(now)));
            }
            (40..55, Some((stored, _))) if stored.len() < 200_000 => {
                let mode = [Mode::Append, Mode::Prepend][random.usize(..2)];
                store.run(&key, Op::Put(Put { mode, ..put }), now).unwrap();
                let at = if mode == Mode::Append { stored.len() } else { 0 };
                stored.splice(at..at, value);
            }
            (55..65, Some((stored, expiry))) => {
                let touch = Op::Get(Get { touch: Some(ttl), ..Get::default() });
                assert_eq!(store.run(&key, touch, now).as_ref(), Ok(&*stored));
                *expiry = ttl.expiry(now);
            }
            (65..70, Some(_)) => {
                let invalidate =
                    Delete { mark_stale: true, new_cas: u64::MAX, ..Delete::default() };
                store.run(&key, Op::Delete(invalidate), now).unwrap();
            }
            (70..76, _) => {
                let deleted = store.run(&key, Op::Delete(Delete::default()), now).is_ok();
                assert_eq!(deleted, model.remove(&key).is_some());
            }
            (76, _) => now += 1,
            (79, _) if !switch_to.is_empty() && random.u32(..4) == 0 => {
                store.set_policy(random.choice(switch_to).unwrap(), now);
            }
            (77, _) => store.tidy_all(now),
            (78, _) if random.u32(..20) == 0 => {
                store.flush(Expiry(now), now);
                model.clear();
            }
            (_, expected) => {
                assert_eq!(store.get(&key, now).as_ref(), expected.map(|(value, _)| &*value))
            }
        }
        assert!(store.used_bytes() <= store.limit_bytes());
        if step % 100 == 0 {
            store.validate();
        }
    }
}

proptest! {
    #![proptest_config(Config { cases: 6, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn every_policy_returns_only_what_was_stored(seed: u64) {
        for policy in policy::names() {
            agrees_with_a_map(&store(policy, MIB, 1, true), seed, &[]);
            agrees_with_a_map(&store(policy, MIB, 1, true), seed, &built_in());
        }
    }


    #[test]
    fn a_cache_with_room_loses_nothing(seed: u64) {
        let store = store("our", 64 * MIB, 2, true);
        agrees_with_a_map(&store, seed, &built_in());
        prop_assert_eq!(store.stats(NOW).events.evicted, 0);
    }
}

#[test]
fn memory_follows_the_sizes_being_written() {
    built_in().iter().for_each(memory_follows_the_sizes);
}

pub(crate) fn memory_follows_the_sizes(eviction: &Eviction) {
    let (store, policy) = (store_with(eviction, 32 * MIB, 2, true), &eviction.name);
    for (round, value_bytes) in [100, MIB, 3_000, 100].into_iter().enumerate() {
        let count = 4 * 32 * MIB / (value_bytes + 30);
        store.fill(&format!("{round}:"), count, value_bytes, 0, NOW);
        store.validate();
        assert!(store.used_bytes() <= 32 * MIB);
        assert!(store.stats(NOW).census.bytes as usize > 24 * MIB, "{policy} at {value_bytes}");
        assert!(store.get(&format!("{round}:{}", count - 1), NOW).is_some());
    }
}

#[test]
fn a_full_cache_goes_on_evicting_in_the_middle_of_a_switch() {
    let store = store("s3fifo", 8 * MIB, 1, true);
    store.fill("first", 200_000, 30, 0, NOW);
    for name in ["our", "lru", "s3fifo"] {
        let items = store.stats(NOW).census.items;
        assert!(store.set_policy(&Eviction::built_in(name).unwrap(), NOW));
        assert!(store.tidy(0, NOW) && !store.set_policy(&Eviction::built_in("lru").unwrap(), NOW));
        assert_eq!(store.stats(NOW).census.items, items);
        for step in 0..10 {
            store.fill(&format!("{name}{step}:"), 10_000, 30, 0, NOW);
            store.tidy(0, NOW);
        }
        store.tidy_all(NOW);
        store.validate();
    }
}

#[test]
fn expired_items_go_before_live_ones_and_without_being_read() {
    let store = store("lru", 4 * MIB, 1, true);
    store.fill("live", 5_000, 100, 0, NOW);
    store.fill("brief", 20_000, 100, 5, NOW);
    store.fill("later", 5_000, 400, 9, NOW + 5);
    assert_eq!(store.stats(NOW + 5).events.evicted, 0);
    store.tidy_all(NOW + 14);
    assert_eq!(store.stats(NOW + 14).census.items, 5_000);
    store.validate();
}

#[test]
fn without_evictions_a_full_cache_refuses_growth_and_keeps_its_items() {
    let store = store("our", 2 * MIB, 1, false);
    let stored =
        (0..).take_while(|number| store.set(&format!("{number:06}"), b"9", 0, NOW).is_ok()).count();
    assert!(stored > 50_000);
    assert_eq!(store.set("big", &[0; 50_000], 0, NOW), Err(Refusal::NoMemory));
    let decrement = Count { delta: 1, decrement: true, ..Count::default() };
    store.run("000001", Op::Count(decrement), NOW).unwrap();
    store.run("000002", Op::Get(Get { touch: Some(Ttl(60)), ..Get::default() }), NOW).unwrap();
    assert!((0..stored).all(|number| store.get(&format!("{number:06}"), NOW).is_some()));
    store.validate();
}

#[test]
fn the_oldest_item_gives_the_age() {
    let store = store("our", 64 * MIB, 2, true);
    assert_eq!(store.stats(NOW).oldest_idle_seconds, 0);
    store.fill("old", 1, 10, 0, NOW);
    store.fill("new", 50, 10, 0, NOW + 20);
    assert_eq!(store.stats(NOW + 30).oldest_idle_seconds, 30);
    store.get("old0", NOW + 30).unwrap();
    assert_eq!(store.stats(NOW + 30).oldest_idle_seconds, 10);
}

#[test]
fn a_delayed_flush_takes_what_was_written_before_it_came() {
    let store = store("our", 64 * MIB, 2, true);
    store.fill("before", 100, 20_000, 0, NOW);
    store.flush(Expiry(NOW + 10), NOW);
    store.fill("during", 100, 10, 0, NOW + 9);
    assert_eq!(store.stats(NOW + 9).census.items, 200);
    store.fill("after", 100, 10, 0, NOW + 10);
    store.tidy_all(NOW + 11);
    assert_eq!(store.stats(NOW + 11).census.items, 100);
    assert!(store.used_bytes() < MIB / 4);
    store.validate();
}

#[test]
fn a_lowered_limit_is_reached_and_a_scan_lists_what_is_left() {
    let store = store("our", 64 * MIB, 2, true);
    store.fill("key", 400_000, 100, 0, NOW);
    assert!(store.set_limit(8 << 20, NOW));
    store.tidy_all(NOW);
    assert!((7 * MIB..=8 * MIB).contains(&store.used_bytes()));
    store.validate();

    let mut keys = std::collections::HashSet::new();
    let mut cursor = Some(ScanCursor::default());
    while let Some(from) = cursor {
        cursor = store.scan(from, NOW, |item| assert!(keys.insert(item.key.to_vec())));
    }
    assert_eq!(keys.len() as u64, store.stats(NOW).census.items);
}

#[test]
fn a_value_being_sent_outlives_its_item_and_stays_on_the_budget() {
    let store = store("our", 16 * MIB, 1, true);
    store.set("big", &vec![1; MIB], 0, NOW).unwrap();
    let blob = store.execute("big", Op::Get(Get::default()), NOW, |outcome| match outcome {
        Outcome::Found(found) => Arc::clone(found.value.blob.unwrap()),
        other => panic!("{other:?}"),
    });
    store.set("big", &vec![2; MIB], 0, NOW).unwrap();
    assert!(blob.runs(0).all(|page| page.iter().all(|&byte| byte == 1)));
    assert!(store.bytes_in_transit() >= MIB);
    drop(blob);
    store.validate();
}

#[test]
fn each_cursor_names_the_changed_keys_of_its_partitions_until_a_flush() {
    let store = store("our", 64 * MIB, 2, true);
    store.fill("old", 40, 1, 0, NOW);
    let (half, all) = (store.follow(&[1], 2, NOW), store.follow(&[0, 1], 2, NOW));
    (0..2).for_each(|_| store.fill("new", 40, 1, 0, NOW));
    store.run("old0", Op::Delete(Delete::default()), NOW).unwrap();
    store.get("old1", NOW).unwrap();
    let mut keys = all.read(NOW).unwrap();
    assert_eq!((keys.len(), all.read(NOW)), (41, Ok(Vec::new())));
    keys.retain(|(hash, _)| hash.partition(2) == 1);
    assert_eq!(half.read(NOW), Ok(keys));
    store.flush(Expiry(NOW), NOW);
    assert_eq!(half.read(NOW), Err(Gap::Flushed));
    drop((half, all));
    assert!(store.each_locked(NOW).all(|shard| shard.cursors.is_empty()));
}

#[test]
fn a_shortage_that_is_over_by_the_time_the_shard_is_locked_costs_no_item() {
    let store = store("lru", 4 * MIB, 1, true);
    store.fill("key", 2_000, 4_000, 0, NOW);
    let before = store.evicted_items(NOW);
    assert!(store.lock(0, NOW).free_page(0, NOW));
    assert_eq!(store.evicted_items(NOW), before);
    assert!(store.lock(0, NOW).free_page(MIB, NOW));
    assert!(store.evicted_items(NOW) > before);
}
