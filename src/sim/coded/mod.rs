//! Workloads of erasure-coded items, where what counts is the wait for the slowest missing chunk.
//!
//! A [`Scenario`] says where each chunk lives and which items are read. [`run`] puts it through
//! caching schemes and [`wire`] against a live server. [`plan`] solves a user's own tables instead.

mod offline;
mod online;
pub(crate) mod plan;
pub(crate) mod report;
mod scenario;
pub(crate) mod wire;

use self::report::Row;
pub(crate) use self::scenario::{MAX_ITEMS, Scenario, Storage};
use super::Error;
use crate::coded::solver::Solver;

/// A set of an item's chunks.
type Mask = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Scheme {
    None,
    Lru,
    Lfu,
    Agar,
    Optimal,
    OfflineSamplex,
    OnlineMarket,
    OnlineSamplex,
    OnlineExact,
}

impl Scheme {
    fn name(self) -> String {
        clap::ValueEnum::to_possible_value(&self).map_or(String::new(), |it| it.get_name().into())
    }

    fn is_sampled(self) -> bool {
        matches!(self, Self::OfflineSamplex | Self::OnlineSamplex)
    }

    fn run(self, scenario: &Scenario, capacity: usize, samples: usize) -> Result<Row, Error> {
        let sampled = Solver::SampleX { samples };
        let row = match self {
            Self::None => offline::nothing(scenario),
            Self::Lru => online::whole_items(scenario, capacity, |_, now| now),
            Self::Lfu => online::whole_items(scenario, capacity, |count, _| count + 1),
            Self::Agar => offline::agar(scenario, capacity),
            Self::Optimal => offline::solved(scenario, capacity, Solver::Exact)?,
            Self::OfflineSamplex => offline::solved(scenario, capacity, sampled)?,
            Self::OnlineMarket => online::ledger(scenario, capacity, Solver::Market),
            Self::OnlineSamplex => online::ledger(scenario, capacity, sampled),
            Self::OnlineExact => online::ledger(scenario, capacity, Solver::Exact),
        };
        let samples = self.is_sampled().then_some(samples);
        Ok(Row { policy: self.name(), capacity_chunks: capacity, samples, ..row })
    }
}

/// A row for each capacity and scheme, and for each number of samples where the scheme takes one.
pub(crate) fn run(
    scenario: &Scenario,
    schemes: &[Scheme],
    capacities: &[usize],
    samples: &[usize],
) -> Result<Vec<Row>, Error> {
    let mut rows = Vec::new();
    for &capacity in capacities {
        for scheme in schemes {
            for &samples in if scheme.is_sampled() { samples } else { &[0] } {
                rows.push(scheme.run(scenario, capacity, samples)?);
            }
        }
    }
    Ok(rows)
}
