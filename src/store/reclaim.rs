//! How a shard gets memory back: from flushed items, gaps, expired items, and last by eviction.

use std::sync::atomic::Ordering::Relaxed;

use super::index::Keys;
use super::index::table::Location;
use super::items::record::Layout;
use super::shard::{Shard, policy_size};
use crate::base::Seconds;
use crate::policy::Departure;

/// Pages searched in vain for expired items before a write evicts a live one instead.
const EXPIRY_PATIENCE: usize = 256;

/// The search for expired items, which passes over the pages once a second.
#[derive(Default)]
pub(super) struct Sweep {
    next_page: usize,
    started: Seconds,
    finished: Seconds,
    found: Vec<Location>,
}

impl Shard {
    /// Frees memory here until an item and `extra` bytes fit. A shard with less than its share
    /// evicts nothing: it goes over the limit, and the store then evicts from the largest.
    #[inline]
    pub(super) fn make_room(&mut self, layout: Layout, extra: usize, now: Seconds) -> bool {
        let mut patience = EXPIRY_PATIENCE;
        let mut evict = None;
        loop {
            let needed = self.items.shortfall(layout) + extra;
            if needed == 0 || self.shared.budget.has_room(needed) {
                return true;
            }
            let evict = *evict.get_or_insert_with(|| {
                let weights = &self.shared.weights;
                let share = weights.total.load(Relaxed) / weights.shards();
                let pooled =
                    (!self.extensions.is_empty()).then(|| weights.pooled_mean(self.number));
                self.shared.evictions
                    && pooled.flatten().unwrap_or(self.weight) >= share - share / 32
            });
            if !self.free_something(now, evict, &mut patience) {
                return false;
            }
        }
    }

    /// Frees at least a page's worth of memory if `bytes` more do not fit. False if nothing can go
    /// or it is another shard's turn.
    pub(super) fn free_page(&mut self, bytes: usize, now: Seconds) -> bool {
        // The caller looked without the lock. Room may have been made since, or it may have read
        // the use from before a repayment and the overdraft from after it.
        if self.shared.budget.has_room(bytes) {
            return true;
        }
        let (before, mut patience) = (self.weight, EXPIRY_PATIENCE);
        while self.weight >= before {
            if !self.free_something(now, self.shared.evictions, &mut patience) {
                return false;
            }
        }
        true
    }

    /// Takes one step towards having more room, losing as little as possible.
    fn free_something(&mut self, now: Seconds, evict: bool, patience: &mut usize) -> bool {
        if self.release_flushed() || self.pack() {
            return true;
        }
        if let Some(found) = (*patience > 0).then(|| self.sweep_page(now)).flatten() {
            *patience -= usize::from(found == 0);
            return true;
        }
        evict && self.evict(now)
    }

    #[inline]
    pub(super) fn release_flushed(&mut self) -> bool {
        let Some((items, progress)) = self.flushed.last_mut() else {
            return false;
        };
        if !items.dismantle(progress) {
            self.flushed.pop();
        }
        self.settle();
        true
    }

    #[inline]
    pub(super) fn pack(&mut self) -> bool {
        let packed = self.items.pack(|hash, from, to| self.catalog.moved(hash, from, to));
        if packed {
            self.settle();
        }
        packed
    }

    /// Removes the expired items of the next page that may have some, and says how many there were.
    #[inline]
    fn sweep_page(&mut self, now: Seconds) -> Option<usize> {
        while self.sweep.finished < now {
            if self.sweep.next_page == 0 {
                self.sweep.started = now;
            }
            let Some(page) =
                self.items.next_expired(self.sweep.next_page, now, &mut self.sweep.found)
            else {
                self.sweep.next_page = 0;
                self.sweep.finished = self.sweep.started;
                continue;
            };
            self.sweep.next_page = page + 1;
            let count = self.sweep.found.len();
            for at in 0..count {
                self.catalog.prefetch(self.items.hash_at(self.sweep.found[at]));
            }
            while let Some(location) = self.sweep.found.pop() {
                let hash = self.items.hash_at(location);
                self.remove(&self.find_at(hash, location), hash, Departure::Expired);
            }
            return Some(count);
        }
        None
    }

    /// Does about a tenth of a millisecond of upkeep. True if more is waiting.
    pub(super) fn tidy(&mut self, now: Seconds) -> bool {
        const STEPS: usize = 8;
        self.extensions.retain_mut(|it| it.tidy(now));
        self.settle();
        if self.catalog.is_switching() {
            self.catalog.convert_some(|location| policy_size(self.items.header(location).0));
            return true;
        }
        (0..STEPS).all(|_| {
            self.release_flushed()
                || self.sweep_page(now).is_some()
                // A full cache that may not evict depends on other shards giving up their gaps.
                || (!self.shared.evictions && self.pack())
        })
    }
}
