//! The settings and the faults that a seed chooses.

use std::time::Duration;

use fastrand::Rng;

use crate::cluster::map::store::MEMBER_LEASE;
use crate::config::CopyScheme;

const SCHEMES: [CopyScheme; 4] =
    [CopyScheme::Callback, CopyScheme::Poll, CopyScheme::Callback, CopyScheme::Off];

const POLICIES: [&str; 4] = ["our", "our", "samplex", "lru"];

pub(super) const NODES: usize = 4;
pub(super) const PARTITIONS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum MoveRole {
    Source,
    Target,
    Coordinator,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fault {
    Delay,
    /// Messages wait, and all arrive in the end.
    Hold,
    /// The same, but only on the connections that exist, so new ones overtake them. The callers may
    /// be told meanwhile that theirs have broken.
    Stall,
    Partition,
    OneWayPartition,
    Pause,
    /// A pause that the monotonic clock does not count.
    Suspend,
    Restart,
    Crash,
    /// A clean stop, and later a start.
    Stop,
}

/// Who decides on the map.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum MapKeeper {
    /// With failover off.
    Leader,
    Raft,
    Etcd,
}

/// What etcd has forgotten when its outage ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum DataLoss {
    Emptied,
    /// It is restored from a backup that is this many maps old.
    RolledBack(usize),
}

/// How far the move of a partition has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Step {
    BeforeCopy,
    Copying,
    /// The source has stopped serving it, and the hand-over has not arrived.
    GatesClosed,
    Unacknowledged,
    Unrecorded,
    /// The map has the move, and the source does not know that yet.
    Recording,
}

/// Which node of a move is struck, by what, and when.
pub(super) type FaultCase = (MoveRole, Fault, Step);

pub(super) const FAULTS: [Fault; 10] = {
    use Fault::*;
    [Delay, Hold, Stall, Partition, OneWayPartition, Pause, Suspend, Restart, Crash, Stop]
};

pub(super) fn fault_cases() -> Vec<FaultCase> {
    use Step::*;
    let steps = [BeforeCopy, Copying, GatesClosed, Unacknowledged, Unrecorded, Recording];
    let at_each_step = |role, fault| steps.map(|step| (role, fault, step));
    [MoveRole::Source, MoveRole::Target, MoveRole::Coordinator]
        .into_iter()
        .flat_map(|role| FAULTS.into_iter().flat_map(move |fault| at_each_step(role, fault)))
        .collect()
}

/// Any run of this many seeds has every case with each map store, and some schedules without faults.
pub(super) const ROUND: u64 = 600;

#[derive(Clone, Copy, Debug)]
pub(super) struct Schedule {
    pub seed: u64,
    pub keeper: MapKeeper,
    pub bootstrap: bool,
    pub replicas: u8,
    /// Whether every node stops cleanly, at about the same time, in a run with no other fault.
    pub stops_all: bool,
    /// With none, no request may fail and no item may be lost, even while etcd is down.
    pub case: Option<FaultCase>,
    /// Further faults, which strike any node soon after the first.
    pub extra_faults: usize,
    /// Whether etcd goes down for everybody for a while.
    pub outage: bool,
    pub data_loss: Option<DataLoss>,
    /// Whether the nodes have so little memory that they evict.
    pub full: bool,
    pub policy: &'static str,
    pub paced: bool,
    pub copies: CopyScheme,
    /// When the last node starts.
    pub latecomer: Duration,
    /// No fault comes before this.
    pub calm: Duration,
}

impl Schedule {
    pub(super) fn new(seed: u64, rng: &mut Rng) -> Self {
        // The stride gives neighbouring seeds different kinds of case.
        let place = (seed % ROUND / 3 * 47 % (ROUND / 3)) as usize;
        let case = fault_cases().get(place).copied();
        let keeper = [MapKeeper::Raft, MapKeeper::Etcd, MapKeeper::Leader][(seed % 3) as usize];
        let (etcd, stops_all) =
            (keeper == MapKeeper::Etcd, case.is_none() && place.is_multiple_of(2));
        let outage = etcd && !stops_all && rng.bool();
        let data_loss =
            [None, Some(DataLoss::Emptied), Some(DataLoss::RolledBack(rng.usize(..6).max(2) - 1))];
        Self {
            seed,
            keeper,
            bootstrap: rng.u8(..3) == 0,
            replicas: [0, 0, 1, 1, 2][rng.usize(..5)],
            stops_all,
            case,
            extra_faults: case.map_or(0, |_| rng.usize(..5).saturating_sub(1)),
            outage,
            data_loss: rng.choice(data_loss).flatten().filter(|_| outage),
            full: rng.u8(..3) == 0,
            policy: POLICIES[rng.usize(..POLICIES.len())],
            paced: rng.bool(),
            // Each case meets the next scheme in the next round.
            copies: SCHEMES[((seed / 3 + seed / ROUND) % 4) as usize],
            latecomer: millis(rng, 0..if etcd { 5000 } else { 2000 }),
            // A cluster in etcd is founded only after a lease's time.
            calm: millis(rng, 2500..4000) + if etcd { MEMBER_LEASE } else { Duration::ZERO },
        }
    }

    pub(super) fn has_etcd(&self) -> bool {
        self.keeper == MapKeeper::Etcd
    }

    /// Whether the run has replicas and one fault, and so must lose nothing.
    pub(super) fn is_durable(&self) -> bool {
        let has_one_fault = self.case.is_some() && self.extra_faults == 0 && !self.outage;
        has_one_fault && self.replicas > 0 && !self.full && self.keeper != MapKeeper::Leader
    }
}

pub(super) fn millis(rng: &mut Rng, range: std::ops::Range<u64>) -> Duration {
    Duration::from_millis(rng.u64(range))
}
