//! Caching for erasure-coded storage, beside the figures of the two papers that it comes from.

pub mod papers;
pub mod sweeps;
pub mod time;
pub mod wire;

use anyhow::{Context, Result};
use serde::Deserialize;

use crate::support::Bench;
use crate::support::sim::rows;

const WORKLOAD: &str = "`tidecache sim --coded`: 1,000 items with R = 3, read with a Zipf exponent of \
                        0.8, after a warm-up of a quarter of the requests.";
const SMALL: &str = "--data-chunks 6 --capacity-chunks 100";
const LARGE: &str = "--data-chunks 15 --capacity-chunks 1000";

/// What one scheme or server made of a workload.
#[derive(Deserialize)]
struct Waits {
    policy: String,
    samples: Option<usize>,
    capacity_chunks: usize,
    mean_ms: f64,
    p95_ms: f64,
    hit_ratio: f64,
    solve_ms: Option<f64>,
    decisions: Option<u64>,
    decision_us: Option<f64>,
}

struct Results(Vec<Waits>);

impl Results {
    fn simulate(bench: &Bench, flags: &str) -> Result<Self> {
        Self::with_requests(bench, 80_000, flags)
    }

    fn with_requests(bench: &Bench, requests: u32, flags: &str) -> Result<Self> {
        let flags = format!("--requests {} {flags}", bench.scale(requests, 1000));
        Ok(Self(rows(bench, &"--coded".into(), &flags)?))
    }

    fn of(&self, scheme: &str) -> Result<&Waits> {
        self.0
            .iter()
            .find(|it| it.policy == scheme)
            .with_context(|| format!("no result for {scheme}"))
    }

    /// How much longer the mean wait is under one scheme than under another.
    fn excess(&self, scheme: &str, base: &str) -> Result<String> {
        Ok(format!("{:+.2}%", (self.of(scheme)?.mean_ms / self.of(base)?.mean_ms - 1.0) * 100.0))
    }
}

/// NaN stands for a figure that was not published.
fn cell(figure: f64) -> String {
    if figure.is_nan() { String::new() } else { format!("{figure:.1}") }
}
