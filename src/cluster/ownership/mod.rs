//! What this node does about each partition, and how that follows the map.
//!
//! A node serves a partition only while its gate in the store is open, and only this module moves
//! gates. One owner at a time follows from three rules:
//!
//! - A source closes its gate before it tells the target to open its own, and opens it again only
//!   once the target has promised that it did not and never will, or has been expelled.
//! - Any other change of owner expels the old one, whose right to serve has ended by then.
//! - Items belong to a *term*, a number that rises whenever the partition changes hands. A node
//!   that owns a partition in another term starts it empty.
//!   The exception is a replica that was in step, whose items are the old owner's.

mod claims;
mod feeds;
mod follow;
mod table;

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::watch;
use tokio::time::sleep_until;

pub(crate) use self::feeds::FeedState;
pub(crate) use self::table::{Debt, OwnershipTable, PartitionState, Status};
use super::Local;
use super::map::{Map, NodeId};
use crate::peer::{Routes, Sender};
use crate::store::Partition;

/// A consistent picture of the cluster, for routing.
#[derive(Debug)]
pub(crate) struct View {
    pub map: Arc<Map>,
    /// Our id, while we are a member.
    pub me: Option<NodeId>,
    /// Whom to ask for each partition: the map's owner, unless we know better.
    pub routes: Vec<NodeId>,
}

impl Routes for View {
    fn sender(&self) -> Sender {
        Sender { cluster: self.map.cluster, epoch: self.map.epoch }
    }

    fn owners(&self) -> &[NodeId] {
        &self.routes
    }

    fn address(&self, node: NodeId) -> Option<&str> {
        Some(&self.map.member(node)?.profile.address)
    }

    fn me(&self) -> Option<NodeId> {
        self.me
    }

    fn has_leases(&self) -> bool {
        self.map.has_leases()
    }

    fn replicas(&self, partition: Partition) -> Option<&[NodeId]> {
        (self.map.replicas() > 0).then(|| self.map.in_step(partition))
    }
}

/// The table behind its lock, and the view of it that others read without that lock.
pub(crate) struct Ownership {
    pub(super) local: Arc<Local>,
    table: Mutex<OwnershipTable>,
    view: watch::Sender<Option<Arc<View>>>,
}

impl Ownership {
    pub(super) fn new(local: &Arc<Local>) -> Self {
        Self { local: Arc::clone(local), table: Mutex::default(), view: watch::Sender::new(None) }
    }

    /// For reading the table, or to keep it from changing.
    pub(crate) fn lock(&self) -> MutexGuard<'_, OwnershipTable> {
        self.table.lock()
    }

    /// Changes the table, and makes the store's gates and the view follow.
    pub(super) fn change<T>(&self, change: impl FnOnce(&mut OwnershipTable) -> T) -> T {
        let mut table = self.table.lock();
        let result = change(&mut table);
        self.view.send_replace(table.enact(&self.local.store, self.local.now()).map(Arc::new));
        result
    }

    /// A borrow of the view is a lock that comes after the table's, so take no other while it lasts.
    pub(crate) fn subscribe(&self) -> watch::Receiver<Option<Arc<View>>> {
        self.view.subscribe()
    }

    pub(crate) fn view(&self) -> Option<Arc<View>> {
        self.view.borrow().clone()
    }

    /// The newest map that this node has seen.
    pub(crate) fn map(&self) -> Option<Arc<Map>> {
        self.view.borrow().as_ref().map(|view| Arc::clone(&view.map))
    }

    /// The same, once there is one.
    pub(crate) async fn first_map(&self) -> Arc<Map> {
        let mut views = self.view.subscribe();
        loop {
            if let Some(map) = self.map() {
                return map;
            }
            let _ = views.changed().await;
        }
    }

    /// Waits until no lease that a lost owner gave can still be running.
    pub(super) async fn wait_out_lost_leases(&self) {
        let lost_leases_end = || self.lock().lost_leases_end();
        while let Some(end) = lost_leases_end() {
            sleep_until(end).await;
        }
    }
}
