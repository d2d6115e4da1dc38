//! What all of a server's threads share.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use tokio::sync::Notify;

use super::buffers::Allowance;
use super::counters::AllCounters;
use super::detail::Prefixes;
use super::registry::Registry;
use super::stats::Baseline;
use super::upload::Uploads;
use crate::clock::Clock;
use crate::config::Config;
use crate::op::ItemLimit;
use crate::policy;
use crate::store::{Store, StoreOptions};

pub(crate) struct Node {
    pub(super) config: Config,
    pub(super) clock: Clock,
    pub(super) store: Store,
    pub(super) item_limit: ItemLimit,
    pub(super) counters: AllCounters,
    pub(super) baseline: Baseline,
    pub(super) connections: Registry,
    pub(super) prefixes: Prefixes,
    pub(super) uploads: Uploads,
    pub(super) long_lines: Allowance,
    pub(super) verbosity: AtomicU8,
    pub(super) shutdown: Notify,
}

impl Node {
    /// `config` must have been validated.
    pub(super) fn new(config: Config) -> Self {
        let item_limit = ItemLimit { bytes: config.max_item_bytes as usize, cas: config.cas };
        let memory_bytes = usize::try_from(config.memory_bytes).unwrap_or(usize::MAX);
        let store = Store::new(StoreOptions {
            memory_bytes,
            item_limit,
            evictions: config.evictions,
            threads: config.threads,
            policy: policy::factory(&config.policy).expect("the policy's name was validated"),
            seed: random_seed(),
        });
        tracing::info!(
            version = env!("CARGO_PKG_VERSION"),
            megabytes = config.memory_bytes >> 20,
            threads = config.threads,
            policy = config.policy,
            "serving"
        );
        Self {
            clock: Clock::system(),
            store,
            item_limit,
            counters: AllCounters::new(config.threads),
            baseline: Baseline::default(),
            connections: Registry::default(),
            prefixes: Prefixes::new(config.detail, config.detail_delimiter),
            uploads: Uploads::new(memory_bytes, item_limit.bytes),
            long_lines: Allowance::default(),
            verbosity: AtomicU8::new(config.verbosity),
            shutdown: Notify::new(),
            config,
        }
    }

    #[inline]
    pub(super) fn verbosity(&self) -> u8 {
        self.verbosity.load(Relaxed)
    }
}

/// The standard library keys its hashers from the system's source of randomness.
fn random_seed() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0)
}
