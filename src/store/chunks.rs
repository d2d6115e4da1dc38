//! The store's part in the `samplex` policy: chunks answer to a ledger, other keys to their shard's
//! policy as usual, and the two share the memory in proportion to the time that they save.
//!
//! A ledger needs several hundred chunks to place them well, which is more than a small shard holds.
//! So a group of neighbouring shards shares one. It has a lock of its own, which is taken after a
//! shard's and is seldom needed for other keys. The next item to go may then be in another shard of
//! the group. A shard never locks another: it goes over the limit, and refers the store there.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::hash::partition_of_name;
use super::shard::{Shard, Target};
use super::{Batch, KeyHash, Partition, Shared, SideCharge, Store};
use crate::base::chunk_key::ChunkKey;
use crate::base::clock::{Clock, Seconds};
use crate::coded::ledger::{ChunkState, Ledger, LedgerOptions, Totals};
use crate::config::CodedConfig;

/// Chunks and other keys can each claim at least this part of the memory.
const LEAST_SHARE: f64 = 0.125;
/// The time saved by each kind halves in this many reads.
const SHARE_HALF_LIFE: u32 = 1 << 16;
/// Reads of other keys that a shard reports together.
const READS_PER_REPORT: u32 = 64;
/// The ledger remembers uncached items only while it takes less than this part of the memory.
const LEDGER_SHARE: usize = 8;
/// The least memory of a group of shards, unless the store has less.
const GROUP_BYTES: usize = 512 << 20;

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

/// Divides the shards of a store into groups.
pub(super) fn groups(shards: usize, memory_bytes: usize) -> Box<[Range<usize>]> {
    let count = (memory_bytes / GROUP_BYTES).clamp(1, shards);
    (0..count).map(|group| group * shards / count..(group + 1) * shards / count).collect()
}

/// A group's ledger, and how the group's memory is divided between chunks and other keys.
struct Accounts {
    ledger: Ledger,
    charge: SideCharge,
    clock: Clock,
    ordinary_latency_ms: f64,
    ordinary_saved_ms: f64,
    /// The part of the ledger's total that has faded.
    faded_saved_ms: f64,
    reads: u32,
}

impl Accounts {
    fn recent_saved_ms(&self) -> f64 {
        (self.ledger.totals().saved_ms - self.faded_saved_ms).max(0.0)
    }

    /// The part of `bytes` that chunks may keep however much other keys want it.
    fn quota(&self, bytes: usize) -> u64 {
        let (chunks, others) = (self.recent_saved_ms() + 1.0, self.ordinary_saved_ms + 1.0);
        (bytes as f64 * (chunks / (chunks + others)).clamp(LEAST_SHARE, 1.0 - LEAST_SHARE)) as u64
    }

    fn count_reads(&mut self, reads: u32, ordinary_hits: u32) {
        self.ordinary_saved_ms += self.ordinary_latency_ms * f64::from(ordinary_hits);
        self.reads += reads;
        if self.reads >= SHARE_HALF_LIFE {
            self.faded_saved_ms += self.recent_saved_ms() / 2.0;
            (self.ordinary_saved_ms, self.reads) = (self.ordinary_saved_ms / 2.0, 0);
        }
    }

    fn seconds(&self) -> f64 {
        self.clock.uptime().as_secs_f64()
    }
}

#[derive(Clone)]
pub(super) struct SharedLedger(Arc<Mutex<Accounts>>);

impl SharedLedger {
    /// Runs `visit` under the lock, and charges the budget for what the ledger then takes.
    fn with<T>(&self, visit: impl FnOnce(&mut Accounts) -> T) -> T {
        let accounts = &mut *self.0.lock();
        let result = visit(accounts);
        accounts.charge.set(accounts.ledger.footprint());
        result
    }

    /// See [`Ledger::release`].
    pub(super) fn release(&self, chunk: &ChunkKey<'_>) {
        self.with(|it| it.ledger.release(chunk));
    }
}

/// One shard's part in its group.
pub(super) struct Chunks {
    pub ledger: SharedLedger,
    group: Range<usize>,
    /// Reads of other keys that have not been reported yet, and the hits among them.
    reads: u32,
    hits: u32,
}

