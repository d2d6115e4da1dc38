//! What the benchmarks need from inside the library. Unstable: any release may change or remove it.

use std::time::Instant;

use arrayvec::ArrayVec;

use crate::base::{Get, ItemLimit, Op, Outcome, Put};
use crate::cluster::balance::model::Model;
use crate::cluster::balance::{Layout, Scheme};
use crate::config::Protocol;
use crate::policy::{self, Policy};
use crate::protocol::{Command, Decoder, Received};
pub use crate::sim::chart::{BarChart, LineChart};
use crate::store::{Applied, Store, StoreOptions};

const ITEM_LIMIT: ItemLimit = ItemLimit { bytes: 2 << 20, cas: true };
const NOW: u32 = 1_800_000_000;

/// Decodes a stream in any protocol, and returns how many operations on keys it held.
pub fn decode(mut stream: &[u8]) -> usize {
    let (mut decoder, mut operations) = (Decoder::new(Protocol::Auto), 0);
    while let Ok(request) = decoder.decode(&mut stream, &Received::Nothing, ITEM_LIMIT) {
        let command = std::hint::black_box(request).command;
        operations += usize::from(matches!(command, Command::Item { .. }));
    }
    operations
}

/// A new instance of each policy, with its name.
pub fn policies() -> impl Iterator<Item = (&'static str, Box<dyn Policy>)> {
    policy::names().filter_map(|name| Some((name, policy::factory(name)?())))
}

/// The store of a one-worker server with the default policy, at a time that stands still.
pub struct Cache(Store);

impl Cache {
    pub fn new(memory_bytes: usize) -> Self {
        Self(Store::new(StoreOptions::plain(memory_bytes, ITEM_LIMIT.bytes)))
    }

    /// Reads the keys as one batch, and returns the hits.
    pub fn get(&self, keys: &[impl AsRef<[u8]>]) -> usize {
        self.apply(keys, &Op::Get(Get::default()))
    }

    /// Writes the keys as one batch, and returns how many were stored.
    pub fn set(&self, keys: &[impl AsRef<[u8]>], value: &[u8]) -> usize {
        self.apply(keys, &Op::Put(Put { value: value.into(), ..Put::default() }))
    }

    fn apply(&self, keys: &[impl AsRef<[u8]>], op: &Op<'_>) -> usize {
        let hashes: ArrayVec<_, _> = keys.iter().map(|key| self.0.hash(key.as_ref())).collect();
        let mut batch = self.0.batch(NOW);
        batch.prefetch(&mut hashes.clone());
        let mut succeeded = 0;
        for (key, hash) in keys.iter().zip(hashes) {
            let is_done = |outcome: Outcome<'_>| !matches!(outcome, Outcome::Refused(_));
            succeeded += usize::from(
                batch.execute(&(), hash, key.as_ref(), op, is_done) == Applied::Done(true),
            );
        }
        succeeded
    }
}

/// A made-up cluster under the static scheme, and then after a hotspot rebalance.
pub struct Balance {
    /// The greatest multiple of a fair share of traffic, under each scheme.
    pub busiest: [f64; 2],
    /// The same for memory.
    pub fullest: [f64; 2],
    /// No placement has `busiest` below this.
    pub floor: f64,
    pub moves: usize,
    /// Planning that rebalance, and planning to spread everything from the first node.
    pub seconds: [f64; 2],
}

/// `limits` has each node's memory in GiB and network in GiB a second.
pub fn balance(limits: &[(f64, f64)], partitions: usize, keys: u64, seed: u64) -> Balance {
    let layout = Model { limits, partitions, keys, utilisation: (0.5, 0.5), seed }.layout();
    let timed = |layout: &Layout| {
        let started = Instant::now();
        (std::hint::black_box(layout.plan(Scheme::Hotspot)), started.elapsed().as_secs_f64())
    };
    let (owners, rebalancing) = timed(&layout);
    let (_, growing) = timed(&Layout { owners: vec![0; partitions], ..layout.clone() });
    let heat = || layout.partitions.iter().map(|it| it.bytes_per_second);
    let speeds = || limits.iter().map(|(_, network)| *network);
    let hottest = heat().fold(0.0, f64::max) / heat().sum::<f64>();
    let fastest = speeds().fold(0.0, f64::max) / speeds().sum::<f64>();
    Balance {
        busiest: [&layout.owners, &owners].map(|it| layout.busiest(it)),
        fullest: [&layout.owners, &owners].map(|it| layout.fullest(it)),
        floor: (hottest / fastest).max(1.0),
        moves: layout.owners.iter().zip(&owners).filter(|(from, to)| from != to).count(),
        seconds: [rebalancing, growing],
    }
}
