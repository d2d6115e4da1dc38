//! The blocks that one node holds, in the order in which they should be evicted.
//!
//! Of the cluster's copies of a block, one is marked as the *original* and the rest are
//! *duplicates*, which go sooner. Each [`Role`] has a list of its blocks, from the least recently
//! used.

use foldhash::HashMap;
use slab::Slab;

use super::{BlockId, Digest};

/// An original lives this many times as long unread as a duplicate.
const ORIGINAL_LIVES: u64 = 2;
/// A duplicate goes before any original once it has gone unread for this part of the oldest one's
/// time. Until then digests may still show it as the original.
const GRACE_SHARE: u64 = 32;
const NONE: u32 = u32::MAX;

/// In order of eviction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Role {
    /// Unread for its lifetime. It is still served, but no digest lists it.
    Dead,
    /// A duplicate that this node's clients have never used.
    Spare,
    Duplicate,
    /// A duplicate that this node's clients have used more than once.
    Reused,
    #[default]
    Original,
}

#[derive(Default)]
struct Block {
    id: BlockId,
    handle: u64,
    /// The clock and the turn when it last joined a queue.
    used: u64,
    turn: u32,
    bytes: u32,
    older: u32,
    newer: u32,
    role: Role,
    /// Its role when it is not the original, which says how this node's clients have used it.
    unmarked: Role,
}

#[derive(Clone, Copy)]
struct RoleList {
    oldest: u32,
    newest: u32,
    blocks: usize,
    bytes: u64,
}

impl Default for RoleList {
    fn default() -> Self {
        Self { oldest: NONE, newest: NONE, blocks: 0, bytes: 0 }
    }
}

#[derive(Default)]
pub(crate) struct BlockQueue {
    blocks: Slab<Block>,
    places: HashMap<BlockId, u32>,
    /// One for each role.
    lists: [RoleList; 5],
    clock: u64,
    /// Counts the times that a block has joined a queue, as a finer clock.
    turns: u32,
    /// Rises whenever a digest would change.
    pub version: u64,
}

impl BlockQueue {
    /// The memory of this structure.
    pub(crate) fn footprint(&self) -> usize {
        self.blocks.capacity() * size_of::<Block>() + self.places.capacity() * 20
    }

    pub(crate) fn count(&self, role: Role) -> usize {
        self.lists[role as usize].blocks
    }

    pub(crate) fn len(&self) -> usize {
        self.blocks.len()
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.lists.iter().map(|it| it.bytes).sum()
    }

    /// The bytes that another node's blocks may displace.
    pub(crate) fn room(&self) -> u64 {
        self.lists[Role::Dead as usize].bytes + self.lists[Role::Spare as usize].bytes
    }

    pub(crate) fn role(&self, id: BlockId) -> Option<Role> {
        self.places.get(&id).map(|&at| self.blocks[at as usize].role)
    }

    fn unlink(&mut self, at: u32) {
        let Block { older, newer, role, bytes, .. } = self.blocks[at as usize];
        let list = &mut self.lists[role as usize];
        *self.blocks.get_mut(older as usize).map_or(&mut list.oldest, |it| &mut it.newer) = newer;
        *self.blocks.get_mut(newer as usize).map_or(&mut list.newest, |it| &mut it.older) = older;
        list.blocks -= 1;
        list.bytes -= u64::from(bytes);
    }

    fn link(&mut self, at: u32, role: Role) {
        let (list, block) = (&mut self.lists[role as usize], &mut self.blocks[at as usize]);
        let older = std::mem::replace(&mut list.newest, at);
        (block.older, block.newer, block.role, block.used) = (older, NONE, role, self.clock);
        self.turns = self.turns.wrapping_add(1);
        block.turn = self.turns;
        list.blocks += 1;
        list.bytes += u64::from(block.bytes);
        *self.blocks.get_mut(older as usize).map_or(&mut list.oldest, |it| &mut it.newer) = at;
    }

