//! The items, within one memory budget. No sockets and no async.
//!
//! Keys are spread over shards, each behind a lock. A shard has a [`catalog`] that knows which keys
//! are resident and which should go, and [`items`] that hold their bytes. All of it is built from
//! the same pages, so memory moves freely between sizes of item and between shards.
//!
//! The store knows no feature. Requests come in through [`execute`], changes go out through the
//! [`feed`], and a feature keeps its state in a shard as an [`Extension`].

#[macro_use]
mod extension;

mod evict;
mod execute;
mod feed;
mod filter;
mod gate;
mod journal;
mod transfer;
mod weights;

mod apply;
pub(crate) mod catalog;
mod hash;
mod history;
mod index;
mod items;
mod locked;
mod overdraft;
mod partitions;
mod rarity;
mod reclaim;
mod shard;
mod stats;
mod survey;
mod switch;
#[cfg(test)]
pub(crate) mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use arrayvec::ArrayVec;
use crossbeam::utils::CachePadded;
use parking_lot::Mutex;

pub(crate) use self::evict::{Evictor, Need, Nominee, Review};
pub(crate) use self::execute::{Applied, Caller};
pub(crate) use self::extension::{Extension, ShardView};
pub(crate) use self::feed::{Change, ChangeKind, Cursor, Gap};
pub(crate) use self::filter::{KeyFilter, PackedFilter};
pub(crate) use self::gate::{Gate, Patience};
use self::hash::MAX_SHARDS;
pub(crate) use self::hash::{KeyHash, KeyHasher, partition_of};
pub(crate) use self::index::table::Location;
pub(crate) use self::index::{Keys, Position};
use self::items::slots;
pub(crate) use self::journal::{Journal, Round, Unacknowledged};
use self::locked::Locked;
pub(crate) use self::partitions::{FlushMark, HashedKey, Partition, Tally};
use self::shard::Shard;
pub(crate) use self::shard::{HISTORY_SHARE, Resident, Target};
pub(crate) use self::stats::StoreStats;
pub(crate) use self::survey::ScanCursor;
pub(crate) use self::switch::Eviction;
pub(crate) use self::transfer::Arriving;
pub(crate) use self::weights::Weights;
use crate::base::{Expiry, ItemLimit, Seconds};
use crate::memory::{self, Blob, Budget, Charge, PAGE_BYTES};
use crate::policy;

/// A shard can leave about a page unused in each size class, which at this size is under 5%.
const MIN_SHARD_BYTES: usize = 16 << 20;
/// Shards are split beyond this size even without contention, to keep each pass over one short.
const USUAL_MAX_SHARD_BYTES: usize = 2 << 30;
/// How far a lowered limit moves in one step of upkeep.
const SHRINK_STEP_BYTES: usize = 64 << 10;
/// Enough keys for their cache misses to overlap, and few enough to stay in the first-level cache.
pub(crate) const BATCH_KEYS: usize = 64;
/// The same, when each part of every item is loaded.
pub(crate) const PARTS_AHEAD: usize = 16;

#[derive(Clone)]
pub(crate) struct StoreOptions {
    pub memory_bytes: usize,
    pub item_limit: ItemLimit,
    pub evictions: bool,
    pub threads: usize,
    pub eviction: Eviction,
    pub seed: u64,
}

impl StoreOptions {
    /// For tests: one worker, eviction by `our`, and a fixed seed.
    #[cfg(any(feature = "internals", feature = "fuzzing"))]
    pub(crate) fn plain(memory_bytes: usize, max_item_bytes: usize) -> Self {
        let item_limit = ItemLimit { bytes: max_item_bytes, cas: true };
        let eviction = Eviction::built_in("our").expect("it is built in");
        Self { memory_bytes, item_limit, evictions: true, threads: 1, eviction, seed: 1 }
    }

    fn shards(&self) -> usize {
        let for_threads = if self.threads == 1 { 1 } else { self.threads * 4 };
        let wanted = for_threads.max(self.memory_bytes.div_ceil(USUAL_MAX_SHARD_BYTES));
        // Shards are kept equal in size, so the largest item must be a small part of one.
        let most = self.memory_bytes / MIN_SHARD_BYTES.max(self.item_limit.bytes.saturating_mul(4));
        wanted.min(most).clamp(1, MAX_SHARDS)
    }
}

/// What the shards have in common.
struct Shared {
    budget: Arc<Budget>,
    /// The limit asked for. After it is lowered, the budget's own limit follows in steps.
    limit_bytes: AtomicUsize,
    item_limit: ItemLimit,
    evictions: bool,
    policy: Mutex<policy::Factory>,
    weights: Weights,
    /// The part of the budget that [`SideCharge`]s have taken.
    side: Arc<Budget>,
    last_cas: CachePadded<AtomicU64>,
}

impl Shared {
    #[inline]
    fn cas_or_next(&self, given: u64) -> u64 {
        match given {
            _ if !self.item_limit.cas => 0,
            0 => self.last_cas.fetch_add(1, Relaxed) + 1,
            given => given,
        }
    }
}