impl Chunks {
    /// For each shard of a store, its part in a new ledger if there are `options`.
    pub(super) fn for_all(
        shared: &Shared,
        options: Option<&CodedOptions>,
    ) -> Vec<Option<Box<Self>>> {
        let of_group = |group: &Range<usize>| {
            let ledger = options.map(|options| {
                SharedLedger(Arc::new(Mutex::new(Accounts {
                    ledger: Ledger::new(&options.ledger, group.start as u64),
                    charge: shared.side_charge(),
                    clock: options.clock,
                    ordinary_latency_ms: options.ordinary_latency_ms.into(),
                    ordinary_saved_ms: 0.0,
                    faded_saved_ms: 0.0,
                    reads: 0,
                })))
            });
            let part = |ledger| Box::new(Self { ledger, group: group.clone(), reads: 0, hits: 0 });
            group.clone().map(|_| ledger.clone().map(part)).collect::<Vec<_>>()
        };
        shared.groups.iter().flat_map(of_group).collect()
    }

    pub(super) fn note_read(&mut self, key: &[u8], hit: bool) {
        if let Some(chunk) = ChunkKey::parse(key) {
            return self.ledger.with(|it| {
                it.ledger.read(&chunk, hit, it.seconds());
                it.count_reads(1, 0);
            });
        }
        (self.reads, self.hits) = (self.reads + 1, self.hits + u32::from(hit));
        if self.reads == READS_PER_REPORT {
            self.ledger.with(|it| it.count_reads(self.reads, self.hits));
            (self.reads, self.hits) = (0, 0);
        }
    }
}

impl Shared {
    pub(super) fn weight_of(&self, shards: &Range<usize>) -> usize {
        self.weights[shards.clone()].iter().map(|it| it.load(Relaxed)).sum()
    }

    pub(super) fn has_chunks(&self, shards: &Range<usize>) -> bool {
        self.chunk_bytes[shards.clone()].iter().any(|it| it.load(Relaxed) > 0)
    }

    fn ordinary_weight(&self, shard: usize) -> usize {
        self.weights[shard].load(Relaxed).saturating_sub(self.chunk_bytes[shard].load(Relaxed))
    }
}

/// What a group gives up next.
struct Turn {
    shard: usize,
    /// The key of a chunk, or `None` for the policy's choice among the other keys.
    chunk: Option<Vec<u8>>,
}

impl Shard {
    /// What this shard may hold now.
    pub(super) fn limit_bytes(&self) -> usize {
        self.shared.limit_bytes.load(Relaxed) / self.shared.weights.len()
    }

    /// The shard's part in its group, while the group holds any chunk.
    pub(super) fn beside_chunks(&self) -> Option<&Chunks> {
        self.chunks.as_deref().filter(|it| self.shared.has_chunks(&it.group))
    }

    /// The weight that is held against a shard's share. Chunks lie unevenly, so it is the group's mean.
    pub(super) fn compared_weight(&self) -> usize {
        let mean = |it: &Chunks| self.shared.weight_of(&it.group) / it.group.len();
        self.beside_chunks().map_or(self.weight, mean)
    }

    /// Joins another ledger or none. Chunks that are here count as other keys until they are rewritten.
    pub(super) fn set_chunks(&mut self, chunks: Option<Box<Chunks>>) {
        self.past_totals = self.chunk_stats().map(|(totals, _)| totals);
        self.chunks = chunks;
        self.shared.chunk_bytes[self.number].store(0, Relaxed);
    }

    /// The shard's part in the totals of all ledgers since the start, and the bytes of its chunks.
    pub(super) fn chunk_stats(&self) -> Option<(Totals, u64)> {
        let mut totals = self.past_totals;
        if let Some(chunks) = self.chunks.as_ref().filter(|it| it.group.start == self.number) {
            *totals.get_or_insert_default() += chunks.ledger.with(|it| it.ledger.totals());
        }
        let bytes = self.shared.chunk_bytes[self.number].load(Relaxed) as u64;
        (totals.is_some() || bytes > 0).then(|| (totals.unwrap_or_default(), bytes))
    }

    pub(super) fn limit_ledger(&self) {
        if let Some(chunks) = &self.chunks {
            let bytes = self.limit_bytes() * chunks.group.len() / LEDGER_SHARE;
            chunks.ledger.with(|it| it.ledger.limit_footprint(bytes));
        }
    }

    /// Takes this shard's items out of the ledger.
    pub(super) fn clear_chunks(&self) {
        if let Some(chunks) = &self.chunks {
            let shard_of = |name: &[u8]| self.shared.shard_of(self.items.hasher().of_item(name));
            chunks.ledger.with(|it| it.ledger.forget_all(|name| shard_of(name) == self.number));
            self.shared.chunk_bytes[self.number].store(0, Relaxed);
        }
    }

