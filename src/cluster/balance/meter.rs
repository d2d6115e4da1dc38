//! How much memory and traffic each partition accounts for.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::Usage;
use crate::cluster::map::{Map, NodeId};
use crate::cluster::{Local, Membership, Message, Ownership, Status};
use crate::store::{Partition, Tally};

const INTERVAL: Duration = Duration::from_millis(500);
const HALF_LIFE_SECONDS: f64 = 5.0;

/// One node's measurements.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    /// The id under which it is a member.
    pub node: Option<NodeId>,
    /// Of its newest map, or 0.
    pub epoch: u64,
    pub serving: bool,
    pub memory_limit_bytes: u64,
    /// Traffic of all its partitions in the last half second.
    pub recent_bytes_per_second: f64,
    pub partitions: Vec<PartitionLoad>,
    /// `None` from a node of the first release.
    #[serde(default)]
    pub room: Option<Room>,
}

/// What a node can take in.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Room {
    /// Below zero while the node is over its limit.
    pub free_bytes: i64,
    /// The unused ends of pages, which each shard has once it holds items of many sizes.
    pub slack_bytes: u64,
    pub shards: u64,
    /// How far it may go over its limit to exchange partitions.
    pub max_overdraft_bytes: u64,
    /// False under `-M`.
    pub evicts: bool,
    pub max_item_bytes: usize,
    /// Sizes, each with the number of items that are up to a sixteenth smaller.
    pub item_sizes: Vec<(usize, u64)>,
    /// What it holds of other nodes' partitions.
    #[serde(default)]
    pub replica_bytes: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct PartitionLoad {
    pub partition: Partition,
    pub items: u64,
    /// With the items' rounding, and their share of the index and the history.
    pub bytes: u64,
    /// A moving average of requests' keys, values and overhead.
    pub bytes_per_second: f64,
}

/// The part of its memory that a node which reports no [`Room`] is taken to need for overheads.
const UNREPORTED_OVERHEAD: f64 = 0.125;
/// How much more an item may take in another node's index, whose tables fill and grow in steps.
const INDEX_DOUBT_BYTES: f64 = 1.5;

impl From<&PartitionLoad> for Usage {
    fn from(load: &PartitionLoad) -> Self {
        let PartitionLoad { items, bytes, bytes_per_second, .. } = *load;
        Self { partitions: 1, items, bytes, bytes_per_second: bytes_per_second.max(0.0) }
    }
}

impl Report {
    /// The totals of the partitions that the node serves.
    pub(crate) fn usage(&self) -> Usage {
        self.partitions.iter().map(Usage::from).sum()
    }

    /// The memory that the node has no use of for partitions, once it is as full as the others.
    pub(crate) fn reserved_bytes(&self, slack_per_shard: u64, item_bytes: f64) -> f64 {
        let limit = self.memory_limit_bytes as f64;
        let Some(room) = &self.room else { return limit * UNREPORTED_OVERHEAD };
        let new_slack =
            slack_per_shard.saturating_mul(room.shards).saturating_sub(room.slack_bytes);
        let free = room.free_bytes as f64 - new_slack as f64;
        let doubt = free.max(0.0) * INDEX_DOUBT_BYTES / (item_bytes + INDEX_DOUBT_BYTES);
        limit - (self.usage().bytes + room.replica_bytes) as f64 - (free - doubt)
    }
}

pub(crate) struct Rates {
    read_at: Instant,
    /// For each partition, its count of traffic when last read, and its moving average.
    partitions: Vec<(u64, f64)>,
    pub recent_bytes_per_second: f64,
}

impl Rates {
    pub(crate) fn rate(&self, partition: Partition) -> f64 {
        self.partitions.get(usize::from(partition)).map_or(0.0, |(_, rate)| *rate)
    }

    /// Carries on the average of a partition that has come from another node.
    pub(crate) fn adopt(&mut self, partition: Partition, rate: f64) {
        let at = usize::from(partition);
        self.partitions.resize(self.partitions.len().max(at + 1), (0, 0.0));
        self.partitions[at].1 = if rate.is_finite() { rate.max(0.0) } else { 0.0 };
    }

