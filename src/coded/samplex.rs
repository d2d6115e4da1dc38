//! The `samplex` policy in the store: chunks answer to a ledger, other keys to their shard's policy as
//! usual, and the two share the memory in proportion to the time that they save.
//!
//! A ledger needs several hundred chunks to place them well, which is more than a small shard holds.
//! So a group of neighbouring shards shares one, and pools its chunks. The ledger has a lock of its
//! own, which is taken after a shard's and is seldom needed for other keys.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::ledger::{Ledger, LedgerOptions, Totals};
use crate::base::{ChunkKey, ChunkState, Clock};
use crate::config::CodedConfig;
use crate::policy::{self, Departure};
use crate::store::{
    Change, ChangeKind, Eviction, Evictor, Extension, Need, Nominee, ShardView, SideCharge, Store,
};

/// Chunks and other keys can each claim at least this part of the memory.
const LEAST_SHARE: f64 = 0.125;
/// The time saved by each kind halves in this many reads.
const SHARE_HALF_LIFE: u32 = 1 << 16;
/// Reads of other keys that a shard reports together.
const READS_PER_REPORT: u32 = 64;
/// The ledger remembers uncached items only while it takes less than this part of the memory.
const LEDGER_SHARE: usize = 8;

/// The policy's settings, and its ledgers while it is in use.
pub(crate) struct Samplex {
    pub options: LedgerOptions,
    /// What a miss of a key that is not a chunk is taken to cost.
    ordinary_latency_ms: f32,
    clock: Clock,
    /// With the totals of the ledgers before them, once the policy has been used.
    ledgers: Mutex<(Vec<SharedLedger>, Option<Totals>)>,
}

impl Samplex {
    pub(crate) fn new(config: &CodedConfig, clock: Clock) -> Arc<Self> {
        let (options, ordinary_latency_ms) =
            (LedgerOptions::new(config), config.ordinary_latency_ms);
        Arc::new(Self { options, ordinary_latency_ms, clock, ledgers: Mutex::default() })
    }

    pub(crate) fn eviction(self: &Arc<Self>) -> Eviction {
        let (samplex, plain) = (Arc::clone(self), Eviction::built_in(policy::SAMPLEX));
        let evictors = move |store: &Store| {
            store
                .weights()
                .groups
                .iter()
                .flat_map(|group| samplex.for_group(group, store))
                .collect()
        };
        Eviction { evictors: Some(Arc::new(evictors)), ..plain.expect("it is listed") }
    }

    fn for_group(self: &Arc<Self>, group: &Range<usize>, store: &Store) -> Vec<Box<dyn Extension>> {
        let ledger = SharedLedger(Arc::new(Mutex::new(Accounts {
            ledger: Ledger::new(&self.options, group.start as u64),
            charge: store.side_charge(),
            clock: self.clock,
            ordinary_latency_ms: self.ordinary_latency_ms.into(),
            ordinary_saved_ms: 0.0,
            faded_saved_ms: 0.0,
            reads: 0,
        })));
        let (ledgers, past) = &mut *self.ledgers.lock();
        past.get_or_insert_default();
        ledgers.push(ledger.clone());
        let part = |_| {
            let (samplex, ledger, group) = (Arc::clone(self), ledger.clone(), group.clone());
            Box::new(Chunks { samplex, ledger, group, reads: 0, hits: 0 }) as _
        };
        group.clone().map(part).collect()
    }

