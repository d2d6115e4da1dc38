//! Which partitions should move where: pure functions from measurements to moves.

mod eviction;
mod hotspot;
pub(crate) mod meter;
#[cfg(any(test, feature = "internals"))]
pub(crate) mod model;
mod swaps;
#[cfg(test)]
mod tests;
mod weighted;

use serde::{Deserialize, Serialize};

pub(crate) use self::eviction::Eviction;

/// Less traffic than this in the whole cluster, some ten small requests a second, says nothing.
const IDLE_BYTES_PER_SECOND: f64 = 1024.0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Scheme {
    /// Level the measured memory and traffic
    #[default]
    Hotspot,
    /// Share partitions by memory limit times network limit
    Static,
}

/// A node's limits, both above zero.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Node {
    pub memory_bytes: f64,
    /// The part of its memory that partitions cannot have.
    pub reserved_bytes: f64,
    /// How far it may go over its memory while it exchanges partitions. With none, it is of the
    /// first release, which also takes partitions in any order.
    pub overdraft_bytes: f64,
    pub network_bytes_per_second: f64,
    /// Whether it must end with nothing.
    pub draining: bool,
}

/// What one partition or one node holds and serves.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Usage {
    pub partitions: usize,
    pub items: u64,
    pub bytes: u64,
    pub bytes_per_second: f64,
}

impl std::ops::AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        self.partitions += other.partitions;
        self.items = self.items.saturating_add(other.items);
        self.bytes = self.bytes.saturating_add(other.bytes);
        self.bytes_per_second += other.bytes_per_second;
    }
}

impl std::iter::Sum for Usage {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        let mut total = Self::default();
        parts.for_each(|part| total += part);
        total
    }
}

/// A cluster as measured.
#[derive(Clone, Debug)]
pub(crate) struct Layout {
    pub nodes: Vec<Node>,
    pub partitions: Vec<Usage>,
    /// For each partition, an index into `nodes`.
    pub owners: Vec<usize>,
}

impl Layout {
    /// The owner that each partition should have. Each one that differs from today's is a move.
    ///
    /// Every node that stays gets a partition, if there are enough. If none stays, nothing moves.
    pub(crate) fn plan(&self, scheme: Scheme) -> Vec<usize> {
        if self.staying().next().is_none() {
            return self.owners.clone();
        }
        let total: Usage = self.partitions.iter().copied().sum();
        let idle = total.bytes_per_second < IDLE_BYTES_PER_SECOND;
        if scheme == Scheme::Static || idle || total.items == 0 {
            let owners = weighted::plan(self);
            if scheme == Scheme::Static || self.eviction(&owners).bytes == 0 {
                return owners;
            }
        }
        hotspot::plan(self, idle)
    }

    fn staying(&self) -> impl Iterator<Item = (usize, &Node)> {
        self.nodes.iter().enumerate().filter(|(_, node)| !node.draining)
    }

    /// Each node's totals under `owners`.
    pub(crate) fn usage(&self, owners: &[usize]) -> Vec<Usage> {
        let mut totals = vec![Usage::default(); self.nodes.len()];
        owners.iter().zip(&self.partitions).for_each(|(&owner, &it)| totals[owner] += it);
        totals
    }

    /// The traffic of the busiest node under `owners`, as a multiple of its fair share.
    pub(crate) fn busiest(&self, owners: &[usize]) -> f64 {
        self.peak(owners, |it| it.bytes_per_second, |it| it.network_bytes_per_second)
    }

    /// The same for memory.
    #[cfg(any(test, feature = "internals"))]
    pub(crate) fn fullest(&self, owners: &[usize]) -> f64 {
        self.peak(owners, |it| it.bytes as f64, |it| it.memory_bytes)
    }

    fn peak(&self, owners: &[usize], used: fn(&Usage) -> f64, limit: fn(&Node) -> f64) -> f64 {
        let usage = self.usage(owners);
        let mean = usage.iter().map(used).sum::<f64>()
            / self.staying().map(|(_, node)| limit(node)).sum::<f64>();
        // With nothing used each ratio is NaN, which `max` passes over.
        self.staying().map(|(at, node)| used(&usage[at]) / limit(node) / mean).fold(1.0, f64::max)
    }
}