/// Memory outside the shards that counts against its limit. Upkeep evicts to make room for it.
pub(crate) struct SideCharge([Charge; 2]);

impl SideCharge {
    pub(crate) fn set(&mut self, bytes: usize) {
        self.0.iter_mut().for_each(|charge| charge.set(bytes));
    }
}

pub(crate) struct Store {
    shards: Box<[CachePadded<Mutex<Shard>>]>,
    shared: Arc<Shared>,
    hasher: KeyHasher,
    threads: usize,
    /// How many flushes have been asked for, and when the last is due.
    last_flush: Mutex<(u64, Expiry)>,
}

impl Store {
    pub(crate) fn new(options: StoreOptions) -> Self {
        let shared = Arc::new(Shared {
            budget: Budget::new(options.memory_bytes),
            limit_bytes: AtomicUsize::new(options.memory_bytes),
            item_limit: options.item_limit,
            evictions: options.evictions,
            policy: Mutex::new(options.eviction.policy),
            weights: Weights::new(options.shards(), options.memory_bytes),
            side: Budget::new(usize::MAX),

            last_cas: CachePadded::default(),
        });
        let hasher = KeyHasher::new(options.seed);
        let shard =
            |number| CachePadded::new(Mutex::new(Shard::new(&shared, number, hasher.clone())));
        let shards = (0..options.shards()).map(shard).collect();
        let (threads, last_flush) = (options.threads, Mutex::new((0, Expiry::NEVER)));
        let store = Self { shards, shared, hasher, threads, last_flush };
        store.attach_evictors(&options.eviction, 0, |_| ());
        store
    }

    #[inline]
    pub(crate) fn hash(&self, key: &[u8]) -> KeyHash {
        self.hasher.hash(key)
    }

    #[inline]
    pub(crate) fn shard_of(&self, hash: KeyHash) -> usize {
        hash.shard(self.shards.len())
    }

    #[inline]
    fn lock(&self, shard: usize, now: Seconds) -> Locked<'_> {
        let mut guard = Locked(self.shards[shard].lock());
        guard.flush_if_due(now);
        guard
    }

    /// Each shard in turn. Let go of one before taking the next.
    fn each_locked(&self, now: Seconds) -> impl Iterator<Item = Locked<'_>> {
        (0..self.shards.len()).map(move |shard| self.lock(shard, now))
    }

    /// Starts a run of operations. Drop it before waiting for anything.
    #[inline]
    pub(crate) fn batch(&self, now: Seconds) -> Batch<'_> {
        Batch { store: self, now, held: None, wrote: false }
    }

    /// Evicts until `bytes` more would fit. False if they cannot be made to.
    pub(crate) fn make_room(&self, bytes: usize, now: Seconds) -> bool {
        let mut referral = None;
        while !self.shared.budget.has_room(bytes) {
            let mut shard =
                self.lock(referral.take().unwrap_or_else(|| self.shared.weights.largest()), now);
            if !shard.free_page(bytes, now) {
                referral = shard.referral();
                if referral.is_none() {
                    return false;
                }
            }
        }
        true
    }

    /// An empty blob that counts against this store's budget as it grows.
    pub(crate) fn new_blob(&self) -> Blob {
        Blob::new(&self.shared.budget)
    }

    /// Memory in blobs that belong to no item: values being received, and replaced or evicted ones
    /// that are still being sent.
    pub(crate) fn bytes_in_transit(&self) -> usize {
        let settled = self.shared.weights.total.load(Relaxed) + self.shared.side.used();
        self.shared.budget.used().saturating_sub(settled)
    }

    pub(crate) fn side_charge(&self) -> SideCharge {
        SideCharge([&self.shared.budget, &self.shared.side].map(Charge::new))
    }

    /// Removes every item, at once or when `at` comes. It replaces a flush that is still to come.
    pub(crate) fn flush(&self, at: Expiry, now: Seconds) {
        let mut last_flush = self.last_flush.lock();
        *last_flush = (last_flush.0 + 1, at);
        for mut shard in self.each_locked(now) {
            // Another thread's clock may be a second behind, so "at once" is not written as `now`.
            shard.flush_at = if at.has_passed(now) { Expiry(0) } else { at };
        }
        // The empty index takes a page before the flushed items have given theirs back.
        self.make_room(0, now);
    }

    pub(crate) fn limit_bytes(&self) -> usize {
        self.shared.limit_bytes.load(Relaxed)
    }

    pub(crate) fn used_bytes(&self) -> usize {
        self.shared.budget.used()
    }

    /// Changes the memory limit. False if the shards made at the start cannot serve that size.
    pub(crate) fn set_limit(&self, bytes: u64, now: Seconds) -> bool {
        let least = self.shared.item_limit.bytes as u64 * 2;
        let most = self.shards.len() as u64 * (slots::MAX_BYTES / 4 * 3);
        let Some(bytes) = usize::try_from(bytes).ok().filter(|_| (least..=most).contains(&bytes))
        else {
            return false;
        };
        self.shared.limit_bytes.store(bytes, Relaxed);
        let budget = &self.shared.budget;
        budget.set_limit(bytes.max(budget.used().min(budget.limit())));
        self.each_locked(now).for_each(|mut shard| shard.resize());
        true
    }

    pub(crate) fn weights(&self) -> &Weights {
        &self.shared.weights
    }

    pub(crate) fn shard_count(&self) -> usize {
        self.shards.len()
    }

    /// How many threads can work on it at once.
    pub(crate) fn threads(&self) -> usize {
        self.threads.min(self.shards.len())
    }

    /// Does a short step of upkeep on one shard: expiry and the aftermath of a flush. True if more
    /// is waiting.
    pub(crate) fn tidy(&self, shard: usize, now: Seconds) -> bool {
        let more = self.lock(shard, now).tidy(now);
        // The history may have taken a page for expired keys whose slots add up to none.
        self.make_room(0, now);
        more
    }

    /// Takes a short step towards a lowered limit. True if more is waiting.
    pub(crate) fn shrink(&self, now: Seconds) -> bool {
        let (budget, wanted) = (&self.shared.budget, self.limit_bytes());
        if budget.limit() == wanted {
            return false;
        }
        budget.set_limit(wanted.max(budget.limit().saturating_sub(SHRINK_STEP_BYTES)));
        self.make_room(0, now);
        true
    }

    /// Gives some pages that the limit leaves no use for back to the system. True if more remain.
    pub(crate) fn release_spare_memory(&self) -> bool {
        let limit = self.limit_bytes();
        let useful = limit.saturating_sub(self.used_bytes()) + limit / 64 + (2 << 20);
        memory::release_idle_pages(useful / PAGE_BYTES, 64)
    }

    #[inline]
    pub(crate) fn item_limit(&self) -> ItemLimit {
        self.shared.item_limit
    }

    pub(crate) fn stats(&self, now: Seconds) -> StoreStats {
        let mut sum = StoreStats::default();
        self.each_locked(now).for_each(|shard| sum += &shard.stats(now));
        sum
    }
}

