//! What the simulated machines share with the test that drives them, and the network between them.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::client::KEYS;
use super::etcd::Etcd;
use super::schedule::{NODES, PARTITIONS, Schedule};
use crate::cluster::Cluster;
use crate::cluster::peer::{BoxFuture, Network, Stream};
use crate::linearizability::Operation;

/// One step of the simulation, and the least that a message takes.
pub(super) const TICK: Duration = Duration::from_millis(4);
pub(super) const USUAL_MAX_LATENCY: Duration = Duration::from_millis(24);
pub(super) const PORT: u16 = 7000;

pub(super) type Shared = Arc<Mutex<World>>;

pub(super) struct World {
    pub schedule: Schedule,
    pub rng: Rng,
    /// The start of this step, plus a nanosecond for each [`Self::stamp`] in it.
    pub now: Duration,
    pub machines: [Machine; NODES],
    pub etcd: Etcd,
    /// Whether operators start new plans.
    pub planning: bool,
    /// Each key's.
    pub histories: [Vec<Operation>; KEYS],
    pub connections: usize,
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
    pub paused: bool,
    pub sleepers: Vec<Waker>,
    /// The machines that its packets do not reach.
    pub cut_to: [bool; NODES],
    pub cut_from_etcd: bool,
    /// The partitions that its clients have written to since one of them last had an error.
    pub written: [bool; PARTITIONS],
}

#[derive(Clone)]
pub(super) struct Process {
    pub cluster: Arc<Cluster>,
    /// Enter it to see the process's clock.
    pub runtime: Handle,
}

impl World {
    pub(super) fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self {
            schedule: Schedule::new(seed, &mut rng),
            rng,
            now: Duration::ZERO,
            machines: std::array::from_fn(|node| Machine { joins: node > 0, ..Machine::default() }),
            etcd: Etcd::default(),
            planning: true,
            histories: std::array::from_fn(|_| Vec::new()),
            connections: 0,
        }
    }

    /// A time later than any given out before.
    pub(super) fn stamp(&mut self) -> Duration {
        self.now += Duration::from_nanos(1);
        self.now
    }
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
pub(super) struct Cable {
    pub world: Shared,
    pub node: usize,
}

impl Cable {
    /// Runs `task` except while the machine is paused. Its clock goes on, and so do the tasks that the
    /// cluster spawns for calls that are already under way.
    pub(super) async fn unless_paused(self, task: impl Future<Output = ()>) {
        let mut task = pin!(task);
        std::future::poll_fn(|context| {
            if let machine @ Machine { paused: true, .. } =
                &mut self.world.lock().machines[self.node]
            {
                machine.sleepers.push(context.waker().clone());
                return Poll::Pending;
            }
            task.as_mut().poll(context)
        })
        .await
    }

    fn is_refused_by(&self, to: usize) -> bool {
        let machines = &self.world.lock().machines;
        !(machines[to].up || machines[to].cut_to[self.node] || machines[self.node].cut_to[to])
    }
}

impl Network for Cable {
    fn connect<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Stream>>> {
        Box::pin(async move {
            match turmoil::net::TcpStream::connect(address).await {
                Ok(stream) => Ok(Box::new(stream) as Box<dyn Stream>),
                Err(refused) if self.is_refused_by(node_at(address)) => Err(refused),
                // Turmoil reports a lost packet as a refusal too. A real caller hears nothing.
                Err(_) => std::future::pending().await,
            }
        })
    }
}
