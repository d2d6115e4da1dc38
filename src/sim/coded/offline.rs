//! Schemes that know the popularity of every item beforehand, and never change what they cache.

use std::time::Instant;

use super::report::Row;
use super::{Mask, Scenario};
use crate::coded::solver::{Solver, Valuations};
use crate::sim::Error;

pub(super) fn nothing(scenario: &Scenario) -> Row {
    scenario.measure(|_| 0)
}

/// Agar as the papers describe it: the chunks with the highest request rate times latency. With
/// equal chunks that are valued one by one, its dynamic programme comes down to a sort.
pub(super) fn agar(scenario: &Scenario, capacity: usize) -> Row {
    let (popularity, each) = (scenario.popularity(), scenario.chunks);
    let worth = |at: usize| popularity[at / each] * scenario.latency_ms(at / each, at % each);
    let mut chunks: Vec<_> = (0..scenario.items() * each).collect();
    chunks.sort_by(|&a, &b| worth(b).total_cmp(&worth(a)));
    let mut held: Vec<Mask> = vec![0; scenario.items()];
    chunks.iter().take(capacity).for_each(|at| held[at / each] |= 1 << (at % each));
    scenario.measure(|item| held[item])
}

pub(super) fn solved(scenario: &Scenario, capacity: usize, solver: Solver) -> Result<Row, Error> {
    solver.check_work(scenario.items(), scenario.chunks, capacity).map_err(Error::Coded)?;
    let (popularity, start) = (scenario.popularity(), Instant::now());
    let mut valuations = Valuations::new(scenario.chunks);
    for (item, &popularity) in popularity.iter().enumerate() {
        let latencies = (0..scenario.chunks).map(|index| scenario.latency_ms(item, index));
        valuations.push_item(popularity, &latencies.collect::<Vec<_>>());
    }
    let counts = solver.solve(&valuations, capacity, &mut fastrand::Rng::with_seed(scenario.seed));
    let solve_ms = Some(start.elapsed().as_secs_f64() * 1e3);
    let slowest = |(item, &count): (usize, &u8)| {
        let chunks = scenario.arrivals(item, 0).into_iter().rev().take(count.into());
        chunks.fold(0, |mask, index| mask | 1 << index)
    };
    let held: Vec<Mask> = counts.iter().enumerate().map(slowest).collect();
    Ok(Row { solve_ms, ..scenario.measure(|item| held[item]) })
}
