//! How many chunks of each item to cache, given the time that each number would save.
//!
//! This is a multiple-choice knapsack problem, so a dynamic programme solves it exactly. The other
//! two solvers first divide the cache into shares without naming items ([`partitions`]), and then
//! auction the items to the shares ([`market`]). `Market` tries every division and `SampleX` a few.
//! They are from "Optimal Caching for Low Latency in Distributed Coded Storage Systems" and
//! "Sampling-Based Caching for Low Latency in Distributed Coded Storage Systems".

mod market;
mod partitions;
#[cfg(test)]
mod tests;
mod work;

use self::market::Market;
use self::partitions::Partitions;

/// For each item, the time saved by caching its 0, 1, ... `chunks` slowest chunks.
#[derive(Clone, Debug, Default)]
pub(crate) struct Valuations {
    chunks: usize,
    values: Vec<f64>,
}

/// The wait saved on one request by caching the first 0, 1, ... of these latencies, which are in
/// descending order.
pub(super) fn savings(latencies: &[f64]) -> impl Iterator<Item = f64> {
    let slowest = latencies.first().copied().unwrap_or(0.0);
    latencies.iter().chain(&[0.0]).map(move |uncached| slowest - uncached)
}

impl Valuations {
    /// For items of at most `chunks` chunks.
    pub(crate) fn new(chunks: usize) -> Self {
        Self { chunks, values: Vec::new() }
    }

    /// Adds an item. Its values start at 0 and never fall; if they end early, the last one holds.
    pub(crate) fn push(&mut self, values: impl IntoIterator<Item = f64>) {
        let end = self.values.len() + self.chunks + 1;
        let mut last = 0.0;
        self.values.extend(values.into_iter().take(self.chunks + 1).inspect(|&value| last = value));
        self.values.resize(end, last);
    }

    /// Adds an item from its rate of requests and its chunks' latencies, in any order.
    pub(crate) fn push_item(&mut self, popularity: f64, latencies: &[f64]) {
        let mut latencies = latencies.to_vec();
        latencies.sort_by(|a, b| b.total_cmp(a));
        self.push(savings(&latencies).map(|saved| popularity * saved));
    }

    pub(crate) fn items(&self) -> usize {
        self.values.len() / (self.chunks + 1)
    }

    #[inline]
    pub(crate) fn of(&self, item: usize) -> &[f64] {
        &self.values[item * (self.chunks + 1)..][..=self.chunks]
    }

    /// The time saved by caching `counts[i]` chunks of each item `i`.
    pub(crate) fn total(&self, counts: &[u8]) -> f64 {
        counts.iter().enumerate().map(|(item, &count)| self.of(item)[usize::from(count)]).sum()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Solver {
    /// The dynamic programme.
    Exact,
    /// Market clearing prices for every cache partition. As good as `Exact`, and slower.
    Market,
    /// Market clearing prices for this many cache partitions. It saves at least 1/(K+1) of the most.
    SampleX { samples: usize },
}

impl Solver {
    /// How many chunks of each item to cache, with room for `capacity` in all. No chunk is cached
    /// that saves nothing.
    pub(crate) fn solve(
        self,
        valuations: &Valuations,
        capacity: usize,
        random: &mut fastrand::Rng,
    ) -> Vec<u8> {
        let (items, chunks) = (valuations.items(), valuations.chunks);
        let capacity = capacity.min(items * chunks);
        let partitions = Partitions { chunks, capacity, items };
        let mut counts = match self {
            _ if capacity == 0 => vec![0; items],
            Self::Exact => dynamic_programme(valuations, capacity),
            Self::Market => {
                let mut market = Market::new(valuations, capacity);
                partitions.visit(usize::MAX, |partition| market.offer(partition));
                market.best()
            }
            Self::SampleX { samples } => {
                let mut market = Market::new(valuations, capacity);
                partitions.sample(samples, random).iter().for_each(|it| market.offer(it));
                market.best()
            }
        };
        for (item, count) in counts.iter_mut().enumerate() {
            let values = valuations.of(item);
            *count = values.partition_point(|&value| value < values[usize::from(*count)]) as u8;
        }
        counts
    }
}

/// Takes time and memory in proportion to the items times the capacity.
fn dynamic_programme(valuations: &Valuations, capacity: usize) -> Vec<u8> {
    let (items, width) = (valuations.items(), capacity + 1);
    // The most that the items so far can save with each capacity, and each item's part in that.
    let (mut best, mut next) = (vec![0.0; width], vec![0.0; width]);
    let mut taken = vec![0u8; items * width];
    for (item, taken) in taken.chunks_exact_mut(width).enumerate() {
        let values = valuations.of(item);
        next.copy_from_slice(&best);
        for count in (1..values.len().min(width)).filter(|&count| values[count] > values[count - 1])
        {
            for ((next, taken), rest) in
                next[count..].iter_mut().zip(&mut taken[count..]).zip(&best)
            {
                if rest + values[count] > *next {
                    (*next, *taken) = (rest + values[count], count as u8);
                }
            }
        }
        std::mem::swap(&mut best, &mut next);
    }
    let (mut counts, mut room) = (vec![0; items], capacity);
    for item in (0..items).rev() {
        counts[item] = taken[item * width + room];
        room -= usize::from(counts[item]);
    }
    counts
}
