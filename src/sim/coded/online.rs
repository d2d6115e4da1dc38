//! Schemes that start empty and learn from each request.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::report::Row;
use super::scenario::ORIGINS;
use super::{Mask, Scenario};
use crate::base::ChunkKey;
use crate::coded::latency::Latencies;
use crate::coded::ledger::{Ledger, LedgerOptions};
use crate::coded::solver::Solver;
use crate::config::CodedConfig;

/// Keeps whole items, those of the highest rank. `rerank` takes a requested item's rank, which
/// starts at 0 and outlives its stay, and the number of the request.
pub(super) fn whole_items(
    scenario: &Scenario,
    capacity: usize,
    rerank: fn(u64, u64) -> u64,
) -> Row {
    let all = Mask::MAX >> (Mask::BITS as usize - scenario.chunks);
    let (mut ranks, mut cached, mut now) = (vec![0; scenario.items()], BTreeSet::new(), 0);
    scenario.measure(|item| {
        now += 1;
        let hit = cached.remove(&(ranks[item], item));
        ranks[item] = rerank(ranks[item], now);
        cached.insert((ranks[item], item));
        if cached.len() > capacity / scenario.chunks {
            cached.pop_first();
        }
        if hit { all } else { 0 }
    })
}

/// The server's own ledger, with every latency configured, behind a look-aside client.
pub(super) fn ledger(scenario: &Scenario, capacity: usize, solver: Solver) -> Row {
    let latencies = Latencies::new(ORIGINS.iter().map(|&(name, ms)| (name, Some(ms as f32))));
    let half_life = CodedConfig::default().popularity_half_life;
    let options = LedgerOptions { solver, half_life, latencies: Arc::new(latencies) };
    let mut ledger = Ledger::new(&options, scenario.seed);
    let mut held: Vec<Mask> = vec![0; scenario.items()];
    let (capacity, mut deciding) = (capacity as u64, Duration::ZERO);
    let row = scenario.measure(|item| {
        let (name, found) = (item.to_string(), held[item]);
        for index in 0..scenario.chunks {
            ledger.read(&scenario.key(&name, item, index), found >> index & 1 == 1, 0.0);
        }
        for index in scenario.arrivals(item, found) {
            let (decisions, start) = (ledger.totals().decisions, Instant::now());
            ledger.stored(&scenario.key(&name, item, index), 1, capacity, 0.0);
            if ledger.totals().decisions > decisions {
                deciding += start.elapsed();
            }
            held[item] |= 1 << index;
            while ledger.held_bytes() > capacity {
                let (item, index) = evict(&mut ledger).expect("a held chunk can be evicted");
                held[item] &= !(1 << index);
            }
        }
        found
    });
    let decisions = ledger.totals().decisions;
    let decision_us = (decisions > 0).then(|| deciding.as_secs_f64() * 1e6 / decisions as f64);
    Row { decisions: Some(decisions), decision_us, ..row }
}

/// Removes the ledger's victim, and returns its item and index.
fn evict(ledger: &mut Ledger) -> Option<(usize, u8)> {
    let victim = ledger.victim()?;
    let key = ChunkKey::parse(&victim)?;
    ledger.removed(&key);
    Some((str::from_utf8(key.item).ok()?.parse().ok()?, key.index))
}
