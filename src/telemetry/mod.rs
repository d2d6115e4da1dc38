//! What a server counts, and how that reaches `stats`, `/metrics` and the log.
//!
//! To add a number, report it from a [`Source`]. It is then in both.

mod counters;
mod figures;
mod hot_keys;
mod lasting_fault;
pub(crate) mod latency;
pub(crate) mod metrics;
mod prefixes;
pub(crate) mod requests;
mod warnings;

use std::collections::HashMap;
use std::sync::atomic::AtomicU8;
use std::time::Duration;

use parking_lot::Mutex;

pub(crate) use self::counters::{CounterSet, Counts, counters};
pub(crate) use self::figures::{Figure, Figures, Rows, Source, report};
pub(crate) use self::hot_keys::HotKeys;
pub(crate) use self::lasting_fault::LastingFault;
use self::latency::Latency;
pub(crate) use self::latency::{Histogram, SAMPLE_ONE_IN};
use self::metrics::Registry;
use self::prefixes::Prefixes;
use self::requests::AllCounters;
pub(crate) use self::requests::{Counter, Counters};
pub(crate) use self::warnings::{FlappingFault, Warnings};
use crate::config::Config;

/// One server's counts of requests, and its registry.
pub(crate) struct Telemetry {
    pub counters: AllCounters,
    pub latency: Latency,
    pub prefixes: Prefixes,
    pub verbosity: AtomicU8,
    /// Only with an HTTP listener, since making it takes a moment to calibrate a clock.
    pub registry: Option<Registry>,
    /// Each counter's value at the last `stats reset`. Prometheus goes on seeing the full counts.
    at_reset: Mutex<HashMap<&'static str, u64>>,
}

impl Telemetry {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            counters: AllCounters::new(config.threads),
            latency: Latency::default(),
            prefixes: Prefixes::new(config.detail, config.detail_delimiter),
            verbosity: config.verbosity.into(),
            registry: config.http_listen.is_some().then(Registry::new),
            at_reset: Mutex::default(),
        }
    }

    pub(crate) fn record_latency(&self, took: Duration) {
        self.latency.record(took);
        self.registry.iter().for_each(|it| it.samples.lock().push(took));
    }

    pub(crate) fn reset(&self, figures: Figures) {
        let counters = figures.stats.iter().filter(|it| it.is_counter);
        *self.at_reset.lock() = counters.map(|it| (it.name, it.value)).collect();
        self.prefixes.clear();
    }

    pub(crate) fn since_reset(&self, figures: Figures) -> Vec<(&'static str, u64)> {
        let at_reset = self.at_reset.lock();
        let before = |name| at_reset.get(name).copied().unwrap_or(0);
        figures.stats.iter().map(|it| (it.name, it.value.saturating_sub(before(it.name)))).collect()
    }
}
