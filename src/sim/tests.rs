//! Properties of replay, on seeded workloads.

use std::collections::BTreeMap;

use super::belady::Future;
use super::cache::Cache;
use super::generate::{SHAPES, Shape, Zipf};
use super::replay::{self, Plan};
use super::*;
use crate::policy;

fn zipf(shape: Shape) -> Zipf {
    Zipf { shape, keys: 5000, requests: 30_000, rate: 100 }
}

fn replayed(shape: Shape, seed: u64, unit: Unit, capacities: &[u64]) -> Vec<report::Row> {
    let source = Source::Generated(zipf(shape));
    let workload = Workload::new(source, Overrides::default(), seed);
    let capacities = capacities.to_vec();
    let plan = Plan { policies: Vec::new(), unit, capacities, belady_memory: u64::MAX };
    replay::run(&workload, &plan).unwrap()
}

#[test]
fn no_policy_beats_the_bound() {
    for (seed, shape) in (0..).zip(SHAPES) {
        let items = replayed(shape, seed, Unit::Items, &[1, 7, 500]);
        for row in items.iter().chain(&replayed(shape, seed, Unit::Bytes, &[300, 100_000])) {
            assert!(row.belady_miss_ratio.unwrap() <= row.miss_ratio, "{}: {row:?}", shape.name);
        }
    }
}

/// The fewest misses, by trying every victim. `cached` is a set of keys, as bits.
fn fewest_misses(requests: &[Request], cached: u32, capacity: u32) -> u64 {
    let [request, rest @ ..] = requests else { return 0 };
    let key = 1 << request.key;
    if request.action == Action::Delete {
        return fewest_misses(rest, cached & !key, capacity);
    }
    let missed = u64::from(request.action == Action::Read && cached & key == 0);
    if (cached | key).count_ones() <= capacity {
        return missed + fewest_misses(rest, cached | key, capacity);
    }
    let victims = (0..8).map(|other| 1 << other).filter(|victim| cached & victim != 0);
    missed + victims.map(|out| fewest_misses(rest, cached ^ out | key, capacity)).min().unwrap()
}

#[test]
fn the_bound_in_items_is_the_optimum() {
    for seed in 0..300 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let actions = [Action::Read, Action::Read, Action::Read, Action::Write, Action::Delete];
        let mut request = |_| Request {
            action: actions[rng.usize(..5)],
            key: rng.u64(..5),
            ..Request::default()
        };
        let requests: Vec<_> = (0..14).map(&mut request).collect();
        let mut future = Future::new(Unit::Items, u64::MAX);
        requests.iter().for_each(|request| future.record(request, 1));
        for capacity in 1..4 {
            assert_eq!(future.misses(capacity.into()), fewest_misses(&requests, 0, capacity));
        }
    }
}

#[test]
fn lru_is_near_an_exact_lru_and_our_is_below_it() {
    for seed in 0..3 {
        let (mut last_use, mut by_age) = (BTreeMap::new(), BTreeMap::new());
        let mut exact_misses = 0u64;
        for (now, request) in zipf(SHAPES[0]).generate(seed).enumerate() {
            match last_use.insert(request.key, now) {
                Some(then) => _ = by_age.remove(&then),
                None => exact_misses += 1,
            }
            by_age.insert(now, request.key);
            if by_age.len() > 300 {
                last_use.remove(&by_age.pop_first().unwrap().1);
            }
        }
        let rows = replayed(SHAPES[0], seed, Unit::Items, &[300]);
        let misses = |name| rows.iter().find(|row| row.policy == name).unwrap().misses;
        assert!(misses("lru").abs_diff(exact_misses) < 300, "{rows:?} against {exact_misses}");
        assert!(misses("our") < misses("lru"), "{rows:?}");
    }
}

#[test]
fn results_follow_the_seed() {
    let run = |seed| replayed(SHAPES[2], seed, Unit::Bytes, &[50_000]);
    assert_eq!(run(1), run(1));
    assert_ne!(run(1), run(2));
}

#[test]
fn items_leave_by_expiry_deletion_and_size() {
    use Action::*;
    let mut cache = Cache::new(policy::factory("lru").unwrap(), 100, Unit::Bytes, 0);
    // The action, time, TTL and size, and the misses so far.
    let script = [
        (Write, 0, 5, 10, 0),
        (Write, 4, 5, 20, 0),
        (Read, 8, 0, 20, 0),
        (Read, 9, 0, 20, 1),
        (Read, 99, 0, 20, 1),
        (Delete, 99, 0, 20, 1),
        (Read, 99, 0, 20, 2),
        (Write, 99, 0, 101, 2),
        (Read, 99, 0, 101, 3),
        (Read, 99, 0, 101, 4),
    ];
    for (step, (action, time, ttl, size, misses)) in script.into_iter().enumerate() {
        cache.apply(&Request { action, time, ttl, ..Request::default() }, size);
        assert_eq!(cache.misses, misses, "step {step}");
    }
}
