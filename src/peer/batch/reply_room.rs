//! The memory for values that a node has fetched for its clients and not yet sent to them.
//!
//! A lone server sends a large value straight from the cache, but a node that forwards must hold a
//! copy until its client has read it. Each connection may hold [`FREE_BYTES`]. For more it needs a
//! slot, which has room for the largest reply, and all slots together are half of the memory limit.
//! Without a slot, it tells the owner to keep back what does not fit, and then waits for one.
//!
//! Like other buffers, this memory is outside the limit, so that a read never evicts.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::peer::frames::REPLY_BYTES;
use crate::store::Store;

/// As much as a connection's own buffer for replies.
pub(crate) const FREE_BYTES: usize = 64 << 10;
/// The most that all slots together take, if there is more than one.
const MAX_BYTES: usize = 256 << 20;

pub(crate) struct ReplyRoom {
    store: Arc<Store>,
    slots: Mutex<Slots>,
}

#[derive(Default)]
struct Slots {
    taken: usize,
    /// A connection waits for one slot at a time, which bounds this queue.
    waiting: VecDeque<oneshot::Sender<()>>,
    newest_is_next: bool,
}

impl ReplyRoom {
    pub(crate) fn new(store: Arc<Store>) -> Self {
        Self { store, slots: Mutex::default() }
    }

    /// Whether some connection waits for a slot.
    pub(crate) fn is_short(&self) -> bool {
        !self.slots.lock().waiting.is_empty()
    }

    fn slot_bytes(&self) -> usize {
        REPLY_BYTES + self.store.item_limit().bytes
    }

    fn take(&self, slots: &mut Slots) -> bool {
        let bytes = (self.store.limit_bytes() / 2).min(MAX_BYTES);
        let is_free = slots.taken < (bytes / self.slot_bytes()).max(1);
        slots.taken += usize::from(is_free);
        is_free
    }

    /// Slots go to the oldest and the newest waiter in turn. So nobody starves, and a new client
    /// need not wait until a whole crowd that has stopped reading has been dropped.
    fn give_back(&self) {
        let slots = &mut *self.slots.lock();
        slots.newest_is_next ^= true;
        while let Some(waiter) = match slots.newest_is_next {
            true => slots.waiting.pop_back(),
            false => slots.waiting.pop_front(),
        } {
            if waiter.send(()).is_ok() {
                return;
            }
        }
        slots.taken -= 1;
    }
}

/// The slots that one connection holds.
pub(crate) struct Reservation<'a> {
    room: &'a ReplyRoom,
    slots: usize,
    /// Kept here, so that a slot which is granted as the wait is given up is not lost.
    granted: Option<oneshot::Receiver<()>>,
}

impl<'a> Reservation<'a> {
    pub(crate) fn new(room: &'a ReplyRoom) -> Self {
        Self { room, slots: 0, granted: None }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.slots == 0
    }

    /// Takes one more slot if one is free.
    pub(super) fn try_grow(&mut self) -> bool {
        let taken = self.room.take(&mut self.room.slots.lock());
        self.slots += usize::from(taken);
        taken
    }

    /// Takes free slots until `bytes` fit. False if they do not.
    pub(super) fn try_cover(&mut self, bytes: usize) -> bool {
        while self.slots < self.slots_for(bytes) && self.try_grow() {}
        self.slots >= self.slots_for(bytes)
    }

    /// Waits for one more slot.
    pub(crate) async fn grow(&mut self) {
        self.stop_waiting();
        {
            let slots = &mut *self.room.slots.lock();
            if !self.room.take(slots) {
                let (grant, granted) = oneshot::channel();
                slots.waiting.push_back(grant);
                self.granted = Some(granted);
            }
        }
        if let Some(granted) = &mut self.granted {
            granted.await.expect("a waiter leaves the queue only with a slot");
        }
        (self.granted, self.slots) = (None, self.slots + 1);
    }

    fn stop_waiting(&mut self) {
        if let Some(mut granted) = self.granted.take() {
            granted.close();
            self.slots += usize::from(granted.try_recv().is_ok());
        }
    }

    fn slots_for(&self, bytes: usize) -> usize {
        if bytes <= FREE_BYTES { 0 } else { bytes.div_ceil(self.room.slot_bytes()) }
    }

    /// Gives back the slots that `bytes` do not need.
    pub(crate) fn shrink_to(&mut self, bytes: usize) {
        self.stop_waiting();
        while self.slots > self.slots_for(bytes) {
            self.slots -= 1;
            self.room.give_back();
        }
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}
