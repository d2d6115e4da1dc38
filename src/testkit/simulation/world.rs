//! What the simulated machines share with the test that drives them.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use fastrand::Rng;
use parking_lot::Mutex;
use tokio::runtime::{EnterGuard, Handle};

use super::client::KEYS;
use super::etcd::Etcd;
use super::network::{self, SharedNetwork, Socket};
use super::schedule::{NODES, PARTITIONS, Schedule};
use crate::base::boot_clock::SIMULATED;
use crate::cluster::Cluster;
use crate::peer::{Network, Stream};
use crate::testkit::linearizability::Operation;

/// One step of the simulation, and the least that a message takes.
pub(super) const TICK: Duration = Duration::from_millis(4);
const PORT: u16 = 7000;

pub(super) type SharedWorld = Arc<Mutex<World>>;

pub(super) struct World {
    pub schedule: Schedule,
    pub rng: Rng,
    /// The start of this step, plus a nanosecond for each [`Self::stamp`] in it.
    pub now: Duration,
    pub machines: [Machine; NODES],
    pub network: SharedNetwork,
    pub etcd: Etcd,
    /// Whether operators start new plans.
    pub planning: bool,
    /// For each key, what the clients asked and saw.
    pub histories: [Vec<Operation>; KEYS],
    pub connections: usize,
    /// How often each of the rarer paths has been seen.
    pub paths: BTreeMap<&'static str, u64>,
}

#[derive(Default)]
pub(super) struct Machine {
    /// Whether its process should be running.
    pub up: bool,
    /// Whether it will never be up again.
    pub retired: bool,
    /// Whether it starts with other nodes to join through.
    pub joins: bool,
    pub process: Option<Process>,
    /// Whether the process has been told to stop, and whether it has.
    pub is_stopping: bool,
    pub has_stopped: bool,
    /// Whether it saves a snapshot when it stops, and the one that it has saved.
    pub saves: bool,
    pub snapshot: Option<Vec<u8>>,
    pub halt: Option<Halt>,
    pub cut_from_etcd: bool,
    /// The partitions that its clients have written to since one of them last had an error.
    pub written: [bool; PARTITIONS],
}

/// Why a process does not run for now.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Halt {
    Paused,
    /// Its monotonic clock stands still too.
    Suspended,
}

#[derive(Clone)]
pub(super) struct Process {
    pub cluster: Arc<Cluster>,
    pub runtime: Handle,
}

impl World {
    pub(super) fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self {
            schedule: Schedule::new(seed, &mut rng),
            network: Arc::new(Mutex::new(network::Network::new(rng.fork()))),
            rng,
            now: Duration::ZERO,
            machines: std::array::from_fn(|node| Machine {
                joins: node > 0,
                saves: true,
                ..Machine::default()
            }),
            etcd: Etcd::default(),
            planning: true,
            histories: std::array::from_fn(|_| Vec::new()),
            connections: 0,
            paths: BTreeMap::new(),
        }
    }

    /// Makes a process's clocks the ones that this thread sees.
    pub(super) fn enter<'a>(&self, node: usize, process: &'a Process) -> EnterGuard<'a> {
        show_boot_clock(node, self.now);
        process.runtime.enter()
    }

    /// A time later than any given out before.
    pub(super) fn stamp(&mut self) -> Duration {
        self.now += Duration::from_nanos(1);
        self.now
    }
}

/// The machines started at different times, so their boot clocks differ.
pub(super) fn show_boot_clock(node: usize, now: Duration) {
    SIMULATED.set(Some(now + Duration::from_secs(1000 * (1 + node as u64 * 3 % 4))));
}

pub(super) fn host(node: usize) -> String {
    format!("node-{node}")
}

pub(super) fn address(node: usize) -> String {
    format!("{}:{PORT}", host(node))
}

pub(super) fn node_at(wanted: &str) -> usize {
    (0..NODES).find(|&node| address(node) == wanted).expect("only nodes have addresses")
}

/// One machine's access to the network and to etcd.
#[derive(Clone)]
pub(super) struct Uplink {
    pub world: SharedWorld,
    pub network: SharedNetwork,
    pub node: usize,
}

#[async_trait]
impl Network for Uplink {
    async fn connect(&self, address: &str) -> io::Result<Box<dyn Stream>> {
        Ok(Box::new(Socket::connect(&self.network, self.node, node_at(address)).await?))
    }
}
