//! Moving partitions between nodes while they are in use, in two phases.
//!
//! 1. **Copy.** The source goes on serving, and streams the items. It notes each key that changes
//!    meanwhile, and sends that key's new state down the same ordered link. The target serves none of
//!    it, so giving up is just discarding.
//! 2. **Hand-over.** The source stops serving, sends the last changes, and tells the target to start.
//!    Requests that fall in between bounce and are sent again, for about one round trip.
//!
//! The source then records the move in the map, but no request waits for that: until then it points
//! callers to the target. Each source works through its own moves of the plan, so a plan needs no
//! coordinator to carry on.

mod intake;
mod pace;
mod source;

use serde::{Deserialize, Serialize};
use tokio::task::yield_now;

pub(super) use self::intake::Intake;
use super::Cluster;
use super::map::{Map, NodeId};
use crate::store::{Partition, ScanCursor};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Begin {
    /// The source's, in case the target has not seen the plan.
    map: Box<Map>,
    from: NodeId,
    to: NodeId,
    partitions: Vec<Partition>,
    recent_flushes: Vec<u64>,
    /// Seconds until a delayed flush that the source is waiting for.
    flush_in: Option<u32>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct HandOver {
    /// The target gives out only higher tokens, so no key sees one twice.
    last_cas: u64,
    /// The traffic of each partition.
    bytes_per_second: Vec<f64>,
}

/// About one of the partitions of a hand-over, since all or none of them arrive.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Settle {
    cluster: u64,
    to: NodeId,
    partition: Partition,
    /// The term in which the source held it.
    term: u32,
}

impl Cluster {
    /// Removes the items of partitions that have left, or that must start afresh.
    pub(super) async fn clear_leftovers(&self) {
        self.vet_loaded_items().await;
        let mut views = self.view.subscribe();
        loop {
            let cluster = views.borrow_and_update().as_ref().map(|view| view.map.cluster);
            // Nothing is served from or copied into these until they have been cleared.
            let partitions = self.holdings.lock().matching(|it| it.leftovers);
            if partitions.is_empty() {
                let _ = views.changed().await;
                continue;
            }
            let unchanged = |map: Option<&Map>| map.map(|map| map.cluster) == cluster;
            let mut cursor = Some(ScanCursor::default());
            while let Some(from) = cursor.filter(|_| unchanged(self.map().as_deref())) {
                let (keys, next) = self.store.keys_of(&partitions, from, self.clock.now());
                for keys in keys.chunks(1024) {
                    self.store.forget(keys, self.clock.now());
                    yield_now().await;
                }
                cursor = next;
            }
            self.wait_out_lost_leases().await;
            self.hold(|holdings| {
                if unchanged(holdings.map.as_deref()) {
                    holdings.cleared(&partitions);
                }
            });
        }
    }
}
