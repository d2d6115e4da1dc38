//! Room for partitions that arrive from other nodes.
//!
//! A source keeps its items until the hand-over, so two full nodes could exchange nothing within
//! their limits. The target therefore takes an *overdraft*: memory beyond its limit, which grows only
//! as moved items arrive and shrinks as items leave. To clients' writes the cache stays full.

use super::evict::Need;
use super::shard::{INDEX_BYTES_PER_ITEM, Shard};
use super::{Batch, KeyHash, Store};
use crate::base::{Refusal, Seconds};
use crate::memory::PAGE_BYTES;

/// The overdraft is at most this part of the limit, or this many bytes if that is more.
const OVERDRAFT_SHARE: usize = 16;
const LEAST_OVERDRAFT_BYTES: usize = 512 << 10;
/// The pages that one item can take beside its own bytes, for its size classes and the index.
const SPARE_BYTES: usize = 8 * PAGE_BYTES;
/// No item costs more than this beyond its tally. More than that does not move with the items.
const MAX_ITEM_OVERHEAD_BYTES: f64 = 256.0;
/// What one short step of repayment frees.
const STEP_BYTES: usize = 128 << 10;

/// What the tallies of the partitions leave out.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Footprint {
    /// For each item: the rounding of its record, the history, and the rest of the index.
    pub item_overhead_bytes: f64,
    /// What is left under the limit once gaps have been packed and expendable items have made way.
    pub free_bytes: i64,
    /// The unused ends of the size classes' pages.
    pub slack_bytes: u64,
}

impl Shard {
    /// Takes one step towards having more room that costs no item.
    fn compact(&mut self) -> bool {
        self.release_flushed() || self.pack()
    }

    fn evict_expendable(&mut self, now: Seconds) -> bool {
        let victim = self.shared.evictions.then(|| self.nominated_item(Need::Migration)).flatten();
        victim.map(|victim| self.evict_item(victim, now)).is_some()
    }
}

impl Store {
    pub(crate) fn footprint(&self, now: Seconds) -> Footprint {
        let (mut held, mut slack) = (self.shared.side.used() as f64, 0);
        let (mut items, mut overhead, mut spare, mut spare_bytes) = (0.0, 0.0, 0.0, 0.0);
        for shard in self.each_locked(now) {
            let (packable, unused) = shard.items.gaps();
            let flushed = shard.flushed.iter().map(|(it, _)| it.slot_bytes() + it.blob_bytes());
            held += shard.weight.saturating_sub(packable + flushed.sum::<usize>()) as f64;
            slack += unused as u64;
            for it in shard.extensions.iter().filter(|_| self.shared.evictions) {
                let (items, bytes) = it.expendable(view!(shard));
                (spare, spare_bytes) = (spare + items as f64, spare_bytes + bytes as f64);
            }
            let stats = shard.stats(now);
            let stored = shard.items.slot_bytes() + shard.items.blob_bytes() - packable - unused;
            // An empty index has a page too.
            let tallied = stats.census.items * INDEX_BYTES_PER_ITEM as u64 + PAGE_BYTES as u64;
            items += stats.census.items as f64;
            overhead += stored as f64 - stats.census.bytes as f64;
            overhead += (stats.index_bytes.saturating_sub(tallied) + stats.history_bytes) as f64;
        }
        let item_overhead_bytes = (overhead / items.max(1.0)).clamp(0.0, MAX_ITEM_OVERHEAD_BYTES);
        let kept = held - spare_bytes - spare * item_overhead_bytes;
        Footprint {
            item_overhead_bytes,
            free_bytes: self.limit_bytes() as i64 - kept as i64,
            slack_bytes: slack,
        }
    }

    /// False under `-M`.
    pub(crate) fn evicts(&self) -> bool {
        self.shared.evictions
    }

    pub(crate) fn evicted_items(&self, now: Seconds) -> u64 {
        self.each_locked(now).map(|shard| shard.events.evicted).sum()
    }

    pub(crate) fn overdraft_bytes(&self) -> usize {
        self.shared.budget.overdraft()
    }

    pub(crate) fn max_overdraft_bytes(&self) -> usize {
        (self.limit_bytes() / OVERDRAFT_SHARE).max(LEAST_OVERDRAFT_BYTES)
    }

    /// Frees up to `bytes` ahead of moved items of that size, unless they fit under the limit.
    /// Only items of no partition are evicted for this.
    pub(crate) fn clear_the_way(&self, bytes: usize, now: Seconds) {
        let budget = &self.shared.budget;
        let goal = budget.used().max(budget.limit()).saturating_sub(bytes);
        while budget.used() > goal
            && (self.step_each(now, Shard::compact)
                || self.step_each(now, |it| it.evict_expendable(now)))
        {}
    }

    /// Takes a step in every shard, so that they stay equal. False if none could.
    fn step_each(&self, now: Seconds, step: impl Fn(&mut Shard) -> bool) -> bool {
        self.each_locked(now).fold(false, |any, mut shard| step(&mut shard) | any)
    }

    /// Gives up the part of the overdraft that is not in use. Like the other changes of the
    /// overdraft, it must not run while moved items are being imported.
    pub(crate) fn tighten_overdraft(&self) {
        let budget = &self.shared.budget;
        budget.set_overdraft(budget.overdraft().min(budget.used().saturating_sub(budget.limit())));
    }

    /// Takes a short step of repaying the overdraft that costs no item. True if more is waiting.
    pub(crate) fn repay_overdraft(&self, now: Seconds) -> bool {
        let budget = &self.shared.budget;
        let goal = budget.used().saturating_sub(STEP_BYTES).max(budget.limit());
        while budget.used() > goal && self.step_each(now, Shard::compact) {}
        self.tighten_overdraft();
        budget.overdraft() > 0 && budget.used() <= goal
    }

    /// Takes a short step of repaying `bytes` of the overdraft by eviction, and returns the rest.
    pub(crate) fn evict_for_overdraft(&self, bytes: usize, now: Seconds) -> usize {
        let budget = &self.shared.budget;
        let due = bytes.min(budget.overdraft());
        let step = due.min(STEP_BYTES);
        budget.set_overdraft(budget.overdraft() - step);
        self.make_room(0, now);
        due - step
    }
}

impl Batch<'_> {
    /// Raises the overdraft, to `most_bytes` at most, so that `bytes` more displace nothing.
    pub(crate) fn overdraw(&mut self, bytes: usize, most_bytes: usize) {
        let budget = &self.store.shared.budget;
        // A large value's list of pages adds a thousandth.
        let needed = budget.used() + bytes + bytes / 128 + SPARE_BYTES;
        let wanted = needed.saturating_sub(budget.limit()).min(most_bytes);
        if wanted > budget.overdraft() {
            budget.set_overdraft(wanted);
        }
    }

    /// Counts an item that could not be imported as evicted, unless this cache may not evict.
    pub(crate) fn count_dropped(&mut self, hash: KeyHash, why: Refusal) -> Result<(), Refusal> {
        let evictions = self.store.shared.evictions;
        evictions.then(|| self.shard(hash).events.evicted += 1).ok_or(why)
    }
}
