//! How much memory and traffic each partition accounts for.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use crate::cluster::Cluster;
use crate::cluster::map::{Map, NodeId};
use crate::peer::message::Message;
use crate::store::Partition;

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

pub(crate) struct Meter {
    read_at: Instant,
    /// For each partition, its count of traffic when last read, and its moving average.
    partitions: Vec<(u64, f64)>,
    pub recent_bytes_per_second: f64,
}

impl Meter {
    pub(crate) fn new(now: Instant) -> Self {
        Self { read_at: now, partitions: Vec::new(), recent_bytes_per_second: 0.0 }
    }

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

impl Cluster {
    pub(crate) async fn measure(&self) {
        loop {
            sleep(INTERVAL).await;
            let tallies = self.store.tallies(self.clock.now());
            self.meter.lock().read(tallies.iter().map(|it| it.traffic_bytes), Instant::now());
        }
    }

    /// The measurements of the partitions that this node serves.
    pub(crate) fn report(&self) -> Report {
        let (store, now) = (&self.store, self.clock.now());
        let (tallies, footprint, view) = (store.tallies(now), store.footprint(now), self.view());
        let room = Room {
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
        let meter = self.meter.lock();
        let ours = (0..).zip(tallies).zip(routes).filter(|(_, route)| Some(**route) == node);
        let partitions = ours.map(|((partition, tally), _)| PartitionLoad {
            partition,
            items: tally.items,
            bytes: tally.bytes + (tally.items as f64 * footprint.item_overhead_bytes) as u64,
            bytes_per_second: meter.rate(partition),
        });
        Report {
            node,
            epoch: view.as_ref().map_or(0, |view| view.map.epoch),
            serving: self.may_serve(),
            memory_limit_bytes: self.store.limit_bytes() as u64,
            recent_bytes_per_second: meter.recent_bytes_per_second,
            partitions: partitions.collect(),
            room: Some(room),
        }
    }

    /// Each member's report, or why there is none, in the order of `map.members`.
    pub(crate) async fn reports(&self, map: &Map) -> Vec<Result<Report, String>> {
        let members: Vec<_> = map.members.iter().collect();
        let replies = self.ask_all::<Report>(&members, &Message::Report).await;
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
