//! Logins, locks and carts in a full cache, under the default policy.

use std::collections::VecDeque;

use super::*;

const MEMORY_BYTES: usize = 32 * MIB;

/// What a visitor does to a key before leaving.
type Visit = fn(&Store, &str, &[u8]);

fn put(store: &Store, key: &str, mode: Mode, value: &[u8]) {
    let put = Put { mode, ttl: Ttl(3600), value: value.into(), ..Put::default() };
    store.run(key, Op::Put(put), NOW).unwrap();
}

const SET: Visit = |store, key, value| put(store, key, Mode::Set, value);
const SET_THEN_READ: Visit = |store, key, value| {
    SET(store, key, value);
    (0..5).for_each(|_| assert!(store.get(key, NOW).is_some()));
};
const MISS_THEN_SET: Visit = |store, key, value| {
    assert_eq!(store.get(key, NOW), None);
    SET(store, key, value);
};
const MISS_THEN_ADD: Visit = |store, key, value| {
    assert_eq!(store.get(key, NOW), None);
    put(store, key, Mode::Add, value);
};
const MISS_THEN_APPEND: Visit = |store, key, value| {
    MISS_THEN_SET(store, key, b"");
    put(store, key, Mode::Append, value);
};

/// A site whose pages are read through a cache that holds a quarter of them.
pub(crate) struct Site {
    pub(crate) store: Store,
    page: Vec<u8>,
    /// How many of a hundred requests rewrite their page.
    rewrites: u32,
    random: fastrand::Rng,
    /// Cache-fulls of pages that were missing.
    fills: f64,
}

impl Site {
    pub(crate) fn new(page_bytes: usize, rewrites: u32) -> Self {
        let (store, random) = (store("our", MEMORY_BYTES, 2, true), fastrand::Rng::with_seed(1));
        Self { store, page: vec![b'p'; page_bytes], rewrites, random, fills: 0.0 }
    }

    pub(crate) fn serve_until(&mut self, fills: f64) {
        let capacity = MEMORY_BYTES as f64 / (self.page.len() + 40) as f64;
        while self.fills < fills {
            let key = format!("page{}", (4.0 * capacity * self.random.f64().powi(3)) as u64);
            let is_rewrite = self.random.u32(..100) < self.rewrites;
            let is_hit = self.store.hits(&key, Get { peek: is_rewrite, ..Get::default() });
            if is_rewrite || !is_hit {
                self.store.set(&key, &self.page, 0, NOW).unwrap();
            }
            self.fills += f64::from(!is_hit) / capacity;
        }
    }

    /// Has `visitors` come in each cache-full of pages, and says how many of their items were gone
    /// after three tenths of one. Few are read then, so the policy cannot learn to keep them.
    fn losses(mut self, visit: Visit, value_bytes: usize, visitors: usize) -> usize {
        let (value, mut away, mut lost) = (vec![b's'; value_bytes], VecDeque::new(), 0);
        for visitor in 0..3 * visitors {
            self.serve_until(visitor as f64 / visitors as f64);
            let key = format!("session{visitor}");
            visit(&self.store, &key, &value);
            away.push_back((self.fills + 0.3, key));
            let due = away.partition_point(|(due, _)| *due <= self.fills);
            for (_, key) in away.drain(..due) {
                lost += usize::from(!self.store.hits(&key, Get { peek: true, ..Get::default() }));
            }
        }
        assert!(self.store.stats(NOW).events.evicted > 0);
        lost
    }
}

#[test]
fn sessions_of_any_size_outlast_pages_of_any_size() {
    for (page_bytes, value_bytes, visitors) in [
        (4000, 1, 2000),
        (4000, 4000, 2000),
        (4000, 100_000, 300),
        (4000, 2 * MIB - 100, 3),
        (1000, 20_000, 200),
        (MIB, 20, 20_000),
    ] {
        let lost = Site::new(page_bytes, 0).losses(SET, value_bytes, visitors);
        assert_eq!(lost, 0, "sessions of {value_bytes} bytes among pages of {page_bytes}");
    }
}

#[test]
fn sessions_stay_however_they_were_written() {
    let visits = [SET_THEN_READ, MISS_THEN_SET, MISS_THEN_ADD, MISS_THEN_APPEND];
    for (number, visit) in visits.into_iter().enumerate() {
        for (value_bytes, visitors) in [(4000, 400), (50_000, 40)] {
            let lost = Site::new(4000, 0).losses(visit, value_bytes, visitors);
            assert_eq!(lost, 0, "visit {number} with {value_bytes} bytes");
        }
    }
}

#[test]
fn sessions_stay_among_pages_that_are_often_rewritten() {
    for rewrites in [30, 100] {
        for (value_bytes, visitors) in [(4000, 400), (50_000, 40)] {
            let lost = Site::new(4000, rewrites).losses(SET, value_bytes, visitors);
            assert_eq!(lost, 0, "{value_bytes} bytes with {rewrites}% rewrites");
        }
    }
}

#[test]
fn locks_that_come_and_go_do_not_age_a_session() {
    let mut site = Site::new(4000, 0);
    site.serve_until(1.5);
    site.store.fill("session", 100, 20_000, 0, NOW);
    for _ in 0..2 * MEMORY_BYTES / 4000 {
        put(&site.store, "lock", Mode::Add, &site.page);
        site.store.run("lock", Op::Delete(Delete::default()), NOW).unwrap();
    }
    site.serve_until(1.8);
    assert_eq!(site.store.count_present("session", 100), 100);
}

#[test]
fn a_flood_of_writes_leaves_room_for_what_is_read() {
    const HOT: usize = MEMORY_BYTES / 3 / 4000;
    let store = store("our", MEMORY_BYTES, 2, true);
    let mut misses = 0;
    for round in 0..20 {
        misses = 0;
        for key in (0..HOT).map(|number| format!("hot{number}")) {
            if !store.hits(&key, Get::default()) {
                store.set(&key, &[0; 4000], 0, NOW).unwrap();
                misses += 1;
            }
        }
        store.fill(&format!("flood{round}:"), HOT / 2, 4000, 0, NOW);
    }
    assert!(misses < HOT / 50, "{misses} of {HOT}");
}
