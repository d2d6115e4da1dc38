//! The `samplex` policy's record of items: how popular each is, where its chunks live, and how many
//! of them deserve to be cached. It sees keys and sizes, and holds no values.
//!
//! Each item has two sets of chunks: those that the store *holds*, and those that are *wanted*, for
//! which the ledger has reserved room. Every write is stored, so a chunk can be held and not
//! wanted. Such *surplus* chunks are evicted first. After them, the item that loses least for each
//! byte gives up some of its room.
//!
//! Room is reserved when the first chunk of a refill arrives ([`decide`]). Fast chunks arrive first
//! but save nothing without the slow ones, so judging each chunk alone would turn them all away.

mod decide;
mod item;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::ops::AddAssign;
use std::sync::Arc;

use slab::Slab;

use self::item::{Item, Mask, members};
use super::latency::{Latencies, MAX_LATENCY_MS, smoothed};
use super::solver::Solver;
use crate::base::{ChunkKey, ChunkState, MAX_CHUNKS, MAX_KEY_BYTES};
use crate::config::{CodedConfig, SolverName};

/// Popularity halves in no fewer requests than this for each item that has chunks cached.
const HALF_LIFE_PER_CACHED_ITEM: usize = 64;
/// Items without a cached chunk that are remembered: this many, and more for each that has one.
const MIN_REMEMBERED: usize = 4096;
const REMEMBERED_PER_CACHED_ITEM: usize = 4;

#[derive(Clone)]
pub(crate) struct LedgerOptions {
    pub solver: Solver,
    /// In requests for items.
    pub half_life: u32,
    pub latencies: Arc<Latencies>,
}

impl LedgerOptions {
    pub(crate) fn new(config: &CodedConfig) -> Self {
        let solver = match config.solver {
            SolverName::Exact => Solver::Exact,
            SolverName::Market => Solver::Market,
            SolverName::SampleX => Solver::SampleX { samples: config.samples as usize },
        };
        let latencies =
            Latencies::new(config.origins.iter().map(|it| (it.name.as_str(), it.latency_ms)));
        Self { solver, half_life: config.popularity_half_life, latencies: Arc::new(latencies) }
    }
}

/// Counts since the start.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Totals {
    pub requests: u64,
    /// The wait that requests were spared, and the wait that was left, by the estimates.
    pub saved_ms: f64,
    pub waited_ms: f64,
    pub decisions: u64,
}

impl AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.requests += other.requests;
        self.saved_ms += other.saved_ms;
        self.waited_ms += other.waited_ms;
        self.decisions += other.decisions;
    }
}

pub(crate) struct Ledger {
    solver: Solver,
    half_life: u32,
    latencies: Arc<Latencies>,
    random: fastrand::Rng,
    items: Slab<Item>,
    /// For each number of chunks, since one name can stand for several items.
    by_name: [HashMap<Box<[u8]>, usize>; MAX_CHUNKS],
    /// Items that have room, by what they would lose for each byte of it given up.
    by_cheapness: BTreeSet<(u64, usize)>,
    /// Items that may hold surplus chunks, oldest first.
    surplus: VecDeque<usize>,
    half_lives: f64,
    held_bytes: u64,
    promised_bytes: u64,
    items_holding: usize,
    footprint: usize,
    most_footprint: usize,
    totals: Totals,
}

impl Ledger {
    pub(crate) fn new(options: &LedgerOptions, seed: u64) -> Self {
        Self {
            solver: options.solver,
            half_life: options.half_life,
            latencies: Arc::clone(&options.latencies),
            random: fastrand::Rng::with_seed(seed),
            items: Slab::new(),
            by_name: Default::default(),
            by_cheapness: BTreeSet::new(),
            surplus: VecDeque::new(),
            half_lives: 0.0,
            held_bytes: 0,
            promised_bytes: 0,
            items_holding: 0,
            footprint: 0,
            most_footprint: usize::MAX,
            totals: Totals::default(),
        }
    }

