//! Items, and what is known of them, on their way to or from a snapshot or another node.

use super::catalog::Arrival;
use super::hash::{KeyHash, partition_of_name};
use super::shard::Target;
use super::{BATCH_KEYS, Batch, Partition, Store};
use crate::base::{ChunkState, Expiry, Get, Item, Marks, Meta, Refusal, Seconds};
use crate::policy::{Departure, Memo};

/// An item from a snapshot.
pub(crate) struct Arriving<'a> {
    pub hash: KeyHash,
    pub key: &'a [u8],
    pub meta: Meta,
    pub value: &'a [u8],
    pub popularity: Option<Memo>,
}

impl Batch<'_> {
    /// An item and its popularity, whatever its gate says. It does not count as a use.
    pub(crate) fn export(&mut self, hash: KeyHash, key: &[u8]) -> Option<(Item<'_>, Option<Memo>)> {
        let target = Target { key, hash, now: self.now };
        let shard = self.shard(hash);
        let item = shard.find(target)?;
        Some((shard.item(item.location), shard.catalog.popularity(item.position)))
    }

    /// Stores an item from elsewhere, whatever its gate says.
    pub(crate) fn import(
        &mut self,
        hash: KeyHash,
        key: &[u8],
        meta: Meta,
        value: &[u8],
        popularity: Option<Memo>,
    ) -> Result<(), Refusal> {
        self.repay();
        // The shard stays locked from here, so no read finds the key missing.
        self.remove(hash, key, Departure::Moved);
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

    /// Tells the policy of a read that was served elsewhere. False if the item is not here.
    pub(crate) fn import_read(&mut self, hash: KeyHash, key: &[u8]) -> bool {
        let target = Target { key, hash, now: self.now };
        let shard = self.shard(hash);
        let item = shard.find(target);
        shard.get(target, item, &Get::default());
        item.is_some()
    }

    pub(crate) fn import_chunk_state(&mut self, hash: KeyHash, key: &[u8], state: ChunkState) {
        self.shard(hash).extensions.iter_mut().for_each(|it| it.import_chunk_state(key, state));
    }

    /// Removes an item whatever its gate says. False if there was none.
    pub(crate) fn remove(&mut self, hash: KeyHash, key: &[u8], why: Departure) -> bool {
        let target = Target { key, hash, now: self.now };
        let shard = self.shard(hash);
        shard.find(target).map(|item| shard.remove(&item, hash, why)).is_some()
    }
}

impl Store {
    /// Imports items shard by shard, so that threads that do the same seldom meet. An item that does
    /// not fit is dropped.
    pub(crate) fn import_all(&self, items: &mut [Arriving<'_>], now: Seconds) {
        items.sort_by_cached_key(|it| self.shard_of(it.hash));
        let mut batch = self.batch(now);
        for group in items.chunks(BATCH_KEYS) {
            batch.prefetch(&mut group.iter().map(|it| it.hash).collect());
            for it in group {
                let _ = batch.import(it.hash, it.key, it.meta, it.value, it.popularity);
            }
        }
    }

    /// What is known of the chunks of `partitions`, which are in order, whether cached or not.
    pub(crate) fn chunk_states(
        &self,
        partitions: &[Partition],
        count: usize,
        now: Seconds,
    ) -> Vec<(Vec<u8>, ChunkState)> {
        let wanted =
            |name: &[u8]| partitions.binary_search(&partition_of_name(name, count)).is_ok();
        let mut states = Vec::new();
        for shard in self.each_locked(now) {
            states.extend(
                shard.extensions.iter().flat_map(|it| it.chunk_states(&wanted, shard.number)),
            );
        }
        states
    }
}
