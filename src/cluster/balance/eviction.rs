//! What a plan would cost in items.
//!
//! A node loses items if it ends with more than it can hold, or if during the moves it exceeds its
//! *overdraft*, the amount by which it may briefly go over its limit. A node that is short of room
//! takes a partition only when it has no more left to give than to take (see
//! `migration::admission`), so it is never more than one partition above where it ends.

use super::{Layout, Node};

/// Partitions differ in size, so an exchange between full nodes cannot come out even. A node may end
/// with this part of its overdraft in use.
const KEPT_OVERDRAFT: f64 = 1.0 / 16.0;

/// What would not fit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Eviction {
    pub bytes: u64,
    pub items: u64,
}

impl std::iter::Sum for Eviction {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |sum, part| Self {
            bytes: sum.bytes.saturating_add(part.bytes),
            items: sum.items.saturating_add(part.items),
        })
    }
}

impl Node {
    /// The bytes of partitions that fit under its limit.
    pub(super) fn capacity(&self) -> f64 {
        self.memory_bytes - self.reserved_bytes
    }

    /// How far above its capacity it may end if it both gives and takes partitions of up to
    /// `largest` bytes. It is below zero if the overdraft cannot hold one of them.
    pub(super) fn leeway(&self, largest: f64) -> f64 {
        (self.overdraft_bytes * KEPT_OVERDRAFT).min(self.overdraft_bytes - largest)
    }
}

impl Layout {
    /// What each node would evict if the partitions went to `owners`.
    pub(crate) fn evictions(&self, owners: &[usize]) -> Vec<Eviction> {
        // For each node, the sum and the largest of the partitions that it takes.
        let mut taken = vec![(0.0, 0.0); self.nodes.len()];
        for ((&from, &to), partition) in self.owners.iter().zip(owners).zip(&self.partitions) {
            if from != to {
                let ((sum, largest), bytes) = (taken[to], partition.bytes as f64);
                taken[to] = (sum + bytes, bytes.max(largest));
            }
        }
        let (before, after) = (self.usage(&self.owners), self.usage(owners));
        let eviction = |(at, node): (usize, &Node)| {
            let (start, end, (sum, largest)) =
                (before[at].bytes as f64, after[at].bytes as f64, taken[at]);
            let is_ordered = node.overdraft_bytes > 0.0;
            let peak = if is_ordered { (start + sum).min(end + largest) } else { start + sum };
            let over = |bytes: f64, allowed: f64| bytes - start.max(node.capacity() + allowed);
            let at_end = if over(end, node.leeway(0.0)) >= 1.0 { over(end, 0.0) } else { 0.0 };
            let bytes = at_end.max(over(peak, node.overdraft_bytes)) as u64;
            let items = after[at].items as f64 * (bytes as f64 / end.max(1.0)).min(1.0);
            Eviction { bytes, items: items.ceil() as u64 }
        };
        self.nodes.iter().enumerate().map(eviction).collect()
    }

    /// The same for all nodes together.
    pub(super) fn eviction(&self, owners: &[usize]) -> Eviction {
        self.evictions(owners).into_iter().sum()
    }
}