/// A run of operations at one time. It keeps a shard locked until it needs another.
pub(crate) struct Batch<'a> {
    store: &'a Store,
    pub now: Seconds,
    held: Option<(usize, Locked<'a>)>,
    wrote: bool,
}

impl Batch<'_> {
    #[inline(always)]
    fn shard(&mut self, hash: KeyHash) -> &mut Shard {
        let number = self.store.shard_of(hash);
        if self.held.as_ref().is_none_or(|(held, _)| *held != number) {
            self.switch_to(number);
        }
        &mut self.held.as_mut().expect("a shard has just been locked").1
    }

    #[inline(never)]
    fn switch_to(&mut self, number: usize) {
        self.held = None;
        self.held = Some((number, self.store.lock(number, self.now)));
    }

    /// Starts loading what operations on these keys will read, so that their cache misses overlap.
    #[inline]
    pub(crate) fn prefetch(&mut self, hashes: &mut ArrayVec<KeyHash, BATCH_KEYS>) {
        if let [hash] = hashes[..] {
            // With nothing to overlap, only the key's two buckets can be loaded at once.
            return self.shard(hash).catalog.prefetch(hash);
        }
        if self.store.shards.len() > 1 {
            hashes.sort_unstable_by_key(|hash| hash.shard_bits());
        }
        let store = self.store;
        let together = |a: &KeyHash, b: &KeyHash| {
            store.shards.len() == 1 || store.shard_of(*a) == store.shard_of(*b)
        };
        let by_shard = || hashes.chunk_by(together);
        for hashes in by_shard() {
            let catalog = &self.shard(hashes[0]).catalog;
            hashes.iter().for_each(|&hash| catalog.prefetch(hash));
        }
        for hashes in by_shard() {
            self.shard(hashes[0]).prefetch_items(hashes);
        }
    }

    /// As [`Self::prefetch`], and also the start of each cell, for at most [`PARTS_AHEAD`] items that
    /// are about to be copied or freed.
    pub(crate) fn prefetch_whole(&mut self, keys: &[HashedKey]) {
        let mut hashes = keys.iter().map(|(hash, _)| *hash).collect();
        self.prefetch(&mut hashes);
        for hash in hashes {
            let Shard { catalog, items, .. } = self.shard(hash);
            catalog.find(hash, |_| true).inspect(|&(_, location)| items.prefetch_cells(location));
        }
    }

    /// Locks the key's shard, so that nothing comes between what the caller checks next and
    /// [`Self::execute`].
    pub(crate) fn hold(&mut self, hash: KeyHash) {
        if std::mem::take(&mut self.wrote) {
            self.repay();
        }
        self.shard(hash);
    }

    /// Lets go of the lock, so that the store can be used in other ways.
    #[inline]
    pub(crate) fn unlock(&mut self) {
        self.held = None;
    }

    /// Brings the store back under its limit after a write that went over.
    #[inline]
    fn repay(&mut self) {
        if !self.store.shared.budget.has_room(0) {
            self.unlock();
            self.store.make_room(0, self.now);
        }
    }
}

impl Drop for Batch<'_> {
    #[inline]
    fn drop(&mut self) {
        // Reads take a little memory too: for the ledger, and for the history of an expired key.
        self.repay();
    }
}
