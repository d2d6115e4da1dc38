//! Moving partitions between nodes while they are in use, in two phases.
//!
//! 1. **Copy.** The source goes on serving, and streams the items. The change feed names each key
//!    that changes meanwhile, and it sends that key's new state down the same ordered link.
//!    The target serves none of it, so giving up is just discarding.
//! 2. **Hand-over.** The source stops serving, sends the last changes, and tells the target to start.
//!    Requests that fall in between bounce and are sent again, for about one round trip.
//!
//! The source later records the move in the map, but no request waits for that: until then it points
//! callers to the target. Each source works through its own moves of the plan, so a plan needs no
//! coordinator to carry on.
//!
//! A frame may arrive long after its sender gave up on it. Each copy has a link and a number of its
//! own, so a late frame can neither add to a later copy nor call it off. A copy changes nothing but
//! its own items until the hand-over, which the target refuses once the source has asked about it.

mod admission;
mod copy;
mod intake;
mod pace;
mod record;
mod source;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::task::yield_now;

pub(super) use self::intake::Intake;
pub(super) use self::pace::Pace;
use super::balance::meter::Meter;
use super::map::{Map, NodeId};
use super::{Local, Membership, Notices, Ownership, Rejoin, Status};
use crate::base::Seconds;
use crate::store::{Partition, ScanCursor};
use crate::telemetry::LastingFault;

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
    /// The copy's number, and the source's time. The first release sends neither.
    #[serde(default)]
    copy: Option<u64>,
    #[serde(default)]
    now: Option<Seconds>,
    /// Those of the partitions for which the source has stood in for the target. Its notes come next.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    noted: Vec<Partition>,
}

/// The reply to a frame of items, as one byte. Any but `Stored` ends the copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Receipt {
    CalledOff = 0,
    Stored = 1,
    NoMemory = 2,
    TooLarge = 3,
}

impl From<Receipt> for u8 {
    fn from(receipt: Receipt) -> Self {
        receipt as Self
    }
}

/// The high half of a copy's number tells the source's process, and the low half counts its copies.
/// The top bit sets it apart from the numbers that a target gives to copies that come without one.
fn first_copy(process: u64) -> u64 {
    process << 32 | 1 << 63
}

/// Whether the source began the copy `open` after the one that a message is `about`.
fn is_later(open: u64, about: Option<u64>) -> bool {
    about.is_some_and(|about| open >> 32 == about >> 32 && open > about)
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
    /// The copy's number. The first release sends none.
    #[serde(default)]
    copy: Option<u64>,
}

pub(super) struct Migration {
    local: Arc<Local>,
    ownership: Arc<Ownership>,
    membership: Arc<Membership>,
    rejoin: Arc<Rejoin>,
    notices: Arc<Notices>,
    meter: Arc<Meter>,
    paced: bool,
    pub sending: LastingFault,
    pub recording: LastingFault,
}

impl Migration {
    pub(super) fn new(
        membership: &Arc<Membership>,
        rejoin: &Arc<Rejoin>,
        notices: &Arc<Notices>,
        meter: &Arc<Meter>,
        paced: bool,
    ) -> Self {
        Self {
            local: Arc::clone(&membership.local),
            ownership: Arc::clone(&membership.ownership),
            membership: Arc::clone(membership),
            rejoin: Arc::clone(rejoin),
            notices: Arc::clone(notices),
            meter: Arc::clone(meter),
            paced,
            sending: LastingFault::default(),
            recording: LastingFault::default(),
        }
    }

    pub(super) async fn run(&self) {
        tokio::join!(
            self.send_partitions(),
            self.keep_recording(),
            self.log_ends_of_plans(),
            self.keep_clearing(),
            self.keep_repaying()
        );
    }

    /// Removes the items of partitions that have left, or that must start afresh.
    async fn keep_clearing(&self) {
        self.rejoin.vet_loaded_items().await;
        let mut views = self.ownership.subscribe();
        loop {
            let cluster = views.borrow_and_update().as_ref().map(|view| view.map.cluster);
            // Nothing is served from or copied into these until they have been cleared.
            let partitions = {
                let ownership = self.ownership.lock();
                ownership.matching(|it| it.leftovers && !ownership.is_leaving)
            };
            if partitions.is_empty() {
                let _ = views.changed().await;
                continue;
            }
            let unchanged = |map: Option<&Map>| map.map(|map| map.cluster) == cluster;
            let mut cursor = Some(ScanCursor::default());
            while let Some(from) = cursor.filter(|_| unchanged(self.ownership.map().as_deref())) {
                let (keys, next) = self.local.store.keys_of(&partitions, from, self.local.now());
                for keys in keys.chunks(1024) {
                    self.local.store.forget(keys, self.local.now());
                    yield_now().await;
                }
                if let Some(&(hash, _)) = keys.first() {
                    self.local.store.trim_index(hash, self.local.now());
                }
                cursor = next;
            }
            for (hash, key) in self.local.store.unstable_keys(&partitions, self.local.now()) {
                self.local.store.batch(self.local.now()).set_stable(hash, &key, true);
            }
            self.repay_overdraft().await;
            let waited_for: BTreeSet<_> = self
                .ownership
                .lock()
                .matching(|it| it.status == Status::Clearing)
                .into_iter()
                .collect();
            if !waited_for.is_empty() {
                self.membership.wait_out_other_servers().await;
            }
            self.ownership.wait_out_lost_leases().await;
            self.ownership.change(|ownership| {
                // One that has become ours since the wait began has another round to go.
                let is_done = |it: &Partition| {
                    waited_for.contains(it) || !ownership.all_are(&[*it], Status::Clearing)
                };
                let done: Vec<_> = partitions.iter().copied().filter(is_done).collect();
                if unchanged(ownership.map.as_deref()) {
                    ownership.cleared(&done);
                }
            });
        }
    }
}