    /// Makes a block the newest in the role that `change` gives it, if any. Returns its old role.
    fn change_role(
        &mut self,
        id: BlockId,
        change: impl FnOnce(&mut Block) -> Option<Role>,
    ) -> Option<Role> {
        let at = *self.places.get(&id)?;
        let old = self.blocks[at as usize].role;
        if let Some(role) = change(&mut self.blocks[at as usize]) {
            self.version += u64::from(role != old);
            self.unlink(at);
            self.link(at, role);
        }
        Some(old)
    }

    /// Adds an original. `handle` is the caller's way to its bytes.
    pub(crate) fn insert(&mut self, id: BlockId, handle: u64, bytes: u32) {
        self.remove(id);
        let block = Block { id, handle, bytes, unmarked: Role::Duplicate, ..Block::default() };
        let at = self.blocks.insert(block) as u32;
        self.places.insert(id, at);
        self.link(at, Role::Original);
        self.version += 1;
    }

    pub(crate) fn remove(&mut self, id: BlockId) {
        let Some(at) = self.places.remove(&id) else { return };
        self.unlink(at);
        self.blocks.remove(at as usize);
        self.version += 1;
        if self.blocks.is_empty() {
            *self = Self { clock: self.clock, version: self.version, ..Self::default() };
        }
    }

    /// Marks a block as one that came from another node unasked.
    pub(crate) fn make_guest(&mut self, id: BlockId) {
        self.change_role(id, |block| {
            block.unmarked = Role::Spare;
            None
        });
    }

    /// A client of this node has read the block. True if it was dead, and so is a new original.
    pub(crate) fn used(&mut self, id: BlockId) -> bool {
        let old = self.change_role(id, |block| {
            block.unmarked =
                if block.unmarked == Role::Spare { Role::Duplicate } else { Role::Reused };
            let is_original = matches!(block.role, Role::Dead | Role::Original);
            Some(if is_original { Role::Original } else { block.unmarked })
        });
        old == Some(Role::Dead)
    }

    /// Turns an original into a duplicate. False if the block was not an original.
    pub(crate) fn unmark(&mut self, id: BlockId) -> bool {
        let old =
            self.change_role(id, |block| (block.role == Role::Original).then_some(block.unmarked));
        old == Some(Role::Original)
    }

    /// Hands a block to another node, and says whether the original's mark goes with it. A dead
    /// block is most likely the last of its kind.
    pub(crate) fn give(&mut self, id: BlockId) -> Option<bool> {
        self.role(id).map(|role| role == Role::Dead || self.unmark(id))
    }

    /// Makes a block the original. False if it is not here.
    pub(crate) fn mark(&mut self, id: BlockId) -> bool {
        self.change_role(id, |_| Some(Role::Original)).is_some()
    }

    /// Answers a node that holds a block as the original too. The one that precedes keeps the mark.
    /// True if that is this one.
    pub(crate) fn contest(&mut self, id: BlockId, we_precede: bool) -> bool {
        if !we_precede {
            self.unmark(id);
        }
        self.role(id) == Some(Role::Original)
    }

    /// The id, handle and role of the block that should go next.
    pub(crate) fn victim(&self) -> Option<(BlockId, u64, Role)> {
        let [dead, spare, duplicate, reused, original] =
            self.lists.map(|it| self.blocks.get(it.oldest as usize));
        let age = |block: &Block| u64::from(self.turns.wrapping_sub(block.turn));
        let is_due =
            |it: &Block, lives| original.is_none_or(|original| age(it) * lives >= age(original));
        let duplicate = duplicate.filter(|it| is_due(it, GRACE_SHARE));
        let block = dead
            .or(spare)
            .or(duplicate)
            .or(reused.filter(|it| is_due(it, ORIGINAL_LIVES)))
            .or(original)?;
        Some((block.id, block.handle, block.role))
    }

