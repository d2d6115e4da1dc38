//! The measurements, one file each.

mod alone;
mod balance;
mod forwarding;
mod handover;
mod idle;
mod latency;
mod memory;
mod memtier;
mod migration;
mod misses;
mod policies;
mod resize;
mod shift;
mod speed;
mod stalls;

use anyhow::Result;

pub use self::speed::load_names;
use crate::support::Bench;
use crate::support::report::Report;

pub struct Part {
    pub name: &'static str,
    pub about: &'static str,
    pub run: fn(&Bench) -> Result<Report>,
}

pub const PARTS: &[Part] = &[
    Part { name: "speed", about: "Requests per server CPU-second", run: speed::one_worker },
    Part { name: "threads", about: "The same with two workers", run: speed::two_workers },
    Part { name: "latency", about: "p99 at equal request rates", run: latency::run },
    Part { name: "memtier", about: "Both protocols, small and large values", run: memtier::run },
    Part { name: "memory", about: "Readable items per resident byte", run: memory::run },
    Part { name: "shift", about: "Recovery when value sizes change", run: shift::run },
    Part { name: "stalls", about: "The slowest request while filling", run: stalls::run },
    Part { name: "idle", about: "Memory per idle connection", run: idle::run },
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
    Part { name: "alone", about: "What a cluster of one costs", run: alone::run },
];
