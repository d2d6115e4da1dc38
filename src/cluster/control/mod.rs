//! What operators ask of a cluster, through any member. The types are the HTTP API's JSON.

mod autoscale;
mod change;
mod heal;
mod readiness;
mod replicas;
mod status;
mod survey;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

pub(super) use self::change::plan;
pub(crate) use self::change::{Action, Asker, Change, Forecast, Outcome};
pub(crate) use self::replicas::ReplicasOutcome;
pub(crate) use self::status::{NodeStatus, PlanState, PlanStatus, Status};
pub(super) use self::survey::Survey;
use super::balance::meter::Meter;
use super::map::NodeId;
use super::{Local, Membership, Ownership, Rejoin, UpdateError};
use crate::telemetry::LastingFault;

/// How long a node that has just started is given to appear.
const PATIENCE: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_millis(100);

pub(crate) struct Control {
    local: Arc<Local>,
    ownership: Arc<Ownership>,
    membership: Arc<Membership>,
    rejoin: Arc<Rejoin>,
    meter: Arc<Meter>,
    pub(super) auto_scaling: LastingFault,
    healing: LastingFault,
    /// The id under which this node has been ready.
    ready_as: Mutex<Option<NodeId>>,
}

impl Control {
    pub(super) fn new(
        membership: &Arc<Membership>,
        rejoin: &Arc<Rejoin>,
        meter: &Arc<Meter>,
    ) -> Self {
        Self {
            local: Arc::clone(&membership.local),
            ownership: Arc::clone(&membership.ownership),
            membership: Arc::clone(membership),
            meter: Arc::clone(meter),
            rejoin: Arc::clone(rejoin),
            auto_scaling: LastingFault::default(),
            healing: LastingFault::default(),
            ready_as: Mutex::default(),
        }
    }
}

/// Why a request was not carried out.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("this node has not reached its cluster yet")]
    NoMap,
    #[error("name at least one node")]
    NoNodes,
    #[error("no member has the name or cluster address {0:?}; `admin status` lists them")]
    Unknown(String),
    #[error("{name:?} is ambiguous; give one of the addresses {addresses}")]
    Ambiguous { name: String, addresses: String },
    #[error("the last active node cannot be removed; add another first")]
    LastNode,
    #[error("the cluster has {0} partitions, and so cannot have more active nodes than that")]
    TooManyNodes(usize),
    #[error("another plan is running ({0}); wait for it or cancel it")]
    Busy(String),
    #[error(
        "{name} is unreachable ({why}); start it, or if it is stopped for good, remove it with --force"
    )]
    Unreachable { name: String, why: String },
    #[error(
        "the items would not fit in memory: about {bytes} bytes in {items} items would be evicted; \
         use --evict to go ahead"
    )]
    WouldEvict { bytes: u64, items: u64 },
    #[error(
        "{name} may not evict (-M), and about {bytes} bytes of items would not fit in its memory \
         or under its -I; raise those limits, add a node or delete items first"
    )]
    NoRoom { name: String, bytes: u64 },
    #[error("{replicas} replicas need {} active nodes, and the cluster has {active}; add nodes first", replicas + 1)]
    TooFewNodes { replicas: u8, active: usize },
    #[error("replicas need every node to be of this release; upgrade the others first")]
    NotUpgraded,
    #[error("the cluster kept changing while the moves were planned; try again")]
    Overtaken,
    #[error("the cluster map cannot be changed now: {0}")]
    Unavailable(String),
}

impl From<UpdateError<Self>> for Refusal {
    fn from(error: UpdateError<Self>) -> Self {
        match error {
            UpdateError::Refused(refusal) => refusal,
            UpdateError::Unavailable(why) => Self::Unavailable(why),
        }
    }
}

/// Tries again for a while if the reason for a refusal may be a node that is starting.
async fn patiently<T, F: Future<Output = Result<T, Refusal>>>(
    attempt: impl Fn() -> F,
) -> Result<T, Refusal> {
    use Refusal::{NoMap, Overtaken, Unknown, Unreachable};
    let started = Instant::now();
    loop {
        match attempt().await {
            Err(NoMap | Unknown(_) | Unreachable { .. } | Overtaken)
                if started.elapsed() < PATIENCE => {}
            result => return result,
        }
        sleep(RETRY).await;
    }
}
