//! Keeping a deleted block from coming back.
//!
//! A deletion reaches the nodes at different moments, and a block may be on its way from one that
//! has not had it to one that has. So a block travels with a time, on the receiver's clock, at or
//! after which the sender still held it. A deletion that succeeds reaches everybody within its time
//! limit, so the receiver refuses the block unless any that it heard of was over by then.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::{Cooperation, Participant};
use crate::base::Meta;
use crate::cluster::TIME_LIMIT;
use crate::cooperation::blocks::BlockEntry;
use crate::cooperation::{BlockId, id_of};
use crate::policy::Departure;

/// Since the process started.
pub(super) type Millis = u64;

/// The time limit, and a margin for clocks that run at different rates.
const SPREAD: Millis = TIME_LIMIT.as_millis() as Millis + 500;
const REMEMBERED: Millis = 60_000;
/// With more deletions than this in [`SPREAD`], no block is taken in until they slow down.
const MAX_REMEMBERED: usize = 1 << 15;

#[derive(Default)]
pub(super) struct Deletions {
    in_order: VecDeque<(Millis, BlockId)>,
    latest: HashMap<BlockId, Millis>,
    /// When a block was last deleted that is not named here.
    unnamed: Option<Millis>,
}

impl Deletions {
    fn note(&mut self, id: BlockId, now: Millis) {
        while let Some(&(when, old)) = self.in_order.front()
            && (self.in_order.len() >= MAX_REMEMBERED || when + REMEMBERED < now)
        {
            self.in_order.pop_front();
            self.unnamed = self.unnamed.max(Some(when));
            if self.latest.get(&old) == Some(&when) {
                self.latest.remove(&old);
            }
        }
        self.in_order.push_back((now, id));
        self.latest.insert(id, now);
    }

    /// Whether a block that another node held at `as_of` cannot have been deleted.
    pub(super) fn spared(&self, id: BlockId, as_of: Millis) -> bool {
        self.unnamed.max(self.latest.get(&id).copied()).is_none_or(|when| when + SPREAD < as_of)
    }
}

impl Cooperation {
    /// False if the block was not here.
    pub(super) fn delete_block_here(&self, key: &[u8]) -> bool {
        let mut deletions = self.deletions.lock();
        deletions.note(id_of(key), self.clock());
        self.is_block(key) && self.blocks.at(key).remove(Departure::Deleted)
    }

    /// Any block may be about to be deleted.
    pub(super) fn keep_blocks_out(&self) {
        self.deletions.lock().unnamed = Some(self.clock());
        self.blocks.clear_sticky();
    }
}

impl Participant<'_> {
    /// Stores another node's block as an original, unless it may have been deleted or is here already,
    /// and shows `adjust` its entry and whether it was stored. False if the block is not here now.
    pub(super) fn take_in(
        &self,
        key: &[u8],
        (meta, value): (Meta, &[u8]),
        as_of: Millis,
        adjust: impl FnOnce(&mut BlockEntry<'_>, bool),
    ) -> bool {
        let deletions = self.cooperation.deletions.lock();
        if !deletions.spared(id_of(key), as_of) || !self.may_serve_blocks() {
            return false;
        }
        let mut entry = self.blocks.at(key);
        let is_new = entry.import(meta, value);
        if is_new {
            self.cooperation.note_arrival();
        }
        adjust(&mut entry, is_new);
        entry.queue(|it, id| it.role(id).is_some())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_is_refused_unless_it_was_held_after_its_deletion_had_spread() {
        let mut deletions = Deletions::default();
        deletions.note(1, 1000);
        assert!(!deletions.spared(1, 1000 + SPREAD));
        assert!(deletions.spared(1, 1001 + SPREAD) && deletions.spared(2, 0));
        deletions.note(3, 2 * REMEMBERED);
        assert!(!deletions.spared(1, 1000 + SPREAD), "forgetting must not excuse it");
    }
}
