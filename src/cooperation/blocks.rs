//! Each shard's part in cooperation. Blocks are items like any other, but belong to no partition.
//! The policy decides how much memory they get: when it picks a block, the queue's victim goes instead.
//!
//! An evicted original becomes *sticky*, as SPACE calls it: it is kept aside, and still served, until
//! it has been offered to other nodes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;

use super::{BlockId, BlockQueue, Digest, Role, has_prefix, id_of};
use crate::base::{Clock, Expiry, Item, Meta, Op, Outcome};
use crate::memory::PAGE_BYTES;
use crate::policy::Departure;
use crate::store::{
    Batch, Change, ChangeKind, Evictor, Extension, KeyHash, Need, Nominee, Resident, Review,
    ShardView, Store,
};

/// This part of the memory is set aside for sticky blocks.
const STICKY_SHARE: usize = 64;
/// The blocks handled under one hold of a shard's lock.
const STEP_BLOCKS: usize = 2048;

/// A block outside the store.
#[derive(Clone, Debug)]
pub(crate) struct BlockValue {
    pub meta: Meta,
    pub value: Bytes,
}

impl BlockValue {
    fn bytes(&self, key: &[u8]) -> usize {
        128 + key.len() + self.value.len()
    }
}

struct ShardBlocks {
    prefixes: Arc<[String]>,
    queue: BlockQueue,
    sticky: BTreeMap<Box<[u8]>, BlockValue>,
    /// Of all shards together.
    sticky_bytes: Arc<AtomicUsize>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct BlockTotals {
    pub blocks: u64,
    pub originals: u64,
    pub dead: u64,
    pub bytes: u64,
    /// Of the shard with the most.
    pub room: u64,
    pub version: u64,
}

/// Wherever the value goes, it does not outlive a flush that is due here.
fn value_of(Item { meta, value, .. }: Item<'_>, flush_at: Expiry) -> BlockValue {
    BlockValue { meta: Meta { expiry: meta.expiry.min(flush_at), ..meta }, value: value.to_bytes() }
}

impl ShardBlocks {
    fn clear_sticky(&mut self) {
        let sticky = std::mem::take(&mut self.sticky).into_iter();
        self.sticky_bytes.fetch_sub(sticky.map(|(key, it)| it.bytes(&key)).sum(), Relaxed);
    }

    fn unstick(&mut self, key: &[u8]) -> bool {
        self.sticky
            .remove(key)
            .map(|it| self.sticky_bytes.fetch_sub(it.bytes(key), Relaxed))
            .is_some()
    }

    fn victim(&self, shard: ShardView<'_>) -> Option<Resident> {
        let (id, handle, _) = self.queue.victim()?;
        shard.find(KeyHash(handle), |key| id_of(key) == id)
    }

    /// Sets a block aside if it is an original, and there is room for that.
    fn stick(&mut self, victim: Resident, shard: ShardView<'_>) -> Resident {
        let item @ Item { key, .. } = shard.item(victim);
        if self.queue.role(id_of(key)) == Some(Role::Original)
            && self.sticky_bytes.load(Relaxed) < shard.limit_bytes() / STICKY_SHARE
        {
            let block = value_of(item, shard.flush_at);
            self.unstick(key);
            self.sticky_bytes.fetch_add(block.bytes(key), Relaxed);
            self.sticky.insert(key.into(), block);
        }
        victim
    }

    /// The bytes of other nodes' blocks that would displace nothing of use.
    fn room(&mut self, shard: ShardView<'_>) -> u64 {
        (shard.free_bytes() as u64 + self.queue.room()).saturating_sub(2 * PAGE_BYTES as u64)
    }
}

impl Extension for ShardBlocks {
    fn claims(&self, key: &[u8]) -> bool {
        has_prefix(&self.prefixes, key)
    }

    fn changed(&mut self, Change { kind, hash, key, bytes }: Change<'_>, _: ShardView<'_>) {
        match kind {
            _ if !self.claims(key) => {}
            ChangeKind::Stored => self.queue.insert(id_of(key), hash.0, bytes),
            ChangeKind::Replaced | ChangeKind::Removed(_) => self.queue.remove(id_of(key)),
            ChangeKind::Amended => {}
        }
    }

