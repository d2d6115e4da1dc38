//! How a batch keeps within the [room for replies](crate::peer::batch::reply_room).

use std::time::Duration;

use bytes::Bytes;
use tokio::time::timeout;

use super::reply_room::FREE_BYTES;
use super::{Batch, Errand};
use crate::base::op::{Outcome, Refusal};

/// How long a read may wait for room for its value before it is refused.
const ROOM_LIMIT: Duration = Duration::from_secs(30);

impl Batch<'_> {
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
    pub(super) fn finds_room(&mut self, bytes: usize) -> bool {
        self.room.as_mut().is_none_or(|room| room.try_cover(self.held_bytes + bytes))
    }

    /// Limits the replies to those errands for which there is no slot. The first errand has the next
    /// job, and may use a slot that is held already: otherwise all holders could wait for each other.
    pub(super) fn share_room(&mut self, errands: &mut [Errand]) {
        let Some(room) = &mut self.room else { return };
        let share = FREE_BYTES.saturating_sub(self.held_bytes) / errands.len().max(1);
        for (at, errand) in errands.iter_mut().enumerate().filter(|(_, it)| it.reads) {
            let has_slot = (at == 0 && !room.is_empty()) || room.try_grow();
            errand.terms.value_bytes = (!has_slot).then_some(share as u32);
        }
        self.was_limited = errands.first().is_some_and(|it| it.terms.value_bytes.is_some());
    }
}
