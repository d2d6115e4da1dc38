//! How long requests spend in the server: from being read until their replies have been written,
//! including any time at other nodes or origins. A sample of reads is timed.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The upper bounds of the buckets. One more bucket takes the rest.
pub(super) const BOUNDS_MICROS: [u64; 18] = [
    5, 10, 25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000,
    500_000, 1_000_000, 2_500_000,
];

/// A connection times its first read and one in this many after it.
pub(crate) const SAMPLE_ONE_IN: u8 = 16;

/// These buckets are for the API and the console, since the registry can only be read as text.
#[derive(Default)]
pub(crate) struct Latency {
    counts: [AtomicU64; BOUNDS_MICROS.len() + 1],
    total_nanos: AtomicU64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Histogram {
    pub bounds_micros: Vec<u64>,
    /// One for each bound and one for the rest. They are not cumulative.
    pub counts: Vec<u64>,
    pub total_seconds: f64,
}

impl Latency {
    pub(super) fn record(&self, took: Duration) {
        let bucket = BOUNDS_MICROS.partition_point(|&bound| Duration::from_micros(bound) < took);
        self.counts[bucket].fetch_add(1, Relaxed);
        self.total_nanos.fetch_add(took.as_nanos() as u64, Relaxed);
    }

    pub(crate) fn histogram(&self) -> Histogram {
        Histogram {
            bounds_micros: BOUNDS_MICROS.to_vec(),
            counts: self.counts.iter().map(|count| count.load(Relaxed)).collect(),
            total_seconds: self.total_nanos.load(Relaxed) as f64 / 1e9,
        }
    }
}
