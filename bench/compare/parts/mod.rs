//! The measurements, one file each.

mod alone;
mod balance;
mod coded;
mod failover;
mod forwarding;
mod handover;
mod idle;
mod latency;
mod lean;
mod memory;
mod memtier;
mod migration;
mod misses;
mod policies;
mod replicas;
mod resize;
mod restart;
mod sharing;
mod shift;
mod soak;
mod speed;
mod stalls;

use anyhow::Result;

use self::coded::{papers, sweeps};
use self::sharing::{blocks, hot_key};
pub use self::speed::load_names;
use crate::support::Bench;
use crate::support::report::Report;

pub struct Part {
    pub name: &'static str,
    pub about: &'static str,
    pub run: fn(&Bench) -> Result<Report>,
}

impl Part {
    /// A name also stands for the parts that add a dash and a word to it.
    pub fn answers_to(&self, name: &str) -> bool {
        self.name.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with('-'))
    }
}

pub const PARTS: &[Part] = &[
    Part { name: "speed", about: "Requests per server CPU-second", run: speed::one_worker },
    Part { name: "threads", about: "The same with two workers", run: speed::two_workers },
    Part { name: "lean", about: "Unpipelined, beside a no-work server", run: lean::one_server },
    Part { name: "latency", about: "p99 at equal request rates", run: latency::run },
    Part { name: "memtier", about: "Both protocols, small and large values", run: memtier::run },
    Part { name: "memory", about: "Readable items per resident byte", run: memory::run },
    Part { name: "shift", about: "Recovery when value sizes change", run: shift::run },
    Part { name: "stalls", about: "The slowest request while filling", run: stalls::run },
    Part { name: "idle", about: "Memory per idle connection", run: idle::run },
    Part { name: "restart", about: "A restart that keeps the cache", run: restart::run },
    Part {
        name: "policies",
        about: "Simulated miss ratios beside a reference",
        run: policies::run,
    },
    Part { name: "misses", about: "Misses over the wire at equal memory", run: misses::run },
    Part { name: "balance", about: "The busiest node under each scheme", run: balance::run },
    Part { name: "resize", about: "Hit ratio from 2 to 4 nodes", run: resize::run },
    Part { name: "handover", about: "How long a hand-over holds a request", run: handover::run },
    Part { name: "migration", about: "Unpaced migration beside a TCP copy", run: migration::run },
    Part { name: "forwarding", about: "CPU per forwarded request", run: forwarding::run },
    Part { name: "pool", about: "Three nodes beside three memcached", run: lean::pool },
    Part { name: "replicas", about: "CPU with and without a replica", run: replicas::run },
    Part { name: "failover", about: "Time to heal, then failover-hits", run: failover::times },
    Part { name: "failover-hits", about: "The hit ratio after a death", run: failover::hits },
    Part { name: "alone", about: "What a cluster of one costs", run: alone::run },
    Part { name: "coded", about: "Waits for coded items, then every coded-*", run: papers::mean },
    Part { name: "coded-p95", about: "Their p95", run: papers::p95 },
    Part { name: "coded-large", about: "With K = 15 and C = 1,000", run: papers::large },
    Part { name: "coded-failure", about: "With a failed server", run: papers::failure },
    Part { name: "coded-capacity", about: "As the capacity changes", run: sweeps::capacity },
    Part { name: "coded-chunks", about: "As K changes", run: sweeps::chunks },
    Part { name: "coded-samples", about: "As the samples change", run: sweeps::samples },
    Part { name: "coded-time", about: "The solvers' speed", run: coded::time::run },
    Part {
        name: "coded-wire",
        about: "Waits over the wire at equal memory",
        run: coded::wire::run,
    },
    Part { name: "copies", about: "A hot key's owner, then every copies-*", run: hot_key::reads },
    Part { name: "copies-written", about: "A key that is often written", run: hot_key::writes },
    Part { name: "copies-paper", about: "OUR beside LFU, simulated", run: sharing::papers::copies },
    Part { name: "space", about: "Four cooperating nodes, then space-paper", run: blocks::run },
    Part { name: "space-paper", about: "32 simulated peers", run: sharing::papers::space },
    Part { name: "soak", about: "Memory and values over a long mixed run", run: soak::run },
];
