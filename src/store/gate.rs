//! What a partition's gate lets through.

use super::execute::Applied;
use super::journal::Unacknowledged;
use super::shard::{Shard, Target};
use crate::base::{Get, Marks, Op};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Gate {
    #[default]
    Closed,
    /// Another node makes the changes. Plain reads of stable keys pass, for callers that allow it.
    Reads,
    /// Open, but a reply waits until the partition's [journals](super::journal) have acknowledged
    /// the last change of its key.
    Journaled,
    Open,
}

impl Gate {
    pub(crate) fn is_open(self) -> bool {
        matches!(self, Self::Open | Self::Journaled)
    }
}

/// Offered by a caller that can hold its replies back.
pub(crate) struct Patience<'a> {
    /// What the replies must wait for is added to this.
    pub waiting: &'a mut Unacknowledged,
    /// Whether a read may pass [`Gate::Reads`].
    pub takes_any_read: bool,
}

impl Shard {
    #[inline]
    pub(super) fn gate(&self, target: Target<'_>) -> Gate {
        self.partitions.as_ref().map_or(Gate::Open, |it| it.gate(target.hash))
    }

    /// Why an operation may not pass a gate that is not simply open, if it may not.
    pub(super) fn obstacle<T>(
        &mut self,
        target: Target<'_>,
        op: &Op<'_>,
        patience: Option<&Patience<'_>>,
    ) -> Option<Applied<T>> {
        let (gate, Target { hash, key, .. }) = (self.gate(target), target);
        if gate == Gate::Closed {
            return Some(Applied::Moved);
        }
        // The first meta read of a stale item marks it.
        let changes = op.may_change()
            || (matches!(op, Op::Get(Get { contest: Some(_), .. }))
                && self.find(target).is_some_and(|it| it.meta.marks.has(Marks::STALE)));
        let partitions = self.partitions.as_mut()?;
        if gate == Gate::Reads {
            let passes = patience.is_some_and(|it| it.takes_any_read)
                && !changes
                && !partitions.unstable.contains(key);
            return (!passes).then_some(Applied::Moved);
        }
        if changes || partitions.journals.is_unacknowledged(hash) {
            if patience.is_none() {
                return Some(Applied::Pending);
            } else if partitions.journals.is_stalled(hash) {
                return Some(Applied::Moved);
            }
        }
        if matches!(op, Op::Get(Get { peek: false, .. })) {
            partitions.journals.note_read(hash, key);
        }
        None
    }
}
