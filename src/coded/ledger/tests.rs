use std::collections::HashMap;

use super::*;
use crate::coded::solver::Valuations;

const ORIGINS: [(&str, f32); 6] =
    [("a", 479.3), ("b", 345.5), ("c", 686.3), ("d", 803.9), ("e", 128.3), ("f", 179.3)];

/// A cache that holds what the ledger says, behind a look-aside client.
struct Cache {
    ledger: Ledger,
    held: HashMap<Vec<u8>, u32>,
    capacity: u64,
    now: f64,
}

impl Cache {
    fn new(solver: Solver, capacity: u64, configured: bool) -> Self {
        let latencies =
            Latencies::new(ORIGINS.iter().map(|&(name, ms)| (name, configured.then_some(ms))));
        let options = LedgerOptions { solver, half_life: 1 << 15, latencies: Arc::new(latencies) };
        Self { ledger: Ledger::new(&options, 1), held: HashMap::new(), capacity, now: 0.0 }
    }

    /// Returns the wait. Each chunk is written as it arrives.
    fn request(&mut self, name: &str, origins: &[usize], bytes: u32, named: bool) -> f64 {
        let (item, count) = (name.as_bytes(), origins.len() as u8);
        let origin = |index: usize| named.then_some(ORIGINS[origins[index]].0);
        let key = |index| ChunkKey { item, index: index as u8, count, origin: origin(index) };
        let mut missing = Vec::new();
        for index in 0..origins.len() {
            let hit = self.held.contains_key(&key(index).to_bytes());
            self.ledger.read(&key(index), hit, self.now);
            missing.extend((!hit).then_some((f64::from(ORIGINS[origins[index]].1), index)));
        }
        missing.sort_by(|a, b| a.0.total_cmp(&b.0));
        for &(latency, index) in &missing {
            self.ledger.stored(&key(index), bytes, self.capacity, self.now + latency / 1e3);
            self.held.insert(key(index).to_bytes(), bytes);
            while self.ledger.held_bytes() > self.capacity {
                let victim = self.ledger.victim().unwrap();
                self.held.remove(&victim).unwrap();
                self.ledger.removed(&ChunkKey::parse(&victim).unwrap());
            }
        }
        self.now += 1.0;
        missing.last().map_or(0.0, |(latency, _)| *latency)
    }

    fn validate(&self) {
        let ledger = &self.ledger;
        let held_bytes: u64 = self.held.values().map(|&bytes| u64::from(bytes)).sum();
        let items = || ledger.items.iter().map(|(_, item)| item);
        assert_eq!(ledger.held_bytes, held_bytes);
        assert_eq!(ledger.promised_bytes, items().map(Item::promised_bytes).sum::<u64>());
        assert_eq!(ledger.by_cheapness.len(), items().filter(|it| it.wanted != 0).count());
        assert!(self.held.keys().all(|key| ledger.holds(&ChunkKey::parse(key).unwrap())));
    }
}

/// The mean wait over the second half of a Zipf workload, and the least that any placement allows.
fn mean_wait_and_optimum(mut cache: Cache, named: bool) -> (f64, f64) {
    let mut random = fastrand::Rng::with_seed(7);
    let place = |_| random.choose_multiple(0..18, 6).iter().map(|bucket| bucket / 3).collect();
    let origins: Vec<Vec<usize>> = (0..1000).map(place).collect();
    let mut total = 0.0;
    let cumulative: Vec<f64> = (1..=1000)
        .map(|rank| {
            total += f64::from(rank).powf(-0.8);
            total
        })
        .collect();
    let (mut counts, mut waited) = (vec![0.0; 1000], 0.0);
    for request in 0..40_000 {
        let drawn = random.f64() * total;
        let item = cumulative.partition_point(|&sum| sum < drawn);
        let wait = cache.request(&item.to_string(), &origins[item], 1000, named);
        if request >= 20_000 {
            counts[item] += 1.0;
            waited += wait;
        }
    }
    cache.validate();
    let (mut valuations, mut uncached) = (Valuations::new(6), 0.0);
    for (item, origins) in origins.iter().enumerate() {
        let latencies: Vec<_> = origins.iter().map(|&it| ORIGINS[it].1.into()).collect();
        valuations.push_item(counts[item], &latencies);
        uncached += valuations.of(item)[6];
    }
    let best = valuations.total(&Solver::Exact.solve(&valuations, 360, &mut random));
    (waited / 20_000.0, (uncached - best) / 20_000.0)
}