    /// Forgets every item whose name `is_gone` accepts, with the chunks that it holds.
    pub(crate) fn forget_all(&mut self, is_gone: impl Fn(&[u8]) -> bool) {
        let gone = self.items.iter().filter(|(_, item)| is_gone(&item.name));
        for id in gone.map(|(id, _)| id).collect::<Vec<_>>() {
            self.change(id, |item| item.held = 0);
            self.forget(id);
        }
        self.surplus.retain(|&id| self.items.contains(id));
        if self.items.is_empty() {
            // Items to forget are drawn from the whole table, so it must not stay sparse.
            (self.items, self.by_name) = Default::default();
        }
    }

    /// Removes an item that holds no chunk. The caller takes it off the queue of surplus.
    fn forget(&mut self, id: usize) -> Item {
        self.want(id, 0);
        let item = self.items.remove(id);
        self.footprint -= item.footprint() + item.name.len();
        self.by_name[item.chunks.len() - 1].remove(&item.name);
        item
    }

    pub(crate) fn totals(&self) -> Totals {
        self.totals
    }

    /// The size of the chunks that it holds.
    pub(crate) fn held_bytes(&self) -> u64 {
        self.held_bytes
    }

    /// The memory that the ledger itself takes.
    pub(crate) fn footprint(&self) -> usize {
        self.footprint
    }

    /// Has uncached items forgotten whenever the ledger takes more memory than this.
    pub(super) fn limit_footprint(&mut self, bytes: usize) {
        self.most_footprint = bytes;
    }

    fn find(&self, key: &ChunkKey<'_>) -> Option<usize> {
        self.by_name[usize::from(key.count) - 1].get(key.item).copied()
    }

    /// The item of a chunk that the ledger holds under exactly this key.
    fn find_held(&self, key: &ChunkKey<'_>) -> Option<usize> {
        let origin = key.origin.map(|name| self.latencies.id(name));
        self.find(key).filter(|&id| {
            let item = &self.items[id];
            item.holds(key.index.into())
                && item.chunks[usize::from(key.index)].origin.map(Some) == origin
        })
    }

    /// Whether this chunk's fate is the ledger's to decide. A second copy under another origin's
    /// name is not: it is an ordinary key.
    pub(crate) fn holds(&self, key: &ChunkKey<'_>) -> bool {
        self.find_held(key).is_some()
    }

    /// Finds or adds the chunk's item, and notes where the chunk lives unless a copy is held.
    fn enter(&mut self, key: &ChunkKey<'_>) -> Option<usize> {
        let origin = match key.origin {
            Some(name) => Some(self.latencies.id(name)?),
            None => None,
        };
        let id = self.find(key).unwrap_or_else(|| {
            self.forget_one();
            let item = Item::new(key.item, key.count);
            self.footprint += item.footprint() + key.item.len();
            let id = self.items.insert(item);
            self.by_name[usize::from(key.count) - 1].insert(key.item.into(), id);
            id
        });
        let (item, index) = (&mut self.items[id], usize::from(key.index));
        if !item.holds(index) && item.chunks[index].origin != origin {
            (item.chunks[index].origin, item.decided) = (origin, false);
        }
        Some(id)
    }

    /// Keeps the record of uncached items within its bound, at the cost of the less popular.
    fn forget_one(&mut self) {
        const SAMPLE: usize = 16;
        for _ in 0..2 {
            let most = MIN_REMEMBERED + (1 + REMEMBERED_PER_CACHED_ITEM) * self.items_holding;
            if self.items.len() < most && self.footprint < self.most_footprint {
                return;
            }
            let drawn = (0..4 * SAMPLE).map(|_| self.random.usize(..self.items.capacity()));
            let uncached =
                drawn.filter(|&id| self.items.get(id).is_some_and(|it| it.held == 0)).take(SAMPLE);
            if let Some(id) =
                uncached.min_by(|&a, &b| self.items[a].heat.total_cmp(&self.items[b].heat))
                && self.forget(id).queued
            {
                self.surplus.retain(|&queued| queued != id);
            }
        }
    }

