//! How a feature keeps state of its own in each shard, and takes part in what the shard does.
//!
//! A shard calls its extensions under its own lock, and shows them a [`ShardView`]. They change
//! nothing through it: they answer, and the shard acts. A plain cache has none, and pays one
//! predictable branch for each hook.

use std::any::Any;
use std::sync::atomic::Ordering::Relaxed;

use super::catalog::Catalog;
use super::evict::Evictor;
use super::feed::Change;
use super::hash::KeyHash;
use super::items::Items;
use super::shard::{Resident, Shard, Target};
use super::weights::Weights;
use super::{Batch, Shared, Store};
use crate::base::{ChunkState, Expiry, Item, Op, Seconds};

/// A method may take locks that come after a shard's in the lock order. It must not wait for
/// anything else, nor use the store.
#[allow(unused_variables, reason = "the defaults ignore their arguments")]
pub(crate) trait Extension: Evictor + Any + Send {
    /// Whether the key is its own. Such a key belongs to no partition, its changes are reported to
    /// this extension alone, and a request for it is [`Pending`](super::Applied::Pending).
    fn claims(&self, key: &[u8]) -> bool {
        false
    }

    /// Whether an operation that may change the key can run now. If not, the request is
    /// [`Lent`](super::Applied::Lent).
    fn admits(&mut self, target: Target<'_>, op: &Op<'_>, shard: ShardView<'_>) -> bool {
        true
    }

    /// A client has read the key.
    fn read(&mut self, key: &[u8], hit: bool) {}

    /// The index may lack the item when it is reported as stored or removed.
    fn changed(&mut self, change: Change<'_>, shard: ShardView<'_>) {}

    /// Every item of the shard is gone, and no other change is reported for them.
    fn flushed(&mut self, shard: ShardView<'_>) {}

    /// The shard's share of the memory has been set.
    fn resized(&mut self, shard: ShardView<'_>) {}

    /// It is called about ten times a second. With false, the shard drops the extension.
    fn tidy(&mut self, now: Seconds) -> bool {
        true
    }

    /// The memory that it takes, which counts as the shard's.
    fn footprint(&self, shard: ShardView<'_>) -> usize {
        0
    }

    /// What it has learned of the chunks of `wanted` items, for a snapshot or another node.
    fn chunk_states(
        &self,
        wanted: &dyn Fn(&[u8]) -> bool,
        shard: usize,
    ) -> Vec<(Vec<u8>, ChunkState)> {
        Vec::new()
    }

    fn import_chunk_state(&mut self, key: &[u8], state: ChunkState) {}
}

/// What an extension may see of its shard.
#[derive(Clone, Copy)]
pub(crate) struct ShardView<'a> {
    pub(super) shared: &'a Shared,
    pub(super) catalog: &'a Catalog,
    pub(super) items: &'a Items,
    pub number: usize,
    /// When a delayed flush is due.
    pub flush_at: Expiry,
}

/// The [`ShardView`] of a shard. Unlike a method, it leaves the extensions free to be borrowed.
macro_rules! view {
    ($shard:expr) => {
        $crate::store::ShardView {
            shared: &$shard.shared,
            catalog: &$shard.catalog,
            items: &$shard.items,
            number: $shard.number,
            flush_at: $shard.flush_at,
        }
    };
}

impl<'a> ShardView<'a> {
    pub(crate) fn weights(self) -> &'a Weights {
        &self.shared.weights
    }

    /// The limit of the whole store.
    pub(crate) fn limit_bytes(self) -> usize {
        self.shared.limit_bytes.load(Relaxed)
    }

    /// This shard's part of that limit.
    pub(crate) fn share_bytes(self) -> usize {
        self.limit_bytes() / self.weights().shards()
    }

    /// What the whole store has left under its limit.
    pub(crate) fn free_bytes(self) -> usize {
        self.shared.budget.limit().saturating_sub(self.shared.budget.used())
    }

    pub(crate) fn hash(self, key: &[u8]) -> KeyHash {
        self.items.hasher().hash(key)
    }

    /// The shard that has the chunks of the item with this name.
    pub(crate) fn shard_of_item(self, name: &[u8]) -> usize {
        self.items.hasher().of_item(name).shard(self.weights().shards())
    }

    /// The item with this hash whose key `is_it` accepts, even if it has expired.
    pub(crate) fn find(self, hash: KeyHash, is_it: impl Fn(&[u8]) -> bool) -> Option<Resident> {
        let (position, location) = self.catalog.find(hash, |it| is_it(self.items.key(it)))?;
        let (layout, meta) = self.items.header(location);
        Some(Resident { position, location, layout, meta })
    }

    pub(crate) fn item(self, Resident { location, layout, meta, .. }: Resident) -> Item<'a> {
        let value = self.items.value(location, layout);
        Item { key: self.items.key(location), meta, value, bytes: layout.bytes() }
    }
}

impl Shard {
    /// Shows `visit` the extension of type `E`, if there is one.
    fn with<E: Extension, T>(
        &mut self,
        visit: impl FnOnce(&mut E, ShardView<'_>) -> T,
    ) -> Option<T> {
        let found =
            self.extensions.iter_mut().find_map(|it| (&mut **it as &mut dyn Any).downcast_mut());
        let result = visit(found?, view!(self));
        self.settle();
        Some(result)
    }

    pub(super) fn is_claimed(&self, key: &[u8]) -> bool {
        self.extensions.iter().any(|it| it.claims(key))
    }
}

impl Store {
    /// Shows `visit` the extension of type `E` in one shard. `None` if it has none.
    pub(crate) fn with<E: Extension, T>(
        &self,
        shard: usize,
        now: Seconds,
        visit: impl FnOnce(&mut E, ShardView<'_>) -> T,
    ) -> Option<T> {
        self.lock(shard, now).with(visit)
    }

    /// Gives each shard an extension. The store must hold no key that it claims.
    pub(crate) fn extend<E: Extension>(&self, now: Seconds, new: impl Fn() -> E) {
        self.each_locked(now).for_each(|mut shard| shard.extensions.push(Box::new(new())));
    }
}

impl Batch<'_> {
    /// As [`Store::with`], in the shard of `hash`.
    pub(crate) fn with<E: Extension, T>(
        &mut self,
        hash: KeyHash,
        visit: impl FnOnce(&mut E, ShardView<'_>) -> T,
    ) -> Option<T> {
        self.shard(hash).with(visit)
    }

    /// Gives the shard of `hash` an extension of type `E`, unless it has one.
    pub(crate) fn extend<E: Extension + Default>(&mut self, hash: KeyHash) {
        let extensions = &mut self.shard(hash).extensions;
        if !extensions.iter().any(|it| (&**it as &dyn Any).is::<E>()) {
            extensions.push(Box::new(E::default()));
        }
    }
}