    fn flushed(&mut self, _: ShardView<'_>) {
        self.clear_sticky();
        self.queue.version = std::mem::take(&mut self.queue).version + 1;
    }

    fn footprint(&self, shard: ShardView<'_>) -> usize {
        match self.queue.len() {
            0 => 0,
            _ => self.queue.footprint() + shard.share_bytes() / STICKY_SHARE,
        }
    }
}

impl Evictor for ShardBlocks {
    fn nominate(&mut self, need: Need, shard: ShardView<'_>) -> Option<Nominee> {
        Some(Nominee::Item(match need {
            Need::Unwanted if self.queue.room() > 0 => self.victim(shard)?,
            Need::Migration => self.stick(self.victim(shard)?, shard),
            _ => return None,
        }))
    }

    fn review(&mut self, victim: Resident, shard: ShardView<'_>) -> Option<Review> {
        let is_block = self.claims(shard.item(victim).key);
        is_block.then(|| Review::Instead(self.stick(self.victim(shard).unwrap_or(victim), shard)))
    }

    fn expendable(&self, shard: ShardView<'_>) -> (u64, u64) {
        (self.queue.len() as u64, self.queue.bytes() + self.footprint(shard) as u64)
    }
}

/// The blocks of all shards.
pub(super) struct Blocks {
    store: Arc<Store>,
    clock: Clock,
    sticky_bytes: Arc<AtomicUsize>,
}

impl Blocks {
    /// Makes the keys with these prefixes blocks. The store must be empty.
    pub(super) fn new(store: Arc<Store>, clock: Clock, prefixes: &Arc<[String]>) -> Self {
        let sticky_bytes = Arc::default();
        if !prefixes.is_empty() {
            store.extend(clock.now(), || ShardBlocks {
                prefixes: Arc::clone(prefixes),
                queue: BlockQueue::default(),
                sticky: BTreeMap::new(),
                sticky_bytes: Arc::clone(&sticky_bytes),
            });
        }
        Self { store, clock, sticky_bytes }
    }

    fn each(&self, mut visit: impl FnMut(&mut ShardBlocks, ShardView<'_>)) {
        for shard in 0..self.store.shard_count() {
            self.store.with(shard, self.clock.now(), &mut visit);
        }
    }

    /// Locks the shard of a block's key when it is first used, until it is dropped.
    pub(super) fn at<'a>(&'a self, key: &'a [u8]) -> BlockEntry<'a> {
        BlockEntry { store: self.store.batch(self.clock.now()), hash: self.store.hash(key), key }
    }

    pub(super) fn totals(&self) -> BlockTotals {
        let mut totals = BlockTotals::default();
        self.each(|it, shard| {
            totals.blocks += it.queue.len() as u64;
            totals.originals += it.queue.count(Role::Original) as u64;
            totals.dead += it.queue.count(Role::Dead) as u64;
            totals.bytes += it.queue.bytes();
            totals.room = totals.room.max(it.room(shard));
            totals.version += it.queue.version;
        });
        totals
    }

    /// See [`BlockQueue::age`].
    pub(super) fn age(&self, clock: u64, lifetime: u64) {
        self.each(|it, _| it.queue.age(clock, lifetime, 8 * STEP_BLOCKS));
    }

    /// Adds a step's blocks to a digest, and returns the shard and place at which to go on.
    pub(super) fn list(
        &self,
        (shard, first): (usize, usize),
        digest: &mut Digest,
    ) -> Option<(usize, usize)> {
        let list =
            |it: &mut ShardBlocks, _: ShardView<'_>| it.queue.list(first, STEP_BLOCKS, digest);
        match self.store.with(shard, self.clock.now(), list)? {
            true => Some((shard, first + STEP_BLOCKS)),
            false => (shard + 1 < self.store.shard_count()).then_some((shard + 1, 0)),
        }
    }

    /// Those of `ids` for which `test` holds in some shard. A block's id does not say which has it.
    pub(super) fn select(
        &self,
        ids: &[BlockId],
        mut test: impl FnMut(&mut BlockQueue, BlockId) -> bool,
    ) -> Vec<BlockId> {
        let mut selected = Vec::new();
        for ids in ids.chunks(STEP_BLOCKS) {
            self.each(|it, _| selected.extend(ids.iter().filter(|&&id| test(&mut it.queue, id))));
        }
        selected
    }

    /// Removes a step's blocks. False if there were none.
    pub(super) fn drop_some(&self) -> bool {
        let next = |it: &mut ShardBlocks, shard: ShardView<'_>| {
            it.clear_sticky();
            Some(shard.item(it.victim(shard)?).key.to_vec())
        };
        let keys = (0..self.store.shard_count()).flat_map(|shard| {
            std::iter::from_fn(move || self.store.with(shard, self.clock.now(), next)?)
        });
        let removed = keys.take(STEP_BLOCKS).map(|key| self.at(&key).remove(Departure::Moved));
        removed.last().is_some()
    }

