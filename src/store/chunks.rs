//! The store's part in the `samplex` policy: a shard's chunks answer to its ledger, its other keys
//! to the policy as usual, and the two share the memory in proportion to the time that they save.

use std::sync::atomic::Ordering::Relaxed;

use super::hash::partition_of_name;
use super::shard::{Shard, Target};
use super::{Batch, KeyHash, Partition, Store};
use crate::chunk_key::ChunkKey;
use crate::clock::{Clock, Seconds};
use crate::coded::ledger::{ChunkState, Ledger, LedgerOptions};
use crate::config::CodedConfig;

/// Chunks and other keys can each claim at least this part of the memory.
const LEAST_SHARE: f64 = 0.125;
/// The time saved by each kind halves in this many reads.
const SHARE_HALF_LIFE: u32 = 1 << 16;

#[derive(Clone)]
pub(crate) struct CodedOptions {
    pub ledger: LedgerOptions,
    /// What a miss of a key that is not a chunk is taken to cost.
    pub ordinary_latency_ms: f32,
    pub clock: Clock,
}

impl CodedOptions {
    pub(crate) fn new(config: &CodedConfig, clock: Clock) -> Self {
        Self {
            ledger: LedgerOptions::new(config),
            ordinary_latency_ms: config.ordinary_latency_ms,
            clock,
        }
    }
}

pub(super) struct Chunks {
    pub ledger: Ledger,
    clock: Clock,
    ordinary_latency_ms: f64,
    ordinary_saved_ms: f64,
    /// The part of the ledger's total that has faded.
    faded_saved_ms: f64,
    reads: u32,
}

impl Chunks {
    pub(super) fn new(options: &CodedOptions, seed: u64) -> Self {
        Self {
            ledger: Ledger::new(&options.ledger, seed),
            clock: options.clock,
            ordinary_latency_ms: options.ordinary_latency_ms.into(),
            ordinary_saved_ms: 0.0,
            faded_saved_ms: 0.0,
            reads: 0,
        }
    }

    fn recent_saved_ms(&self) -> f64 {
        (self.ledger.totals().saved_ms - self.faded_saved_ms).max(0.0)
    }

    /// The part of `bytes` that chunks may keep however much other keys want it.
    fn quota(&self, bytes: usize) -> u64 {
        let (chunks, others) = (self.recent_saved_ms() + 1.0, self.ordinary_saved_ms + 1.0);
        (bytes as f64 * (chunks / (chunks + others)).clamp(LEAST_SHARE, 1.0 - LEAST_SHARE)) as u64
    }

    pub(super) fn note_read(&mut self, key: &[u8], hit: bool) {
        match ChunkKey::parse(key) {
            Some(chunk) => self.ledger.read(&chunk, hit, self.clock.uptime().as_secs_f64()),
            None => self.ordinary_saved_ms += self.ordinary_latency_ms * f64::from(hit),
        }
        self.reads += 1;
        if self.reads == SHARE_HALF_LIFE {
            self.faded_saved_ms += self.recent_saved_ms() / 2.0;
            (self.ordinary_saved_ms, self.reads) = (self.ordinary_saved_ms / 2.0, 0);
        }
    }

    /// An item of `bytes` has come into a shard that may hold `limit` bytes and held `weight`.
    pub(super) fn note_stored(&mut self, key: &[u8], bytes: u32, limit: usize, weight: usize) {
        if let Some(chunk) = ChunkKey::parse(key) {
            let others = (weight as u64).saturating_sub(self.ledger.held_bytes());
            // A chunk is stored before it is judged, and that must not push out a wanted one.
            let spare = u64::from(bytes) * 5 / 4 + limit as u64 / 256;
            let capacity =
                self.quota(limit).max((limit as u64).saturating_sub(others)).saturating_sub(spare);
            self.ledger.stored(&chunk, bytes, capacity, self.clock.uptime().as_secs_f64());
        }
    }

    pub(super) fn note_removed(&mut self, key: &[u8]) {
        ChunkKey::parse(key).iter().for_each(|chunk| self.ledger.removed(chunk));
    }
}

impl Shard {
    /// What this shard may hold now.
    pub(super) fn limit_bytes(&self) -> usize {
        self.shared.limit_bytes.load(Relaxed) / self.shared.weights.len()
    }

    /// Evicts a surplus chunk, or else from whichever kind is over its share.
    pub(super) fn evict_beside_chunks(&mut self, now: Seconds) -> bool {
        let limit = self.limit_bytes();
        let Some(chunks) = self.chunks.as_deref_mut() else { return false };
        let mut key = chunks.ledger.surplus();
        if key.is_none() && chunks.ledger.held_bytes() <= chunks.quota(limit) {
            let (items, ledger) = (&self.items, &chunks.ledger);
            let is_ordinary = |location| {
                ChunkKey::parse(items.key(location)).is_none_or(|chunk| !ledger.holds(&chunk))
            };
            let victim = match ledger.held_bytes() {
                0 => self.catalog.victim(),
                _ => self.catalog.victim_among(is_ordinary),
            };
            if let Some((position, location)) = victim {
                self.evict_chosen(position, location, now);
                return true;
            }
        }
        key = key.or_else(|| chunks.ledger.victim());
        let Some(key) = key else { return false };
        // Looking it up may find that it has expired, which removes it just as well.
        if let Some(chunk) =
            self.find(Target { key: &key, hash: self.items.hasher().hash(&key), now })
        {
            self.evict_item(chunk, now);
        }
        true
    }
}

impl Store {
    /// What the ledgers know of the chunks of `partitions`, which are in order, cached or not.
    pub(crate) fn chunk_states(
        &self,
        partitions: &[Partition],
        count: usize,
        now: Seconds,
    ) -> Vec<(Vec<u8>, ChunkState)> {
        let moving =
            |name: &[u8]| partitions.binary_search(&partition_of_name(name, count)).is_ok();
        let export = |shard| {
            self.lock(shard, now).chunks.as_ref().map_or(Vec::new(), |it| it.ledger.export(moving))
        };
        (0..self.shards.len()).flat_map(export).collect()
    }
}

impl Batch<'_> {
    pub(crate) fn import_chunk_state(&mut self, hash: KeyHash, key: &[u8], state: ChunkState) {
        if let Some((chunks, chunk)) = self.shard(hash).chunks.as_mut().zip(ChunkKey::parse(key)) {
            chunks.ledger.import(&chunk, state);
        }
    }
}
