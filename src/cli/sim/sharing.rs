//! `tidecache sim --copies` and `--cooperative`: their own flags, and what they run.

use std::process::ExitCode;

use clap::{Args, value_parser};

use super::{Failure, up_to};
use crate::config::{ConfigError, value};
use crate::sim::sharing::{copies, peers};

/// That of most of the SPACE paper's Zipf traces.
pub(super) const EXPONENT: f64 = 0.3;
const MAX_OBJECTS: u32 = 1 << 26;

#[derive(Args)]
#[command(next_help_heading = "Many caches")]
#[group(id = "sharing_flags", requires = "sharing")]
#[command(group = clap::ArgGroup::new("sharing").conflicts_with_all(
    ["coded", "server", "policy", "capacity_bytes", "value_bytes", "key_bytes"]
))]
pub(super) struct Flags {
    /// Compare OUR with LFU for holders of copies, under call-back and polling
    #[arg(long, group = "sharing")]
    pub copies: bool,
    /// Compare SPACE with an ideal global LRU, N-chance and no cooperation
    #[arg(long, group = "sharing")]
    pub cooperative: bool,
    /// The number of caches [default: 20 with --copies, 32 with --cooperative]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1024))]
    peers: Option<u32>,
    /// With --copies, the Zipf exponent of updates, whose ranks are unrelated to those of reads
    #[arg(long, value_name = "S", default_value_t = 0.6, conflicts_with_all = ["cooperative", "trace", "workload"])]
    #[arg(value_parser = |text: &str| up_to(10.0, text))]
    update_exponent: f64,
    /// With --cooperative, the peers that get requests [default: all]
    #[arg(long, value_name = "N", conflicts_with = "copies", value_parser = value_parser!(u32).range(1..))]
    busy_peers: Option<u32>,
    /// With --cooperative, the size of a block
    #[arg(long, value_name = "SIZE", default_value = "32k", conflicts_with = "copies")]
    #[arg(value_parser = |text: &str| value::size(text, 1).and_then(super::capacity))]
    block_bytes: u64,
    /// With --cooperative, the requests of all peers between two digests of one
    #[arg(long, value_name = "N", default_value_t = 2000, conflicts_with = "copies")]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    gossip_every: u32,
    /// With --cooperative, the requests that are not counted [default: 4 for each block of cache]
    #[arg(long, value_name = "N", conflicts_with = "copies")]
    warm_up_requests: Option<u64>,
}

impl super::Flags {
    fn capacities_or(&self, usual: &[u64]) -> Vec<u64> {
        if self.capacity_items.is_empty() { usual } else { &self.capacity_items }.to_vec()
    }

    pub(super) fn run_copies(&self) -> Result<ExitCode, Failure> {
        let count = u32::try_from(self.keys).ok().filter(|&it| it <= MAX_OBJECTS);
        let too_many = ConfigError::at("--keys", format!("--copies takes at most {MAX_OBJECTS}"));
        let objects = copies::Objects {
            count: count.ok_or(too_many)?,
            requests: self.requests,
            read_exponent: self.exponent.unwrap_or(0.01),
            update_exponent: self.sharing.update_exponent,
            update_ratio: self.update_ratio.unwrap_or(1.0 / 3.0),
        };
        let objects = (self.trace.is_none() && self.workload.is_none()).then_some(objects);
        let copy_holders = self.sharing.peers.unwrap_or(20) as usize;
        let (workload, capacities) = (self.workload(), self.capacities_or(&[20, 50, 100, 200]));
        let rows = copies::run(&workload, objects, copy_holders, &capacities)?;
        self.show(&workload, &rows, copies::table, |_, rows| copies::chart(rows))
    }

    pub(super) fn run_peers(&self) -> Result<ExitCode, Failure> {
        let Flags { block_bytes, gossip_every, warm_up_requests: warm_up, .. } = self.sharing;
        let peers = self.sharing.peers.unwrap_or(32);
        let busy = self.sharing.busy_peers.unwrap_or(peers);
        if busy > peers {
            return Err(
                ConfigError::at("--busy-peers", format!("there are only {peers} peers")).into()
            );
        }
        let plan =
            peers::Plan { peers, busy, block_bytes, gossip_every: gossip_every.into(), warm_up };
        let workload = self.workload();
        let rows = peers::run(&workload, plan, &self.capacities_or(&[1024, 2048, 3072, 4096]))?;
        self.show(&workload, &rows, peers::table, peers::chart)
    }
}
