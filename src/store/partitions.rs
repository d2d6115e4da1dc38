//! The store's part in a cluster: gates that say which partitions may be served, tallies of each
//! partition, and the listing, export and import of their items.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::feed::{Change, ChangeKind};
use super::filter::KeyFilter;
use super::gate::Gate;
use super::hash::KeyHash;
use super::journal::Journals;
use super::{Batch, PARTS_AHEAD, ScanCursor, Store, partition_of};
use crate::base::{Expiry, Seconds};
use crate::policy::Departure;

pub(crate) type Partition = u16;
pub(crate) type HashedKey = (KeyHash, Box<[u8]>);

/// What a request costs on the network beside its key and value.
const REQUEST_BYTES: u64 = 64;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Tally {
    pub items: u64,
    pub bytes: u64,
    /// Only ever rises.
    pub traffic_bytes: u64,
}

/// One shard's view of the partitions. Each shard has its own gates, so once the last has been shut
/// no operation is running behind any of them.
#[derive(Default)]
pub(super) struct Partitions {
    all: Box<[(Gate, Tally)]>,
    pub journals: Journals,
    /// Keys that may not be read through [`Gate::Reads`].
    pub unstable: BTreeSet<Box<[u8]>>,
    /// For each partition, where to note writes that find no item. It is empty while there is nowhere.
    filters: Arc<[Option<Arc<KeyFilter>>]>,
}

impl Partitions {
    #[inline]
    fn of(&mut self, hash: KeyHash) -> &mut (Gate, Tally) {
        &mut self.all[usize::from(hash.partition(self.all.len()))]
    }

    #[inline]
    pub(super) fn gate(&self, hash: KeyHash) -> Gate {
        self.all[usize::from(hash.partition(self.all.len()))].0
    }

    pub(super) fn note_missed_write(&mut self, hash: KeyHash, key: &[u8]) {
        self.journals.note(hash, key);
        if let Some(Some(filter)) = self.filters.get(usize::from(hash.partition(self.all.len()))) {
            filter.insert(key);
        }
    }

    #[inline]
    pub(super) fn note_traffic(&mut self, hash: KeyHash, bytes: usize) {
        self.of(hash).1.traffic_bytes += REQUEST_BYTES + bytes as u64;
    }

    pub(super) fn count(&mut self, Change { kind, hash, key, bytes }: Change<'_>) {
        if let ChangeKind::Stored | ChangeKind::Amended | ChangeKind::Removed(Departure::Deleted) =
            kind
        {
            self.journals.note(hash, key);
        }
        let (_, tally) = self.of(hash);
        tally.items = tally.items.wrapping_add_signed(kind.items());
        tally.bytes = tally.bytes.wrapping_add_signed(kind.items() * i64::from(bytes));
    }

    pub(super) fn count_flush(&mut self) {
        self.all.iter_mut().for_each(|(_, tally)| (tally.items, tally.bytes) = (0, 0));
    }
}

/// Differs from an earlier one if the store has been flushed since, or been told to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FlushMark(u64, bool);

impl Store {
    pub(super) fn each_shard(&self, now: Seconds, mut visit: impl FnMut(&mut Partitions)) {
        for mut shard in self.each_locked(now) {
            shard.partitions.iter_mut().for_each(|it| visit(it));
        }
    }

    /// Empties the store and divides it into `count` partitions, a power of two, all closed.
    pub(crate) fn partition(&self, count: usize, now: Seconds) {
        for mut shard in self.each_locked(now) {
            shard.flush();
            let all = vec![Default::default(); count].into();
            shard.partitions = Some(Box::new(Partitions { all, ..Partitions::default() }));
        }
    }

    pub(crate) fn set_gates(&self, gates: &[(Partition, Gate)], now: Seconds) {
        if !gates.is_empty() {
            self.each_shard(now, |it| {
                gates.iter().for_each(|&(partition, gate)| it.all[usize::from(partition)].0 = gate)
            });
        }
    }

    /// Says for each partition where the writes that find no item are to be noted.
    pub(crate) fn set_filters(&self, filters: &Arc<[Option<Arc<KeyFilter>>]>, now: Seconds) {
        self.each_shard(now, |it| it.filters = Arc::clone(filters));
    }

    /// The unstable keys of `partitions`, which are in order.
    pub(crate) fn unstable_keys(&self, partitions: &[Partition], now: Seconds) -> Vec<HashedKey> {
        let mut keys = Vec::new();
        self.each_shard(now, |it| {
            let is_wanted =
                |key: &[u8]| partitions.binary_search(&partition_of(key, it.all.len())).is_ok();
            let wanted = it.unstable.iter().filter(|key| is_wanted(key));
            keys.extend(wanted.map(|key| (self.hash(key), key.clone())));
        });
        keys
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
        let wanted = entries.filter(|&(hash, location)| {
            partitions.binary_search(&hash.partition(count)).is_ok()
                && !shard.is_claimed(shard.items.key(location))
        });
        (
            wanted.map(|(hash, location)| (hash, shard.items.key(location).into())).collect(),
            self.after(cursor, next),
        )
    }

    /// Removes items whatever their gates say.
    pub(crate) fn forget(&self, keys: &[HashedKey], now: Seconds) {
        let mut batch = self.batch(now);
        for keys in keys.chunks(PARTS_AHEAD) {
            batch.prefetch_whole(keys);
            keys.iter().for_each(|(hash, key)| _ = batch.remove(*hash, key, Departure::Moved));
        }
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
    /// A key that is not stable may not be read through [`Gate::Reads`].
    pub(crate) fn set_stable(&mut self, hash: KeyHash, key: &[u8], is_stable: bool) {
        if let Some(Partitions { unstable, .. }) = self.shard(hash).partitions.as_deref_mut() {
            _ = if is_stable { unstable.remove(key) } else { unstable.insert(key.into()) };
        }
    }
}
