//! How much memory each shard holds. Any shard can read this without a lock, to see whose turn it
//! is to evict.
//!
//! Shards are kept equal in size. An evictor may instead *pool* some items: it decides about them
//! for a whole group of neighbouring shards. A group with pooled items is then judged by its mean.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The least memory of a group of shards, unless the store has less.
const GROUP_BYTES: usize = 512 << 20;

pub(crate) struct Weights {
    each: Box<[AtomicUsize]>,
    pub(super) total: AtomicUsize,
    pub groups: Box<[Range<usize>]>,
    /// The part of each shard's weight that is pooled.
    pub pooled: Box<[AtomicUsize]>,
}

impl Weights {
    pub(super) fn new(shards: usize, memory_bytes: usize) -> Self {
        let zeros = || (0..shards).map(|_| AtomicUsize::new(0)).collect();
        let count = (memory_bytes / GROUP_BYTES).clamp(1, shards);
        let groups = (0..count).map(|it| it * shards / count..(it + 1) * shards / count).collect();
        Self { each: zeros(), total: AtomicUsize::new(0), groups, pooled: zeros() }
    }

    #[inline]
    pub(super) fn shards(&self) -> usize {
        self.each.len()
    }

    #[inline]
    pub(super) fn change(&self, shard: usize, old: usize, new: usize) {
        self.total.fetch_add(new.wrapping_sub(old), Relaxed);
        self.each[shard].store(new, Relaxed);
    }

    pub(crate) fn of(&self, shards: &Range<usize>) -> usize {
        self.each[shards.clone()].iter().map(|it| it.load(Relaxed)).sum()
    }

    pub(crate) fn unpooled(&self, shard: usize) -> usize {
        self.each[shard].load(Relaxed).saturating_sub(self.pooled[shard].load(Relaxed))
    }

    pub(crate) fn has_pooled(&self, shards: &Range<usize>) -> bool {
        self.pooled[shards.clone()].iter().any(|it| it.load(Relaxed) > 0)
    }

    /// The mean of the shard's group, if that has pooled items.
    pub(super) fn pooled_mean(&self, shard: usize) -> Option<usize> {
        let group = self.groups.iter().find(|it| it.contains(&shard))?;
        self.has_pooled(group).then(|| self.of(group) / group.len())
    }

    /// The shard that holds most. With pooled items, it is one of the fullest group.
    pub(super) fn largest(&self) -> usize {
        let all = 0..self.shards();
        let groups = self.has_pooled(&all).then(|| self.groups.iter());
        let fullest = groups.and_then(|it| it.max_by_key(|it| self.of(it) / it.len()));
        let shards = fullest.cloned().unwrap_or(all);
        shards.max_by_key(|&shard| self.each[shard].load(Relaxed)).unwrap_or(0)
    }
}
