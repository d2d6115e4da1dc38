//! `tidecache sim --coded`: its own flags, and what it runs.

use clap::builder::RangedU64ValueParser;
use clap::{ArgAction, Args, ValueEnum};

use super::up_to;
use crate::base::MAX_CHUNKS;
use crate::config::value;
use crate::sim::coded::report::Row;
use crate::sim::coded::wire::{self, Readers};
use crate::sim::coded::{self, Scenario, Scheme, Storage};
use crate::sim::wire::Target;
use crate::sim::{Error, Workload};

/// The Zipf exponent that gives the papers' hit ratios.
pub(super) const EXPONENT: f64 = 0.8;

#[derive(Args)]
#[command(next_help_heading = "Erasure-coded items")]
#[group(id = "coded_flags", requires = "coded", conflicts_with = "workload")]
pub(super) struct Flags {
    /// Treat each key as an item whose chunks lie in six regions, and print waits
    #[arg(long, conflicts_with_all = [
        "policy", "capacity_items", "capacity_bytes", "value_bytes", "key_bytes",
        "update_ratio", "rate", "no_ttl", "belady_memory", "window",
    ])]
    pub coded: bool,
    /// Schemes to compare [default: all]
    #[arg(long, value_name = "A,B", value_delimiter = ',', action = ArgAction::Set)]
    #[arg(conflicts_with = "server")]
    scheme: Vec<Scheme>,
    /// Capacities in chunks
    #[arg(long, value_name = "C,C", value_delimiter = ',', action = ArgAction::Set)]
    #[arg(default_value = "100", value_parser = between(1, u32::MAX as usize))]
    #[arg(conflicts_with = "server")]
    capacity_chunks: Vec<usize>,
    /// The cache partitions that SampleX tries
    #[arg(long, value_name = "S,S", value_delimiter = ',', action = ArgAction::Set)]
    #[arg(default_value = "5", value_parser = between(1, 1000), conflicts_with = "server")]
    samples: Vec<usize>,
    /// Data chunks in an item
    #[arg(long, value_name = "K", default_value_t = 6, value_parser = between(1, MAX_CHUNKS))]
    data_chunks: usize,
    /// Parity chunks in an item
    #[arg(long, value_name = "R", default_value_t = 3, value_parser = between(0, MAX_CHUNKS))]
    parity_chunks: usize,
    /// A storage server that is down, by its number from 0
    #[arg(long, value_name = "N")]
    failed_server: Option<usize>,
    /// The share of the requests that only warm the cache
    #[arg(long, value_name = "SHARE", default_value_t = 0.25)]
    #[arg(value_parser = |text: &str| up_to(0.9, text))]
    warm_up: f64,
    /// With --server, the size of a chunk
    #[arg(long, value_name = "SIZE", default_value = "64k", requires = "server")]
    #[arg(value_parser = chunk_bytes)]
    chunk_bytes: u32,
    /// With --server, really delay each set by this share of its origin's latency
    #[arg(long, value_name = "SHARE", default_value_t = 0.0, requires = "server")]
    #[arg(value_parser = |text: &str| up_to(1.0, text))]
    delay_scale: f64,
    /// Items being read at once, while sets are delayed
    #[arg(long, value_name = "N", default_value_t = 16, requires = "delay_scale")]
    #[arg(value_parser = between(1, 4096))]
    readers: usize,
    /// With --server, write no chunk of an item until its slowest has come
    #[arg(long, requires = "server")]
    hold_sets: bool,
}

fn between(least: usize, most: usize) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(least as u64..=most as u64)
}

fn chunk_bytes(text: &str) -> Result<u32, String> {
    let bytes = value::size(text, 1)?;
    if bytes <= 64 << 20 { Ok(bytes) } else { Err("a chunk has at most 64m".to_owned()) }
}

impl Flags {
    pub(super) fn run(
        &self,
        workload: &Workload,
        target: Option<Target>,
    ) -> Result<Vec<Row>, Error> {
        let Self { failed_server, chunk_bytes, delay_scale, hold_sets, .. } = *self;
        let storage = Storage { data: self.data_chunks, parity: self.parity_chunks, failed_server };
        let scenario = Scenario::new(workload, storage, self.warm_up)?;
        if let Some(target) = target {
            let readers = Readers { count: self.readers, chunk_bytes, delay_scale, hold_sets };
            return wire::run(&scenario, &target, readers);
        }
        let schemes = if self.scheme.is_empty() { Scheme::value_variants() } else { &self.scheme };
        coded::run(&scenario, schemes, &self.capacity_chunks, &self.samples)
    }
}