#[test]
fn each_solver_comes_close_to_the_optimum_with_hindsight() {
    for (solver, margin) in
        [(Solver::Exact, 1.025), (Solver::Market, 1.025), (Solver::SampleX { samples: 5 }, 1.04)]
    {
        let (wait, optimum) = mean_wait_and_optimum(Cache::new(solver, 360_000, true), true);
        assert!(wait < optimum * margin, "{solver:?}: {wait} against {optimum}");
    }
}

#[test]
fn latencies_are_learned_by_origin_or_else_by_chunk() {
    for named in [true, false] {
        let (wait, optimum) =
            mean_wait_and_optimum(Cache::new(Solver::Exact, 360_000, false), named);
        assert!(wait < optimum * 1.03, "{wait} against {optimum}");
    }
}

#[test]
fn one_multi_get_is_one_request_and_its_saving_is_the_wait_removed() {
    let mut cache = Cache::new(Solver::Exact, 2, true);
    assert_eq!(cache.request("x", &[3, 4, 2], 1, true), f64::from(803.9f32));
    assert_eq!(cache.request("x", &[3, 4, 2], 1, true), f64::from(128.3f32));
    let totals = cache.ledger.totals();
    assert_eq!(totals.requests, 2);
    assert!((totals.saved_ms - (803.9 - 128.3)).abs() < 0.01);
    assert!((totals.waited_ms - (803.9 + 128.3)).abs() < 0.01);
}

#[test]
fn items_of_any_shape_share_the_room_and_the_record_stays_bounded() {
    let mut random = fastrand::Rng::with_seed(3);
    let mut cache = Cache::new(Solver::Exact, 3_000_000, true);
    let (mut hot_waits, hot) = (0.0, [0, 1, 2, 3]);
    for request in 0..30_000 {
        let name = random.u64(..if request % 2 == 0 { 200 } else { u64::MAX });
        let mut shape = fastrand::Rng::with_seed(name);
        let origins: Vec<_> = (0..shape.usize(1..=32)).map(|_| shape.usize(..6)).collect();
        cache.request(&name.to_string(), &origins, 1 << shape.u32(9..17), true);
        if request % 3 == 0 {
            hot_waits += cache.request("hot", &hot, 200_000, true) * f64::from(request > 10_000);
        }
    }
    cache.validate();
    assert_eq!(hot_waits, 0.0);
    assert!(cache.ledger.items.len() <= MIN_REMEMBERED + 6 * cache.ledger.items_holding);
    assert!(cache.ledger.promised_bytes < 3_300_000);
}

#[test]
fn an_items_popularity_and_origins_move_with_it() {
    let (mut source, mut target) =
        (Cache::new(Solver::Exact, 100, true), Cache::new(Solver::Exact, 100, true));
    for name in ["x", "x", "x", "y"] {
        source.request(name, &[0, 5], 1, true);
    }
    for (key, state) in source.ledger.export(|name| name == b"x") {
        target.ledger.import(&ChunkKey::parse(&key).unwrap(), state);
    }
    let [(first, state), (second, _)] = &target.ledger.export(|_| true)[..] else {
        panic!("two chunks")
    };
    assert_eq!((&first[..], &second[..]), (&b"x#0/2@a"[..], &b"x#1/2@f"[..]));
    assert!((state.popularity - 3.0).abs() < 0.01);
}
