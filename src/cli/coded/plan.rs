//! `tidecache coded plan`.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, ValueEnum, value_parser};

use crate::cli::Failure;
use crate::cli::print;
use crate::coded::solver::Solver;
use crate::sim::coded::plan::Plan;
use crate::sim::report::json;

#[derive(Clone, Copy, ValueEnum)]
enum SolverFlag {
    Exact,
    Market,
    Samplex,
}

/// Compute which chunks to cache, from tables of popularity and latency
#[derive(Args)]
pub(super) struct Flags {
    /// Items, in the columns item,popularity,origins
    #[arg(long, value_name = "FILE.csv")]
    popularity: PathBuf,
    /// Origins, in the columns origin,latency_ms
    #[arg(long, value_name = "FILE.csv")]
    latency: PathBuf,
    /// The chunks that the cache can hold
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    capacity_chunks: u32,
    /// How the room is shared
    #[arg(long, default_value = "exact")]
    solver: SolverFlag,
    /// The cache partitions that samplex tries
    #[arg(long, value_name = "S", default_value_t = 5)]
    #[arg(value_parser = value_parser!(u16).range(1..=1000))]
    samples: u16,
    /// Seeds the samples
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
}

impl Flags {
    pub(super) fn run(&self) -> Result<ExitCode, Failure> {
        let solver = match self.solver {
            SolverFlag::Exact => Solver::Exact,
            SolverFlag::Market => Solver::Market,
            SolverFlag::Samplex => Solver::SampleX { samples: self.samples.into() },
        };
        let capacity = self.capacity_chunks as usize;
        let plan = Plan::new(&self.popularity, &self.latency, capacity, solver, self.seed)?;
        print(&if self.json { json(&plan) } else { plan.table() })
    }
}
