//! Accounting for the one memory limit.
//!
//! Taking memory never fails, so no operation is left half done. Whoever goes over the limit evicts
//! until the total is back under it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// A limit, and the sum of all [`Charge`]s against it.
#[derive(Debug)]
pub(crate) struct Budget {
    limit: AtomicUsize,
    /// What may be used beyond the limit, so that full nodes can exchange partitions.
    overdraft: AtomicUsize,
    used: AtomicUsize,
}

impl Budget {
    pub(crate) fn new(limit_bytes: usize) -> Arc<Self> {
        Arc::new(Self { limit: limit_bytes.into(), overdraft: 0.into(), used: 0.into() })
    }

    pub(crate) fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    pub(crate) fn set_limit(&self, bytes: usize) {
        self.limit.store(bytes, Relaxed);
    }

    pub(crate) fn overdraft(&self) -> usize {
        self.overdraft.load(Relaxed)
    }

    pub(crate) fn set_overdraft(&self, bytes: usize) {
        self.overdraft.store(bytes, Relaxed);
    }

    pub(crate) fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    #[inline]
    pub(crate) fn has_room(&self, bytes: usize) -> bool {
        self.used() + bytes <= self.limit() + self.overdraft()
    }
}

/// One owner's share of a [`Budget`], given back when dropped.
#[derive(Debug)]
pub(crate) struct Charge {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Charge {
    pub(crate) fn new(budget: &Arc<Budget>) -> Self {
        Self { budget: Arc::clone(budget), bytes: 0 }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub(crate) fn set(&mut self, bytes: usize) {
        if bytes != self.bytes {
            self.budget.used.fetch_add(bytes.wrapping_sub(self.bytes), Relaxed);
            self.bytes = bytes;
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}
