//! The store's part in cooperation. Blocks are items like any other, but belong to no partition.
//! The policy decides how much memory they get: when it picks one, the shelf's victim goes instead.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::shard::{Resident, Shard, Target};
use super::{Batch, KeyHash, Keys, Store};
use crate::base::clock::Seconds;
use crate::base::op::{Item, Meta, Op, Outcome};
use crate::cooperation::{BlockId, Digest, Role, Shelf, has_prefix, id_of};
use crate::memory::PAGE_BYTES;
use crate::policy::Departure;

/// This part of the memory is set aside for sticky blocks.
const STICKY_SHARE: usize = 64;
/// The blocks handled under one hold of a shard's lock.
const STEP_BLOCKS: usize = 2048;

/// A block outside the store.
#[derive(Clone, Debug)]
pub(crate) struct Parcel {
    pub meta: Meta,
    pub value: Bytes,
}

impl Parcel {
    fn bytes(&self, key: &[u8]) -> usize {
        128 + key.len() + self.value.len()
    }
}

pub(super) struct Shelved {
    prefixes: Arc<[String]>,
    pub shelf: Shelf,
    /// Evicted originals, which are served until they have been offered to other nodes.
    sticky: BTreeMap<Box<[u8]>, Parcel>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ShelfTotals {
    pub blocks: u64,
    pub originals: u64,
    pub dead: u64,
    pub bytes: u64,
    /// Of the shard with the most.
    pub room: u64,
    pub version: u64,
}

impl Shard {
    /// The shelf, if `key` is a block's.
    #[inline]
    pub(super) fn shelf_of(&self, key: &[u8]) -> Option<&Shelf> {
        self.shelved.as_ref().filter(|it| has_prefix(&it.prefixes, key)).map(|it| &it.shelf)
    }

    /// Wherever the parcel goes, it does not outlive a flush that is due here.
    fn parcel(&self, block: &Resident) -> Parcel {
        let Item { meta, value, .. } = self.item(block.location);
        Parcel {
            meta: Meta { expiry: meta.expiry.min(self.flush_at), ..meta },
            value: value.to_bytes(),
        }
    }

    pub(super) fn shelf_footprint(&self) -> usize {
        let in_use = self.shelved.as_ref().filter(|it| it.shelf.len() > 0);
        in_use.map_or(0, |it| it.shelf.footprint() + self.limit_bytes() / STICKY_SHARE)
    }

    pub(super) fn clear_shelf(&mut self) {
        self.clear_sticky();
        if let Some(Shelved { shelf, .. }) = self.shelved.as_deref_mut() {
            let version = std::mem::take(shelf).version;
            shelf.version = version + 1;
        }
    }

    fn clear_sticky(&mut self) {
        let sticky = self.shelved.iter_mut().flat_map(|it| std::mem::take(&mut it.sticky));
        self.shared.sticky_bytes.fetch_sub(sticky.map(|(key, it)| it.bytes(&key)).sum(), Relaxed);
    }

    fn unstick(&mut self, key: &[u8]) -> bool {
        let parcel = self.shelved.as_mut().and_then(|it| it.sticky.remove(key));
        parcel.map(|it| self.shared.sticky_bytes.fetch_sub(it.bytes(key), Relaxed)).is_some()
    }

    /// The shelf's victim. With `only_room`, none unless it is dead or spare.
    pub(super) fn shelf_victim(&self, only_room: bool) -> Option<Resident> {
        let shelf = &self.shelved.as_ref()?.shelf;
        let (id, handle, _) = shelf.victim().filter(|_| !only_room || shelf.room() > 0)?;
        let (position, location) =
            self.catalog.find(KeyHash(handle), |it| id_of(self.items.key(it)) == id)?;
        Some(self.resident(position, location))
    }

    /// Sets an item aside if it is an original, and there is room for that.
    pub(super) fn stick(&mut self, victim: &Resident) {
        let key = self.items.key(victim.location);
        let most = self.shared.limit_bytes.load(Relaxed) / STICKY_SHARE;
        if self.shelf_of(key).is_some_and(|it| it.role(id_of(key)) == Some(Role::Original))
            && self.shared.sticky_bytes.load(Relaxed) < most
        {
            let (key, parcel) = (Box::<[u8]>::from(key), self.parcel(victim));
            self.unstick(&key);
            self.shared.sticky_bytes.fetch_add(parcel.bytes(&key), Relaxed);
            self.shelved.as_mut().map(|it| it.sticky.insert(key, parcel));
        }
    }

    /// The bytes of other nodes' blocks that would displace nothing of use.
    fn room(&self) -> u64 {
        let free = self.shared.budget.limit().saturating_sub(self.shared.budget.used());
        let room = free as u64 + self.shelved.as_ref().map_or(0, |it| it.shelf.room());
        room.saturating_sub(2 * PAGE_BYTES as u64)
    }
}

impl Store {
    /// Makes the keys with these prefixes blocks. The store must be empty.
    pub(crate) fn shelve(&self, prefixes: &[String], now: Seconds) {
        let prefixes = Arc::<[String]>::from(prefixes);
        for shard in 0..self.shards.len() {
            let (prefixes, shelf, sticky) =
                (Arc::clone(&prefixes), Shelf::default(), BTreeMap::new());
            self.lock(shard, now).shelved = Some(Box::new(Shelved { prefixes, shelf, sticky }));
        }
    }

