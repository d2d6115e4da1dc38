//! The store's part in a cluster: gates that say which partitions may be served, tallies of each
//! partition, and the listing, export and import of their items.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;

use super::catalog::Arrival;
use super::hash::KeyHash;
use super::shard::Target;
use super::{Batch, ScanCursor, Store};
use crate::base::chunk_key::ChunkKey;
use crate::base::clock::Seconds;
use crate::base::op::{Expiry, Item, Marks, Meta, Refusal};
use crate::policy::{Departure, Memo};

pub(crate) type Partition = u16;
pub(crate) type HashedKey = (KeyHash, Box<[u8]>);

/// Changed keys that one shard notes before it gives up on a copy.
const MAX_CHANGED_KEYS: usize = 1 << 18;
/// What a request costs on the network beside its key and value.
const REQUEST_BYTES: u64 = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Gate {
    #[default]
    Closed,
    Open,
    /// Open, and noting the keys that change.
    Watched,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Tally {
    pub items: u64,
    pub bytes: u64,
    /// Only ever rises.
    pub traffic_bytes: u64,
}

/// One shard's view of the partitions. Each shard has its own gates, so once the last has been shut
/// no operation is running behind any of them.
pub(super) struct Partitions {
    all: Box<[(Gate, Tally)]>,
    changed: HashSet<Box<[u8]>>,
    overflowed: bool,
}

impl Partitions {
    #[inline]
    fn of(&mut self, hash: KeyHash) -> &mut (Gate, Tally) {
        &mut self.all[usize::from(hash.partition(self.all.len()))]
    }

    #[inline]
    pub(super) fn is_open(&self, hash: KeyHash) -> bool {
        self.all[usize::from(hash.partition(self.all.len()))].0 != Gate::Closed
    }

    #[inline]
    pub(super) fn note_traffic(&mut self, hash: KeyHash, bytes: usize) {
        self.of(hash).1.traffic_bytes += REQUEST_BYTES + bytes as u64;
    }

    /// An item of `bytes` has come, with `change` 1, or gone, with -1, or been amended, with 0.
    pub(super) fn note_change(&mut self, hash: KeyHash, key: &[u8], bytes: u32, change: i64) {
        let (gate, tally) = self.of(hash);
        tally.items = tally.items.wrapping_add_signed(change);
        tally.bytes = tally.bytes.wrapping_add_signed(change * i64::from(bytes));
        if *gate == Gate::Watched && !self.changed.contains(key) {
            self.overflowed |= self.changed.len() >= MAX_CHANGED_KEYS;
            if !self.overflowed {
                self.changed.insert(key.into());
            }
        }
    }

    pub(super) fn note_flush(&mut self) {
        self.all.iter_mut().for_each(|(_, tally)| (tally.items, tally.bytes) = (0, 0));
    }
}

/// Differs from an earlier one if the store has been flushed since, or been told to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FlushMark(u64, bool);

impl Store {
    fn each_shard(&self, now: Seconds, mut visit: impl FnMut(&mut Partitions)) {
        for shard in 0..self.shards.len() {
            self.lock(shard, now).partitions.iter_mut().for_each(|it| visit(it));
        }
    }

    /// Empties the store and divides it into `count` partitions, a power of two, all closed.
    pub(crate) fn partition(&self, count: usize, now: Seconds) {
        for shard in 0..self.shards.len() {
            let mut shard = self.lock(shard, now);
            shard.flush();
            let all = vec![Default::default(); count].into();
            shard.partitions =
                Some(Box::new(Partitions { all, changed: HashSet::new(), overflowed: false }));
        }
    }

    pub(crate) fn set_gates(&self, gates: &[(Partition, Gate)], now: Seconds) {
        if !gates.is_empty() {
            self.each_shard(now, |it| {
                gates.iter().for_each(|&(partition, gate)| it.all[usize::from(partition)].0 = gate)
            });
        }
    }

    pub(crate) fn tallies(&self, now: Seconds) -> Vec<Tally> {
        let mut sums = Vec::<Tally>::new();
        self.each_shard(now, |it| {
            sums.resize(it.all.len(), Tally::default());
            for (sum, (_, tally)) in sums.iter_mut().zip(&it.all) {
                sum.items += tally.items;
                sum.bytes += tally.bytes;
                sum.traffic_bytes += tally.traffic_bytes;
            }
        });
        sums
    }

    /// The keys of watched partitions that have changed since the last call. `None` if there were
    /// too many to keep.
    pub(crate) fn take_changed(&self, now: Seconds) -> Option<Vec<HashedKey>> {
        let (mut sets, mut overflowed) = (Vec::new(), false);
        self.each_shard(now, |it| {
            sets.push(std::mem::take(&mut it.changed));
            overflowed |= std::mem::take(&mut it.overflowed);
        });
        (!overflowed).then(|| {
            let mut keys: Vec<_> =
                sets.into_iter().flatten().map(|key| (self.hash(&key), key)).collect();
            // The order of a set differs from run to run, and a simulation must not.
            keys.sort_unstable_by_key(|(hash, _)| *hash);
            keys
        })
    }

    /// Some keys of `partitions`, which are in order, and where to go on. It reads only the tables
    /// of the index that hold those partitions, one at each call.
    pub(crate) fn keys_of(
        &self,
        partitions: &[Partition],
        cursor: ScanCursor,
        now: Seconds,
    ) -> (Vec<HashedKey>, Option<ScanCursor>) {
        let shard = self.lock(cursor.shard, now);
        let count = shard.partitions.as_ref().map_or(1, |it| it.all.len());
        let rest = partitions.partition_point(|&it| it < cursor.from.partition(count));
        let Some(&first) = partitions.get(rest).filter(|&&it| usize::from(it) < count) else {
            return (Vec::new(), self.after(cursor, None));
        };
        let from = cursor.from.max(KeyHash::first_of(first, count));
        let (entries, next) = shard.catalog.scan(from, usize::MAX, &shard.items);
        let wanted = entries.filter(|&(hash, location, _)| {
            partitions.binary_search(&hash.partition(count)).is_ok()
                && shard.shelf_of(shard.items.key(location)).is_none()
        });
        (
            wanted.map(|(hash, location, _)| (hash, shard.items.key(location).into())).collect(),
            self.after(cursor, next),
        )
    }

    /// Removes items whatever their gates say.
    pub(crate) fn forget(&self, keys: &[HashedKey], now: Seconds) {
        let mut batch = self.batch(now);
        keys.iter().for_each(|(hash, key)| batch.forget(*hash, key));
    }

    /// Gives back the index's room for keys that lay beside `hash` and have been forgotten.
    pub(crate) fn trim_index(&self, hash: KeyHash, now: Seconds) {
        let shard = &mut *self.lock(self.shard_of(hash), now);
        shard.catalog.trim(hash, &shard.items);
        shard.settle();
    }

    pub(crate) fn last_cas(&self) -> u64 {
        self.shared.last_cas.load(Relaxed)
    }

    /// Makes every later token higher than `floor`.
    pub(crate) fn raise_cas(&self, floor: u64) {
        self.shared.last_cas.fetch_max(floor.min(u64::MAX / 2), Relaxed);
    }

    pub(crate) fn flush_mark(&self, now: Seconds) -> FlushMark {
        let (count, at) = *self.last_flush.lock();
        FlushMark(count, at.has_passed(now))
    }

    /// When a delayed flush is due.
    pub(crate) fn next_flush(&self, now: Seconds) -> Expiry {
        Some(self.last_flush.lock().1).filter(|at| !at.has_passed(now)).unwrap_or(Expiry::NEVER)
    }

    /// Seconds until a delayed flush.
    pub(crate) fn flush_due_in(&self, now: Seconds) -> Option<u32> {
        self.next_flush(now).remaining(now)
    }
}

impl Batch<'_> {
    /// An item and its popularity, whatever its gate says. It does not count as a use.
    pub(crate) fn export(&mut self, hash: KeyHash, key: &[u8]) -> Option<(Item<'_>, Option<Memo>)> {
        let target = Target { key, hash, now: self.now };
        let shard = self.shard(hash);
        let item = shard.find(target)?;
        Some((shard.item(item.location), shard.catalog.popularity(item.position)))
    }

    /// Stores an item from another node, whatever its gate says. One that does not fit is dropped.
    pub(crate) fn import(
        &mut self,
        hash: KeyHash,
        key: &[u8],
        meta: Meta,
        value: &[u8],
        popularity: Option<Memo>,
    ) {
        let _ = self.try_import(hash, key, meta, value, popularity);
    }

    pub(super) fn try_import(
        &mut self,
        hash: KeyHash,
        key: &[u8],
        meta: Meta,
        value: &[u8],
        popularity: Option<Memo>,
    ) -> Result<(), Refusal> {
        self.forget(hash, key);
        self.repay();
        self.wrote = true;
        if meta.expiry <= Expiry(self.now) {
            return Ok(());
        }
        if !self.store.shared.item_limit.allows(key.len(), meta.flags, value.len()) {
            return Err(Refusal::TooLarge);
        }
        let (target, marks) =
            (Target { key, hash, now: self.now }, Marks(meta.marks.0 & Marks::ALL.0));
        let (arrival, meta) = (Arrival::Adopted(popularity), Meta { marks, ..meta });
        self.shard(hash).store_as(arrival, target, None, &meta, value.into())
    }

    /// Removes an item whatever its gate says.
    pub(crate) fn forget(&mut self, hash: KeyHash, key: &[u8]) {
        if self.remove(hash, key, Departure::Moved)
            && let Some((chunks, chunk)) =
                self.shard(hash).chunks.as_mut().zip(ChunkKey::parse(key))
        {
            chunks.ledger.release(&chunk);
        }
    }

    /// False if there was no such item.
    pub(super) fn remove(&mut self, hash: KeyHash, key: &[u8], why: Departure) -> bool {
        let target = Target { key, hash, now: self.now };
        let shard = self.shard(hash);
        shard.find(target).map(|item| shard.remove(&item, hash, why)).is_some()
    }
}
