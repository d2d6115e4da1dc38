//! Keeping further copies of each partition on other nodes.
//!
//! The map says who [follows](super::map) each partition. Its owner runs a [`stream`] to each
//! follower, which first fills it and then sends every change. A reply that would reveal a change
//! waits until all followers have it, so any that is in step can take over with nothing lost, and can
//! answer reads until then. The owner [`record`]s in the map who is in step.
//!
//! With two followers, one may have a change that the other lacks. That key is *unstable* there, and
//! is not read from it until the owner says that both have the change.
//!
//! A follower evicts by its own policy. While it does, the owner tells it which keys are read.

mod fill;
mod follower;
mod record;
mod round;
mod stream;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;
use tokio::task::JoinSet;
use tokio::time::Instant;

pub(super) use self::follower::Session;
use self::stream::Stream;
use super::balance::meter::Meter;
use super::map::{Map, NodeId};
use super::migration::Pace;
use super::notices::FlushMarker;
use super::{Local, Membership, Notices, Ownership, Status};
use crate::peer::Change;
use crate::store::Partition;
use crate::telemetry::{Figures, LastingFault, report};

/// A deletion by prefix goes from node to node. For this long after it has been here, this node
/// asks for no item that it lacks, since that could be one which it has just deleted.
const SWEEP_TIME: Duration = Duration::from_secs(600);

/// Opens a session on a link, and ends any earlier one of the same owner.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Follow {
    cluster: u64,
    epoch: u64,
    /// Sent when the follower is known to have an older one.
    map: Option<Box<Map>>,
    from: NodeId,
    to: NodeId,
    session: u64,
    /// The partitions that are fed already, and those whose fill is to begin. Both are in order.
    partitions: Vec<Partition>,
    fill: Vec<Partition>,
    flushes: Vec<FlushMarker>,
    /// Seconds until a delayed flush that the owner is waiting for.
    flush_in: Option<u32>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Followed {
    /// Those of the partitions, in order, that it does not follow or cannot be filled with yet.
    missing: Vec<Partition>,
    unstable: Vec<Box<[u8]>>,
    flushes: Vec<FlushMarker>,
    /// Sent if it is newer than the owner's.
    map: Option<Box<Map>>,
}

/// Why a follower declines a session. It is part of the peer protocol.
const NEEDS_MAP: &str = "it has an older map";

/// What a frame of changes says of one key. The frame is the owner's time and its last CAS token,
/// and then each key with its entry and value.
#[derive(Debug, Serialize, Deserialize)]
enum Entry {
    Changed { change: Change, is_stable: bool },
    Stable,
    Read,
}

/// The reply to a frame of changes. The keys that were read, and that the follower lacks, follow it.
#[derive(Debug, Serialize, Deserialize)]
struct Receipt {
    /// If not, the owner must open a new session and send the keys again.
    is_accepted: bool,
    is_evicting: bool,
}

pub(crate) struct Replication {
    local: Arc<Local>,
    ownership: Arc<Ownership>,
    membership: Arc<Membership>,
    notices: Arc<Notices>,
    meter: Arc<Meter>,
    paced: bool,
    /// Shared by all fills, with the time at which the next frame may go.
    pace: Mutex<(Pace, Instant)>,
    swept_at: Mutex<Option<Instant>>,
    recording: LastingFault,
}

impl Replication {
    pub(super) fn new(
        membership: &Arc<Membership>,
        notices: &Arc<Notices>,
        meter: &Arc<Meter>,
        paced: bool,
    ) -> Self {
        Self {
            local: Arc::clone(&membership.local),
            ownership: Arc::clone(&membership.ownership),
            membership: Arc::clone(membership),
            notices: Arc::clone(notices),
            meter: Arc::clone(meter),
            paced,
            pace: Mutex::new((
                Pace::new(membership.local.profile.network_bytes_per_second),
                Instant::now(),
            )),
            swept_at: Mutex::default(),
            recording: LastingFault::default(),
        }
    }

    /// The streams are spread over `runtimes`, which are not empty.
    pub(super) async fn run(self: &Arc<Self>, runtimes: &[Handle]) {
        tokio::join!(self.start_streams(runtimes), self.keep_recording(), self.open_promoted());
    }

    /// Each journal has a stream, which ends with it.
    async fn start_streams(self: &Arc<Self>, runtimes: &[Handle]) {
        let (mut views, mut streams, mut started) =
            (self.ownership.subscribe(), JoinSet::new(), BTreeMap::new());
        let mut runtimes = runtimes.iter().cycle();
        loop {
            views.mark_unchanged();
            let (view, journals) = {
                let ownership = self.ownership.lock();
                (self.ownership.view(), ownership.feeds.journals().clone())
            };
            for (&to, journal) in &journals {
                // Woken by the view itself, streams would run in a random order, and a simulation must not.
                journal.noted.notify_one();
                if !started.get(&to).is_some_and(|it| Arc::ptr_eq(it, journal))
                    && let Some(stream) =
                        view.as_ref().and_then(|view| Stream::new(self, view, to, journal))
                    && let Some(runtime) = runtimes.next()
                {
                    streams.spawn_on(stream.run(), runtime);
                }
            }
            started = journals;
            tokio::select! {
                biased;
                _ = views.changed() => {}
                Some(Err(ended)) = streams.join_next() => if ended.is_panic() {
                    std::panic::resume_unwind(ended.into_panic());
                },
            }
        }
    }

    async fn open_promoted(&self) {
        let mut views = self.ownership.subscribe();
        loop {
            views.mark_unchanged();
            let promoted = self.ownership.lock().matching(|it| it.status == Status::Promoted);
            if promoted.is_empty() {
                let _ = views.changed().await;
                continue;
            }
            self.membership.wait_out_other_servers().await;
            self.ownership.change(|ownership| {
                if ownership.lost_leases_end().is_none() {
                    ownership.shift(&promoted, Status::Promoted, Status::Serving);
                }
            });
        }
    }

    pub(super) fn note_sweep(&self) {
        *self.swept_at.lock() = Some(Instant::now());
    }

    fn may_ask_for_items(&self) -> bool {
        self.swept_at.lock().is_none_or(|it| it.elapsed() > SWEEP_TIME)
    }

    pub(super) fn report(&self, figures: &mut Figures) {
        let (map, me) =
            self.ownership.view().map(|it| (Arc::clone(&it.map), it.me)).unwrap_or_default();
        let held =
            map.partitions().filter(|&it| me.is_some_and(|me| map.in_step(it).contains(&me)));
        report! { figures.gauge:
            "cluster_replicas" "Further copies that each partition should have." => u64::from(map.replicas()),
            "cluster_partitions_replicated" "Partitions of which this node is a replica." => held.count(),
            "cluster_partitions_short_of_replicas" "Partitions with fewer replicas than they should have." => map.partitions().filter(|&it| map.is_short_of_replicas(it)).count(),
            "cluster_replica_recording_failing" "1 while changes of replicas cannot be put in the map." => self.recording.stands(),
        }
    }
}
