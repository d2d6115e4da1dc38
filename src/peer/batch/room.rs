//! How a batch keeps within the [room for replies](super::reply_room).

use std::time::Duration;

use bytes::Bytes;
use tokio::time::timeout;

use super::reply_room::FREE_BYTES;
use super::{NodeBatch, RoutedBatch};
use crate::base::{Outcome, Refusal};

/// How long a read may wait for room for its value before it is refused.
const ROOM_LIMIT: Duration = Duration::from_secs(30);

impl RoutedBatch<'_> {
    pub(super) fn release_room(&mut self) {
        self.room.iter_mut().for_each(|room| room.shrink_to(self.held_bytes));
    }

    /// Gets a slot, or else refuses the next job.
    pub(super) async fn await_room(&mut self) {
        if let Some(room) = self.room.as_mut().filter(|room| room.is_empty())
            && Box::pin(timeout(ROOM_LIMIT, room.grow())).await.is_err()
        {
            self.finish(self.next, Outcome::Refused(Refusal::NoMemory), Bytes::new());
        }
    }

    /// Whether `bytes` more may be held.
    pub(crate) fn finds_room(&mut self, bytes: usize) -> bool {
        self.room.as_mut().is_none_or(|room| room.try_cover(self.held_bytes + bytes))
    }

    /// Limits the replies to those nodes for which there is no slot. The first has the next
    /// job, and may use a slot that is held already: otherwise all who hold one could wait for each other.
    pub(super) fn share_room(&mut self, batches: &mut [NodeBatch]) {
        let Some(room) = &mut self.room else { return };
        let share = FREE_BYTES.saturating_sub(self.held_bytes) / batches.len().max(1);
        for (at, batch) in batches.iter_mut().enumerate().filter(|(_, it)| it.reads) {
            let has_slot = (at == 0 && !room.is_empty()) || room.try_grow();
            batch.terms.value_bytes = (!has_slot).then_some(share as u32);
        }
        self.was_limited = batches.first().is_some_and(|it| it.terms.value_bytes.is_some());
    }
}