    /// The bytes of sticky blocks, as a part of what they may take.
    pub(super) fn sticky_load(&self) -> f32 {
        (self.sticky_bytes.load(Relaxed) * STICKY_SHARE) as f32 / self.store.limit_bytes() as f32
    }

    /// Up to `most` sticky blocks of each shard.
    pub(super) fn sticky(&self, most: usize) -> Vec<(Box<[u8]>, BlockValue)> {
        let mut all = Vec::new();
        self.each(|it, _| {
            all.extend(it.sticky.iter().take(most).map(|(key, it)| (key.clone(), it.clone())))
        });
        all
    }

    pub(super) fn clear_sticky(&self) {
        self.each(|it, _| it.clear_sticky());
    }
}

/// One block's key, whether the block is here or not.
pub(super) struct BlockEntry<'a> {
    store: Batch<'a>,
    hash: KeyHash,
    key: &'a [u8],
}

impl BlockEntry<'_> {
    fn with<T>(&mut self, visit: impl FnOnce(&mut ShardBlocks, ShardView<'_>) -> T) -> T {
        self.store.with(self.hash, visit).expect("a node with a block's key has prefixes")
    }

    /// Shows `visit` the shard's queue and the block's id.
    pub(super) fn queue<T>(&mut self, visit: impl FnOnce(&mut BlockQueue, BlockId) -> T) -> T {
        let id = id_of(self.key);
        self.with(|it, _| visit(&mut it.queue, id))
    }

    pub(super) fn room(&mut self) -> u64 {
        self.with(ShardBlocks::room)
    }

    pub(super) fn apply(&mut self, op: &Op<'_>) -> Outcome<'_> {
        self.store.apply_claimed(self.hash, self.key, op)
    }

    /// Stores the block if it fits. False if it was here already.
    pub(super) fn import(&mut self, meta: Meta, value: &[u8]) -> bool {
        let is_new = self.store.export(self.hash, self.key).is_none();
        is_new.then(|| self.store.import(self.hash, self.key, meta, value, None)).is_some()
    }

    /// The block, even if it is sticky. It does not count as a use.
    pub(super) fn value(&mut self) -> Option<BlockValue> {
        let flush_at = self.with(|_, shard| shard.flush_at);
        let stored =
            self.store.export(self.hash, self.key).map(|(item, _)| value_of(item, flush_at));
        stored.or_else(|| self.sticky_value())
    }

    pub(super) fn sticky_value(&mut self) -> Option<BlockValue> {
        let (key, now) = (self.key, self.store.now);
        self.with(|it, _| it.sticky.get(key).filter(|it| !it.meta.expiry.has_passed(now)).cloned())
    }

    /// False if the block was not sticky.
    pub(super) fn unstick(&mut self) -> bool {
        let key = self.key;
        self.with(|it, _| it.unstick(key))
    }

    /// False if there was no such block.
    pub(super) fn remove(&mut self, why: Departure) -> bool {
        self.store.remove(self.hash, self.key, why) | self.unstick()
    }
}