    /// A read of a chunk hit or missed at `now`, in seconds. Reads of different chunks of an item
    /// make one request for it, until one of them is read again.
    pub(crate) fn read(&mut self, key: &ChunkKey<'_>, hit: bool, now: f64) {
        let Some(id) = self.enter(key) else { return };
        let (item, index) = (&mut self.items[id], usize::from(key.index));
        let is_new_request = item.read >> index & 1 == 1;
        if is_new_request {
            let half_life =
                (self.half_life as usize).max(HALF_LIFE_PER_CACHED_ITEM * self.items_holding);
            self.half_lives += 1.0 / half_life as f64;
            item.heat = (1.0 + item.popularity(self.half_lives)).log2() + self.half_lives;
            (item.read, item.slowest_ms, item.decided) = (0, (0.0, 0.0), false);
            self.totals.requests += 1;
        }
        item.read |= 1 << index;
        let (latency, (slowest, waited)) =
            (item.latency_ms(index, &self.latencies), item.slowest_ms);
        item.slowest_ms = (slowest.max(latency), if hit { waited } else { waited.max(latency) });
        self.totals.waited_ms += f64::from(item.slowest_ms.1 - waited);
        self.totals.saved_ms +=
            f64::from((item.slowest_ms.0 - slowest) - (item.slowest_ms.1 - waited));
        let missed_at = &mut item.chunks[index].missed_at;
        if !hit && (missed_at.is_nan() || (now - *missed_at) * 1e3 > MAX_LATENCY_MS.into()) {
            *missed_at = now;
        }
        if is_new_request && item.wanted != 0 {
            // Latencies drift, so its slowest chunks may no longer be the ones that have room.
            let slowest = item.ladder(&self.latencies).first(item.wanted_count());
            self.want(id, slowest);
        }
    }

    /// A chunk of `bytes` has been stored at `now`. All chunks together may take `capacity_bytes`.
    pub(crate) fn stored(&mut self, key: &ChunkKey<'_>, bytes: u32, capacity_bytes: u64, now: f64) {
        let Some(id) = self.enter(key) else { return };
        let index = usize::from(key.index);
        if self.items[id].holds(index) {
            return;
        }
        self.change(id, |item| {
            item.held |= 1 << index;
            item.chunks[index].bytes = bytes;
            let mean = item.bytes_of(item.held).div_ceil(item.held.count_ones().into());
            item.chunk_bytes = bytes.max(mean as u32);
        });
        let item = &mut self.items[id];
        let chunk = &mut item.chunks[index];
        let waited_ms = ((now - std::mem::replace(&mut chunk.missed_at, f64::NAN)) * 1e3) as f32;
        if waited_ms <= MAX_LATENCY_MS {
            match chunk.origin {
                Some(origin) => self.latencies.inferred(origin, waited_ms),
                None => {
                    chunk.own_latency_ms = smoothed(chunk.own_latency_ms, waited_ms);
                    item.decided = false;
                }
            }
        }
        if !std::mem::replace(&mut item.decided, true) {
            self.decide(id, capacity_bytes as i64 - self.promised_bytes as i64);
        }
    }

    /// A chunk has left the cache, for any reason. The room that it had stays promised to it.
    pub(crate) fn removed(&mut self, key: &ChunkKey<'_>) {
        if let Some(id) = self.find_held(key) {
            self.change(id, |item| item.held &= !(1 << key.index));
        }
    }

    /// The key of a held chunk that has no room.
    pub(crate) fn surplus(&mut self) -> Option<Vec<u8>> {
        while let Some(&id) = self.surplus.front() {
            let item = &mut self.items[id];
            if let Some(index) = members(item.held & !item.wanted).next() {
                return Some(self.key_of(id, index));
            }
            item.queued = false;
            self.surplus.pop_front();
        }
        None
    }