    /// An item of `bytes` has come, with `change` 1, or gone, with -1.
    pub(super) fn count_chunk(&self, key: &[u8], bytes: u32, change: i64) {
        let Some((chunks, chunk)) = self.chunks.as_ref().zip(ChunkKey::parse(key)) else { return };
        let limit = self.limit_bytes() * chunks.group.len();
        chunks.ledger.with(|it| {
            let held = it.ledger.held_bytes();
            if change > 0 {
                let weight = self.shared.weight_of(&chunks.group) + it.ledger.footprint();
                let unused = (limit as u64).saturating_sub((weight as u64).saturating_sub(held));
                // A chunk is stored before it is judged, and that must not push out a wanted one.
                let spare = u64::from(bytes) * 5 / 4 + limit as u64 / 256;
                let capacity = it.quota(limit).max(unused).saturating_sub(spare);
                it.ledger.stored(&chunk, bytes, capacity, it.seconds());
            } else if change < 0 {
                it.ledger.removed(&chunk);
            }
            let added = it.ledger.held_bytes().wrapping_sub(held) as usize;
            self.shared.chunk_bytes[self.number].fetch_add(added, Relaxed);
        });
    }

    /// A surplus chunk goes first, and then whichever kind is over its share.
    fn turn(&self) -> Option<Turn> {
        let Chunks { ledger, group, .. } = self.beside_chunks()?;
        let chunk = ledger.with(|it| {
            let is_over = it.ledger.held_bytes() > it.quota(self.limit_bytes() * group.len());
            if is_over { it.ledger.victim() } else { it.ledger.surplus() }
        });
        let weight = |shard: &usize| self.shared.ordinary_weight(*shard);
        let shard = match &chunk {
            Some(key) => self.shared.shard_of(self.items.hasher().hash(key)),
            None => {
                let largest = group.clone().max_by_key(weight)?;
                let is_near = weight(&self.number) >= weight(&largest) - weight(&largest) / 16;
                if is_near { self.number } else { largest }
            }
        };
        Some(Turn { shard, chunk })
    }

    /// The other shard of its group that should evict next, if it is not this one's turn.
    pub(super) fn referral(&self) -> Option<usize> {
        let turn = self.shared.evictions.then(|| self.turn()).flatten();
        turn.map(|turn| turn.shard).filter(|&shard| shard != self.number)
    }

    /// Takes a step towards an eviction. False if it is another shard's turn, or nothing can go.
    pub(super) fn evict_beside_chunks(&mut self, now: Seconds) -> bool {
        let Some(turn) = self.turn().filter(|turn| turn.shard == self.number) else { return false };
        if let Some(key) = turn.chunk {
            // Looking it up may find that it has expired, which removes it just as well.
            let hash = self.items.hasher().hash(&key);
            if let Some(chunk) = self.find(Target { key: &key, hash, now }) {
                self.evict_item(chunk, now);
            }
            return true;
        }
        let Some(Chunks { ledger, .. }) = self.chunks.as_deref() else { return false };
        let is_ordinary = |location| {
            let chunk = ChunkKey::parse(self.items.key(location));
            chunk.is_none_or(|chunk| !ledger.with(|it| it.ledger.holds(&chunk)))
        };
        match self.catalog.victim_among(is_ordinary) {
            Some((position, location)) => self.evict_chosen(position, location, now),
            // This makes a chunk surplus, for the next turn.
            None => return ledger.with(|it| it.ledger.victim()).is_some(),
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
        // Locking a shard carries out a flush that is due.
        let ledgers = (0..self.shards.len()).filter_map(|number| {
            let shard = self.lock(number, now);
            shard
                .chunks
                .as_ref()
                .filter(|it| it.group.end == number + 1)
                .map(|it| it.ledger.clone())
        });
        ledgers.flat_map(|ledger| ledger.with(|it| it.ledger.export(moving))).collect()
    }
}

impl Batch<'_> {
    pub(crate) fn import_chunk_state(&mut self, hash: KeyHash, key: &[u8], state: ChunkState) {
        if let Some((chunks, chunk)) = self.shard(hash).chunks.as_mut().zip(ChunkKey::parse(key)) {
            chunks.ledger.with(|it| it.ledger.import(&chunk, state));
        }
    }
}
