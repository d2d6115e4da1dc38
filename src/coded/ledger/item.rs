//! What the ledger knows about one item, cached or not.

use arrayvec::ArrayVec;

use crate::base::MAX_CHUNKS;
use crate::coded::latency::{Latencies, OriginId};
use crate::coded::solver::savings;

/// The latency of a chunk about which nothing at all is known.
const UNKNOWN_MS: f64 = 100.0;

/// A set of an item's chunks.
pub(super) type Mask = u32;

pub(super) fn members(mut mask: Mask) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (mask != 0).then(|| mask.trailing_zeros() as usize);
        mask &= mask.wrapping_sub(1);
        lowest
    })
}

#[derive(Clone, Copy)]
pub(super) struct ChunkInfo {
    pub origin: Option<OriginId>,
    /// Learned for a chunk without an origin, and NaN until then.
    pub own_latency_ms: f32,
    /// When a read first missed it, in seconds, or NaN.
    pub missed_at: f64,
    /// While it is held.
    pub bytes: u32,
}

pub(super) struct Item {
    pub name: Box<[u8]>,
    pub chunks: Box<[ChunkInfo]>,
    /// The logarithm of its decayed count of requests, plus the half-lives on the ledger's clock.
    /// That sum stays the same as time passes, so items keep their order without being visited.
    pub heat: f64,
    pub held: Mask,
    /// The chunks that it has been given room for. Any others that it holds are surplus.
    pub wanted: Mask,
    /// The chunks read by the latest request. Reading one of them again starts the next.
    pub read: Mask,
    /// The slowest chunk of that request, and the slowest that missed.
    pub slowest_ms: (f32, f32),
    /// The size of a chunk, as far as is known.
    pub chunk_bytes: u32,
    /// Whether its share has been weighed since it was last requested.
    pub decided: bool,
    /// Its key in the ledger's order of cheapness, and whether it is in the queue of surplus.
    pub rank: Option<u64>,
    pub queued: bool,
}

/// An item's chunks from the slowest down, and the wait saved by caching the first 0, 1, ... of them.
pub(super) struct Ladder {
    order: ArrayVec<u8, MAX_CHUNKS>,
    pub saved: ArrayVec<f64, { MAX_CHUNKS + 1 }>,
}

impl Ladder {
    pub(super) fn first(&self, count: usize) -> Mask {
        self.order[..count].iter().fold(0, |mask, index| mask | 1 << index)
    }

    /// From `count` chunks, the lower count that loses least for each chunk given up, and that loss.
    pub(super) fn cheapest_step_down(&self, count: usize) -> Option<(usize, f64)> {
        let loss = |to: usize| (to, (self.saved[count] - self.saved[to]) / (count - to) as f64);
        (0..count).rev().map(loss).min_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// From `count` chunks, the most that can be gained for each chunk added.
    pub(super) fn best_step_up(&self, count: usize) -> f64 {
        let gain = |to: usize| (self.saved[to] - self.saved[count]) / (to - count) as f64;
        (count + 1..self.saved.len()).map(gain).fold(0.0, f64::max)
    }
}

impl Item {
    pub(super) fn new(name: &[u8], count: u8) -> Self {
        let chunk =
            ChunkInfo { origin: None, own_latency_ms: f32::NAN, missed_at: f64::NAN, bytes: 0 };
        Self {
            name: name.into(),
            chunks: vec![chunk; count.into()].into(),
            heat: f64::NEG_INFINITY,
            held: 0,
            wanted: 0,
            read: Mask::MAX,
            slowest_ms: (0.0, 0.0),
            chunk_bytes: 0,
            decided: false,
            rank: None,
            queued: false,
        }
    }

    pub(super) fn holds(&self, index: usize) -> bool {
        self.held >> index & 1 == 1
    }

    pub(super) fn wanted_count(&self) -> usize {
        self.wanted.count_ones() as usize
    }

    /// The size of a chunk, never zero.
    pub(super) fn unit_bytes(&self) -> f64 {
        self.chunk_bytes.max(1).into()
    }

    /// The memory that it takes in the ledger.
    pub(super) fn footprint(&self) -> usize {
        size_of::<Self>() + 80 + self.name.len() + size_of_val(&*self.chunks)
    }

    /// Its count of requests when the clock reads `half_lives`.
    pub(super) fn popularity(&self, half_lives: f64) -> f64 {
        (self.heat - half_lives).exp2()
    }

    pub(super) fn bytes_of(&self, mask: Mask) -> u64 {
        members(mask & self.held).map(|index| u64::from(self.chunks[index].bytes)).sum()
    }

    /// The room that it has been given, filled or not.
    pub(super) fn promised_bytes(&self) -> u64 {
        self.bytes_of(self.wanted)
            + u64::from((self.wanted & !self.held).count_ones()) * u64::from(self.chunk_bytes)
    }

    /// NaN if nothing is known.
    pub(super) fn latency_ms(&self, index: usize, latencies: &Latencies) -> f32 {
        let chunk = &self.chunks[index];
        chunk.origin.map_or(chunk.own_latency_ms, |origin| latencies.of(origin))
    }

    pub(super) fn ladder(&self, latencies: &Latencies) -> Ladder {
        let mut chunks: ArrayVec<_, MAX_CHUNKS> = (0..self.chunks.len())
            .map(|index| (f64::from(self.latency_ms(index, latencies)), index as u8))
            .collect();
        // A chunk that has not been timed yet has kept its reader waiting at least as long as the rest.
        let slowest = chunks.iter().map(|it| it.0).fold(f64::NAN, f64::max);
        let guess = if slowest.is_nan() { UNKNOWN_MS } else { slowest };
        chunks.iter_mut().filter(|it| it.0.is_nan()).for_each(|it| it.0 = guess);
        // Among equals, those that already have room come first.
        chunks.sort_unstable_by_key(|&(latency, index)| {
            std::cmp::Reverse((latency.to_bits(), self.wanted >> index & 1, index))
        });
        let descending: ArrayVec<_, MAX_CHUNKS> = chunks.iter().map(|it| it.0).collect();
        Ladder {
            order: chunks.iter().map(|it| it.1).collect(),
            saved: savings(&descending).collect(),
        }
    }
}