    /// The key of the next chunk to evict. If there is no surplus, the cheapest items lose room.
    pub(crate) fn victim(&mut self) -> Option<Vec<u8>> {
        loop {
            if let Some(key) = self.surplus() {
                return Some(key);
            }
            let &(_, id) = self.by_cheapness.first()?;
            let ladder = self.items[id].ladder(&self.latencies);
            let step = ladder.cheapest_step_down(self.items[id].wanted_count());
            self.want(id, ladder.first(step.map_or(0, |(to, _)| to)));
        }
    }

    fn key_of(&self, id: usize, index: usize) -> Vec<u8> {
        let item = &self.items[id];
        let origin = item.chunks[index].origin.map(|origin| self.latencies.name(origin));
        let (index, count) = (index as u8, item.chunks.len() as u8);
        ChunkKey { item: &item.name, index, count, origin: origin.as_deref() }.to_bytes()
    }

    /// The state of each chunk of each item whose name `moving` accepts.
    pub(crate) fn export(&self, moving: impl Fn(&[u8]) -> bool) -> Vec<(Vec<u8>, ChunkState)> {
        let items = self.items.iter().filter(|(_, item)| moving(&item.name));
        let chunks = items.flat_map(|(id, item)| {
            let popularity = item.popularity(self.half_lives) as f32;
            let state = move |index: usize| ChunkState {
                popularity,
                own_latency_ms: item.chunks[index].own_latency_ms,
            };
            (0..item.chunks.len()).map(move |index| (self.key_of(id, index), state(index)))
        });
        // A read of chunk 0 enters all of an item's chunks, and the key of chunk 10 is longer.
        chunks.filter(|(key, _)| key.len() <= MAX_KEY_BYTES).collect()
    }

    pub(crate) fn import(&mut self, key: &ChunkKey<'_>, state: ChunkState) {
        if let Some(id) = self.enter(key).filter(|_| state.popularity.is_finite()) {
            let item = &mut self.items[id];
            item.heat = f64::from(state.popularity.max(0.0)).log2() + self.half_lives;
            item.chunks[usize::from(key.index)].own_latency_ms =
                state.own_latency_ms.clamp(0.0, MAX_LATENCY_MS);
        }
    }

    /// Takes back the room promised to items that have moved away.
    pub(crate) fn release(&mut self, key: &ChunkKey<'_>) {
        if let Some(id) = self.find(key) {
            self.want(id, self.items[id].wanted & !(1 << key.index));
        }
    }

    /// Gives an item room for exactly these chunks, and files it under what they are worth now.
    fn want(&mut self, id: usize, wanted: Mask) {
        self.change(id, |item| item.wanted = wanted);
        if let Some(rank) = self.items[id].rank.take() {
            self.by_cheapness.remove(&(rank, id));
        }
        let item = &self.items[id];
        if wanted != 0
            && let Some((_, loss)) =
                item.ladder(&self.latencies).cheapest_step_down(item.wanted_count())
        {
            let rank = rank_of(item.heat + (loss / item.unit_bytes()).log2());
            self.items[id].rank = Some(rank);
            self.by_cheapness.insert((rank, id));
        }
    }

    /// Changes what an item holds or wants, keeping the sums and the queue of surplus in step.
    fn change(&mut self, id: usize, edit: impl FnOnce(&mut Item)) {
        let item = &mut self.items[id];
        self.held_bytes -= item.bytes_of(item.held);
        self.promised_bytes -= item.promised_bytes();
        self.items_holding -= usize::from(item.held != 0);
        edit(item);
        self.held_bytes += item.bytes_of(item.held);
        self.promised_bytes += item.promised_bytes();
        self.items_holding += usize::from(item.held != 0);
        if item.held & !item.wanted != 0 && !std::mem::replace(&mut item.queued, true) {
            self.surplus.push_back(id);
        }
    }
}

/// An integer that sorts as `log_loss` does: the logarithm of a loss per byte, plus the clock.
fn rank_of(log_loss: f64) -> u64 {
    ((log_loss + 4096.0).max(0.0) * f64::from(1 << 24)) as u64
}