    fn read(&mut self, traffic: impl ExactSizeIterator<Item = u64>, now: Instant) {
        let seconds = (now - std::mem::replace(&mut self.read_at, now)).as_secs_f64().max(1e-3);
        let kept = (-seconds / HALF_LIFE_SECONDS).exp2();
        self.partitions.resize(traffic.len(), (0, 0.0));
        self.recent_bytes_per_second = 0.0;
        for ((counted, average), count) in self.partitions.iter_mut().zip(traffic) {
            let rate = count.saturating_sub(std::mem::replace(counted, count)) as f64 / seconds;
            *average = *average * kept + rate * (1.0 - kept);
            self.recent_bytes_per_second += rate;
        }
    }
}

pub(crate) struct Meter {
    local: Arc<Local>,
    ownership: Arc<Ownership>,
    membership: Arc<Membership>,
    pub rates: Mutex<Rates>,
}

impl Meter {
    pub(crate) fn new(membership: &Arc<Membership>) -> Self {
        let rates =
            Rates { read_at: Instant::now(), partitions: Vec::new(), recent_bytes_per_second: 0.0 };
        Self {
            local: Arc::clone(&membership.local),
            ownership: Arc::clone(&membership.ownership),
            membership: Arc::clone(membership),
            rates: Mutex::new(rates),
        }
    }

    pub(crate) async fn run(&self) {
        loop {
            sleep(INTERVAL).await;
            let tallies = self.local.store.tallies(self.local.now());
            self.rates.lock().read(tallies.iter().map(|it| it.traffic_bytes), Instant::now());
        }
    }

    /// The measurements of the partitions that this node serves.
    pub(crate) fn report(&self) -> Report {
        let (store, now) = (&self.local.store, self.local.now());
        let (tallies, footprint, view) =
            (store.tallies(now), store.footprint(now), self.ownership.view());
        let bytes = |tally: &Tally| {
            tally.bytes + (tally.items as f64 * footprint.item_overhead_bytes) as u64
        };
        let followed = self.ownership.lock().matching(|it| it.status == Status::Following);
        let room = Room {
            replica_bytes: followed
                .iter()
                .filter_map(|&it| tallies.get(usize::from(it)))
                .map(bytes)
                .sum(),
            free_bytes: footprint.free_bytes,
            slack_bytes: footprint.slack_bytes,
            shards: store.shard_count() as u64,
            max_overdraft_bytes: store.max_overdraft_bytes() as u64,
            evicts: store.evicts(),
            max_item_bytes: store.item_limit().bytes,
            item_sizes: store.stats(now).census.sizes().collect(),
        };
        let node = view.as_ref().and_then(|view| view.me);
        let routes = view.as_ref().map_or(&[][..], |view| &view.routes);
        let rates = self.rates.lock();
        let ours = (0..).zip(tallies).zip(routes).filter(|(_, route)| Some(**route) == node);
        let partitions = ours.map(|((partition, tally), _)| PartitionLoad {
            partition,
            items: tally.items,
            bytes: bytes(&tally),
            bytes_per_second: rates.rate(partition),
        });
        Report {
            node,
            epoch: view.as_ref().map_or(0, |view| view.map.epoch),
            serving: self.membership.may_serve(),
            memory_limit_bytes: self.local.store.limit_bytes() as u64,
            recent_bytes_per_second: rates.recent_bytes_per_second,
            partitions: partitions.collect(),
            room: Some(room),
        }
    }

    /// Each member's report, or why there is none, in the order of `map.members`.
    pub(crate) async fn reports(&self, map: &Map) -> Vec<Result<Report, String>> {
        let members: Vec<_> = map.members.iter().collect();
        let replies = self.local.ask_all::<Report>(&members, &Message::Report).await;
        let checked = members.iter().zip(replies).map(|(member, reply)| match reply {
            Ok(report) if report.node.is_some_and(|id| id != member.id) => {
                Err("it has restarted".to_owned())
            }
            Ok(mut report) => {
                report.partitions.retain(|it| usize::from(it.partition) < map.owners.len());
                Ok(report)
            }
            Err(error) => Err(error.to_string()),
        });
        checked.collect()
    }
}