    /// Sets the clock, and lets up to `most` blocks die. `lifetime` is an original's.
    pub(crate) fn age(&mut self, clock: u64, lifetime: u64, mut most: usize) {
        self.clock = clock;
        for role in [Role::Spare, Role::Duplicate, Role::Reused, Role::Original] {
            let lifetime =
                if role == Role::Original { lifetime } else { lifetime / ORIGINAL_LIVES };
            while let Some(oldest) = self.blocks.get(self.lists[role as usize].oldest as usize)
                && clock.saturating_sub(oldest.used) > lifetime
                && most > 0
            {
                self.change_role(oldest.id, |_| Some(Role::Dead));
                most -= 1;
            }
        }
    }

    /// Adds to a digest the live blocks in `count` slab entries from `first`. True if more follow.
    pub(crate) fn list(&self, first: usize, count: usize, digest: &mut Digest) -> bool {
        let end = first.saturating_add(count).min(self.blocks.capacity());
        let blocks = (first..end).filter_map(|at| self.blocks.get(at));
        for block in blocks.filter(|it| it.role != Role::Dead) {
            digest.insert(block.id, block.role == Role::Original);
        }
        end < self.blocks.capacity()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn order(mut queue: BlockQueue) -> Vec<(BlockId, Role)> {
        let next = || {
            let (id, _, role) = queue.victim()?;
            queue.remove(id);
            Some((id, role))
        };
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn the_dead_go_first_then_duplicates_then_the_oldest_original() {
        let mut queue = BlockQueue::default();
        queue.insert(1, 0, 10);
        queue.age(60, 100, usize::MAX);
        (2..=5).for_each(|id| queue.insert(id, 0, 10));
        queue.make_guest(5);
        assert!(queue.unmark(4) && queue.unmark(5) && !queue.unmark(5));
        assert!(!queue.used(2));
        queue.age(101, 100, usize::MAX);
        assert_eq!(queue.room(), 20);
        use Role::*;
        let expected = [(1, Dead), (5, Spare), (4, Duplicate), (3, Original), (2, Original)];
        assert_eq!(order(queue), expected);
    }

    #[test]
    fn a_new_duplicate_outlasts_an_old_original_and_a_reused_one_lasts_longer() {
        let mut queue = BlockQueue::default();
        (0..100).for_each(|id| queue.insert(id, 0, 1));
        queue.used(98);
        assert!(queue.unmark(98) && queue.unmark(99));
        let mut next = 100..;
        let mut victims_after = |inserts| {
            next.by_ref().take(inserts).for_each(|id| queue.insert(id, 0, 1));
            let (id, ..) = queue.victim().unwrap();
            queue.remove(id);
            id
        };
        assert_eq!([0, 10, 0, 100].map(&mut victims_after), [0, 99, 1, 98]);
    }

    #[test]
    fn a_duplicate_dies_in_half_the_time_and_a_read_revives_it() {
        let mut queue = BlockQueue::default();
        (1..=2).for_each(|id| queue.insert(id, 0, 10));
        queue.unmark(2);
        queue.age(51, 100, usize::MAX);
        assert_eq!([1, 2].map(|id| queue.role(id)), [Some(Role::Original), Some(Role::Dead)]);
        assert!(queue.used(2));
        assert_eq!(queue.count(Role::Original), 2);
    }

    #[test]
    fn its_counts_match_its_queues_whatever_happens() {
        for seed in crate::base::test_seeds::seeds(0..8) {
            let (mut queue, mut rng) = (BlockQueue::default(), fastrand::Rng::with_seed(seed));
            for clock in 0..5000 {
                let id = rng.u64(..40);
                match rng.u8(..7) {
                    0 => queue.insert(id, 0, 3),
                    1 => queue.remove(id),
                    2 => queue.make_guest(id),
                    3 => queue.age(clock, 300, 3),
                    4 => drop(queue.used(id)),
                    5 => drop(queue.unmark(id)),
                    _ => drop(queue.mark(id)),
                }
            }
            let (len, bytes, originals) = (queue.len(), queue.bytes(), queue.count(Role::Original));
            let left = order(queue);
            assert_eq!((left.len(), 3 * len as u64), (len, bytes));
            assert_eq!(left.iter().filter(|it| it.1 == Role::Original).count(), originals);
        }
    }
}