    /// The totals since the start, and the bytes of chunks held. `None` if it has never been used.
    pub(super) fn totals(&self) -> Option<(Totals, u64)> {
        let (ledgers, past) = &*self.ledgers.lock();
        let (mut totals, mut bytes) = ((*past)?, 0);
        for ledger in ledgers {
            totals += ledger.with(|it| it.ledger.totals());
            bytes += ledger.with(|it| it.ledger.held_bytes());
        }
        Some((totals, bytes))
    }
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
struct SharedLedger(Arc<Mutex<Accounts>>);

impl SharedLedger {
    /// Runs `visit` under the lock, and charges the budget for what the ledger then takes.
    fn with<T>(&self, visit: impl FnOnce(&mut Accounts) -> T) -> T {
        let accounts = &mut *self.0.lock();
        let result = visit(accounts);
        accounts.charge.set(accounts.ledger.footprint());
        result
    }
}

/// One shard's part in its group.
struct Chunks {
    samplex: Arc<Samplex>,
    ledger: SharedLedger,
    group: Range<usize>,
    /// Reads of other keys that have not been reported yet, and the hits among them.
    reads: u32,
    hits: u32,
}

/// The policy has been switched, and the ledger's totals outlive it.
impl Drop for Chunks {
    fn drop(&mut self) {
        let (ledgers, past) = &mut *self.samplex.ledgers.lock();
        for ledger in ledgers.extract_if(.., |it| Arc::ptr_eq(&it.0, &self.ledger.0)) {
            *past.get_or_insert_default() += ledger.with(|it| it.ledger.totals());
        }
    }
}

impl Extension for Chunks {
    fn read(&mut self, key: &[u8], hit: bool) {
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

    fn changed(&mut self, Change { kind, key, bytes, .. }: Change<'_>, shard: ShardView<'_>) {
        let Some(chunk) = ChunkKey::parse(key) else { return };
        let limit = shard.share_bytes() * self.group.len();
        self.ledger.with(|it| {
            let held = it.ledger.held_bytes();
            if kind == ChangeKind::Stored {
                let weight = shard.weights().of(&self.group) + it.ledger.footprint();
                let unused = (limit as u64).saturating_sub((weight as u64).saturating_sub(held));
                // A chunk is stored before it is judged, and that must not push out a wanted one.
                let spare = u64::from(bytes) * 5 / 4 + limit as u64 / 256;
                let capacity = it.quota(limit).max(unused).saturating_sub(spare);
                it.ledger.stored(&chunk, bytes, capacity, it.seconds());
            } else if kind != ChangeKind::Amended {
                it.ledger.removed(&chunk);
            }
            if kind == ChangeKind::Removed(Departure::Moved) {
                it.ledger.release(&chunk);
            }
            let added = it.ledger.held_bytes().wrapping_sub(held) as usize;
            shard.weights().pooled[shard.number].fetch_add(added, Relaxed);
        });
    }

    fn flushed(&mut self, shard: ShardView<'_>) {
        self.ledger
            .with(|it| it.ledger.forget_all(|name| shard.shard_of_item(name) == shard.number));
        shard.weights().pooled[shard.number].store(0, Relaxed);
    }

    fn resized(&mut self, shard: ShardView<'_>) {
        let bytes = shard.share_bytes() * self.group.len() / LEDGER_SHARE;
        self.ledger.with(|it| it.ledger.limit_footprint(bytes));
    }

    /// The last shard speaks for the group, since by then each has carried out a flush that is due.
    fn chunk_states(
        &self,
        wanted: &dyn Fn(&[u8]) -> bool,
        shard: usize,
    ) -> Vec<(Vec<u8>, ChunkState)> {
        let is_last = shard + 1 == self.group.end;
        if is_last { self.ledger.with(|it| it.ledger.export(wanted)) } else { Vec::new() }
    }

    fn import_chunk_state(&mut self, key: &[u8], state: ChunkState) {
        if let Some(chunk) = ChunkKey::parse(key) {
            self.ledger.with(|it| it.ledger.import(&chunk, state));
        }
    }
}

impl Evictor for Chunks {
    /// A surplus chunk goes first, and then whichever kind is over its share.
    fn nominate(&mut self, need: Need, shard: ShardView<'_>) -> Option<Nominee> {
        let (weights, limit) = (shard.weights(), shard.share_bytes() * self.group.len());
        if !matches!(need, Need::Turn | Need::Anything) || !weights.has_pooled(&self.group) {
            return None;
        }
        let key = self.ledger.with(|it| {
            let is_over = need == Need::Anything || it.ledger.held_bytes() > it.quota(limit);
            if is_over { it.ledger.victim() } else { it.ledger.surplus() }
        });
        let Some(key) = key else {
            let largest = self.group.clone().max_by_key(|&it| weights.unpooled(it))?;
            let (ours, most) = (weights.unpooled(shard.number), weights.unpooled(largest));
            return Some(if ours >= most - most / 16 {
                Nominee::Unranked
            } else {
                Nominee::Shard(largest)
            });
        };
        match shard.shard_of_item(ChunkKey::parse(&key)?.item) {
            other if other != shard.number => Some(Nominee::Shard(other)),
            _ => shard.find(shard.hash(&key), |it| it == key).map(Nominee::Item),
        }
    }

    fn ranks(&self, key: &[u8]) -> bool {
        ChunkKey::parse(key).is_some_and(|chunk| self.ledger.with(|it| it.ledger.holds(&chunk)))
    }

    fn belongs_to_policy(&self) -> bool {
        true
    }
}