    fn each_shelf(&self, now: Seconds, mut visit: impl FnMut(&mut Shelved, u64)) {
        for shard in 0..self.shards.len() {
            let mut shard = self.lock(shard, now);
            let room = shard.room();
            shard.shelved.iter_mut().for_each(|it| visit(it, room));
        }
    }

    pub(crate) fn shelf_totals(&self, now: Seconds) -> ShelfTotals {
        let mut totals = ShelfTotals::default();
        self.each_shelf(now, |Shelved { shelf, .. }, room| {
            totals.blocks += shelf.len() as u64;
            totals.originals += shelf.count(Role::Original) as u64;
            totals.dead += shelf.count(Role::Dead) as u64;
            totals.bytes += shelf.bytes();
            totals.room = totals.room.max(room);
            totals.version += shelf.version;
        });
        totals
    }

    /// See [`Shelf::age`].
    pub(crate) fn age_blocks(&self, clock: u64, lifetime: u64, now: Seconds) {
        self.each_shelf(now, |it, _| it.shelf.age(clock, lifetime, 8 * STEP_BLOCKS));
    }

    /// Adds a step's blocks to a digest, and returns the shard and place at which to go on.
    pub(crate) fn list_blocks(
        &self,
        (shard, first): (usize, usize),
        digest: &mut Digest,
        now: Seconds,
    ) -> Option<(usize, usize)> {
        match self.lock(shard, now).shelved.as_ref()?.shelf.list(first, STEP_BLOCKS, digest) {
            true => Some((shard, first + STEP_BLOCKS)),
            false => (shard + 1 < self.shards.len()).then_some((shard + 1, 0)),
        }
    }

    /// Those of `ids` for which `test` holds in some shard. A block's id does not say which has it.
    pub(crate) fn select_blocks(
        &self,
        ids: &[BlockId],
        now: Seconds,
        mut test: impl FnMut(&mut Shelf, BlockId) -> bool,
    ) -> Vec<BlockId> {
        let mut selected = Vec::new();
        for ids in ids.chunks(STEP_BLOCKS) {
            self.each_shelf(now, |it, _| {
                selected.extend(ids.iter().filter(|&&id| test(&mut it.shelf, id)))
            });
        }
        selected
    }

    /// Removes a step's blocks. False if there were none.
    pub(crate) fn drop_blocks(&self, now: Seconds) -> bool {
        (0..self.shards.len()).any(|shard| {
            let mut shard = self.lock(shard, now);
            shard.clear_sticky();
            let drop_one = |_: &usize| {
                let Some(block) = shard.shelf_victim(false) else { return false };
                let hash = shard.items.hash_at(block.location);
                shard.remove(&block, hash, Departure::Moved);
                true
            };
            (0..STEP_BLOCKS).take_while(drop_one).count() > 0
        })
    }

    /// The bytes of sticky blocks, as a part of what they may take.
    pub(crate) fn sticky_load(&self) -> f32 {
        (self.shared.sticky_bytes.load(Relaxed) * STICKY_SHARE) as f32 / self.limit_bytes() as f32
    }

    /// Up to `most` sticky blocks of each shard.
    pub(crate) fn sticky_blocks(&self, most: usize, now: Seconds) -> Vec<(Box<[u8]>, Parcel)> {
        let mut all = Vec::new();
        self.each_shelf(now, |it, _| {
            all.extend(it.sticky.iter().take(most).map(|(key, it)| (key.clone(), it.clone())));
        });
        all
    }

    pub(crate) fn clear_sticky(&self, now: Seconds) {
        (0..self.shards.len()).for_each(|shard| self.lock(shard, now).clear_sticky());
    }
}

/// These take a block's key, and pay no heed to gates.
impl Batch<'_> {
    pub(crate) fn shelf(&mut self, hash: KeyHash) -> &mut Shelf {
        &mut self.shard(hash).shelved.as_mut().expect("only a store with a shelf has blocks").shelf
    }

    pub(crate) fn room_for_block(&mut self, hash: KeyHash) -> u64 {
        self.shard(hash).room()
    }

    pub(crate) fn apply_to_block(&mut self, hash: KeyHash, key: &[u8], op: &Op<'_>) -> Outcome<'_> {
        self.repay();
        let target = Target { key, hash, now: self.now };
        self.shard(hash).apply(target, op)
    }

    /// A copy of a block, even if it is sticky. It does not count as a use.
    pub(crate) fn copy_block(&mut self, hash: KeyHash, key: &[u8]) -> Option<Parcel> {
        let (target, shard) = (Target { key, hash, now: self.now }, self.shard(hash));
        let stored = shard.find(target).map(|block| shard.parcel(&block));
        stored.or_else(|| self.sticky_block(hash, key))
    }

    pub(crate) fn sticky_block(&mut self, hash: KeyHash, key: &[u8]) -> Option<Parcel> {
        let now = self.now;
        let parcel = self.shard(hash).shelved.as_ref()?.sticky.get(key);
        parcel.filter(|it| !it.meta.expiry.has_passed(now)).cloned()
    }

    /// False if the block was not sticky.
    pub(crate) fn unstick(&mut self, hash: KeyHash, key: &[u8]) -> bool {
        self.shard(hash).unstick(key)
    }

    /// False if there was no such block.
    pub(crate) fn delete_block(&mut self, hash: KeyHash, key: &[u8]) -> bool {
        self.remove(hash, key, Departure::Deleted) | self.unstick(hash, key)
    }
}
