//! The list of a worker's connections that are ready. Each connection's waker adds it to the list,
//! and the first wakes the worker's one task.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures_util::task::ArcWake;
use parking_lot::Mutex;

#[derive(Default)]
pub(super) struct Bell(Mutex<Ready>);

#[derive(Default)]
struct Ready {
    /// A connection's waker is used once for each time that it was left with its socket.
    tokens: Vec<usize>,
    task: Option<Waker>,
}

/// One connection's waker.
pub(super) struct Ring(Arc<Bell>, usize);

impl ArcWake for Ring {
    fn wake_by_ref(ring: &Arc<Self>) {
        let mut ready = ring.0.0.lock();
        ready.tokens.push(ring.1);
        let task = ready.task.take();
        drop(ready);
        task.into_iter().for_each(Waker::wake);
    }
}

impl Bell {
    pub(super) fn ring_for(self: &Arc<Self>, token: usize) -> Arc<Ring> {
        Arc::new(Ring(Arc::clone(self), token))
    }

    pub(super) fn has_rung(&self) -> bool {
        !self.0.lock().tokens.is_empty()
    }

    /// Swaps the list for `empty`, once there is anything on it.
    pub(super) fn poll_take(&self, cx: &Context<'_>, empty: &mut Vec<usize>) -> Poll<()> {
        let mut ready = self.0.lock();
        if ready.tokens.is_empty() {
            ready.task = Some(cx.waker().clone());
            return Poll::Pending;
        }
        ready.task = None;
        std::mem::swap(&mut ready.tokens, empty);
        Poll::Ready(())
    }
}
