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

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::map::{Map, NodeId};
use super::{Loaded, Local};
use crate::base::Seconds;
use crate::peer::{COPY_LEASE, Routes, Sender};
use crate::store::{Partition, Store};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Absent,
    /// Ours, once leftover items have been cleared away and a lost owner's leases have run out.
    Clearing,
    Serving,
    /// Serving, and being copied to another node.
    Sending,
    /// Offered to a target, which may or may not have it. With `arrived`, it has.
    Handed {
        to: NodeId,
        arrived: bool,
    },
    /// Being filled by the copy with this number.
    Receiving(u64),
}

impl Status {
    pub(super) fn is_served(self) -> bool {
        matches!(self, Self::Serving | Self::Sending)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct PartitionState {
    pub status: Status,
    /// One ahead of the map's between a hand-over and its being recorded.
    pub term: u32,
    /// Whether the store may hold items of it that must never be served.
    pub leftovers: bool,
}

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

    pub(super) fn subscribe(&self) -> watch::Receiver<Option<Arc<View>>> {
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

/// How much of the overdraft is to be repaid by eviction.
#[derive(Default)]
pub(super) struct Debt {
    /// The store's count of evicted items, up to which they call for no further repayment.
    pub counted: u64,
    pub due_bytes: usize,
}

impl Debt {
    /// Nothing is due for the evictions so far.
    pub(super) fn none(store: &Store, now: Seconds) -> Self {
        Self { counted: store.evicted_items(now), due_bytes: 0 }
    }
}

#[derive(Default)]
pub(crate) struct OwnershipTable {
    pub map: Option<Arc<Map>>,
    pub me: Option<NodeId>,
    /// A cluster, and a leader that died. Maps that list it may still be on their way.
    pub fenced: Option<(u64, NodeId)>,
    /// A snapshot's items that await judgement, and the number of partitions that they are in.
    pub loaded: Option<(usize, Loaded)>,
    pub(super) debt: Debt,
    all: Vec<PartitionState>,
    /// Partitions whose gate is not yet what their status says.
    changed: Vec<Partition>,
    last_copy: u64,
    /// When the leases of the last owner that was lost have all run out.
    lost_leases_end: Option<Instant>,
}

impl OwnershipTable {
    pub(crate) fn get(&self, partition: Partition) -> Option<PartitionState> {
        self.all.get(usize::from(partition)).copied()
    }

    pub(super) fn all_are(&self, partitions: &[Partition], status: Status) -> bool {
        partitions
            .iter()
            .all(|&partition| self.get(partition).is_some_and(|it| it.status == status))
    }

    pub(super) fn matching(&self, wanted: impl Fn(&PartitionState) -> bool) -> Vec<Partition> {
        (0..).zip(&self.all).filter(|(_, it)| wanted(it)).map(|(partition, _)| partition).collect()
    }

    pub(super) fn new_copy(&mut self) -> Status {
        self.last_copy += 1;
        Status::Receiving(self.last_copy)
    }

    /// Moves those of `partitions` that are in status `from` to `to`, keeping their items.
    pub(crate) fn shift(&mut self, partitions: &[Partition], from: Status, to: Status) {
        for &partition in partitions {
            if let Some(state) =
                self.all.get_mut(usize::from(partition)).filter(|it| it.status == from)
            {
                state.status = to;
                state.term +=
                    u32::from(matches!((from, to), (Status::Receiving(_), Status::Serving)));
                // Items that were given away, or that came only in part, are of no more use.
                state.leftovers |=
                    matches!(to, Status::Absent | Status::Handed { arrived: true, .. });
                self.changed.push(partition);
            }
        }
    }

    /// `None` if no lease of a lost owner can be running.
    fn lost_leases_end(&self) -> Option<Instant> {
        self.lost_leases_end.filter(|end| Instant::now() < *end)
    }

    /// Whether a snapshot's items may yet be served, or a lost owner's copies.
    pub(super) fn is_opening(&self) -> bool {
        self.loaded.is_some()
            || self.lost_leases_end().is_some()
            || self.all.iter().any(|it| it.status == Status::Clearing)
    }

    /// The leftovers of these partitions are gone. It does nothing until [`Self::lost_leases_end`].
    pub(super) fn cleared(&mut self, partitions: &[Partition]) {
        if self.lost_leases_end().is_some() {
            return;
        }
        for &partition in partitions {
            if let Some(state) = self.all.get_mut(usize::from(partition)) {
                state.leftovers = false;
            }
        }
        self.shift(partitions, Status::Clearing, Status::Serving);
    }

    /// Takes up a newer map, or the first map of another cluster.
    pub(crate) fn follow(
        &mut self,
        map: Arc<Map>,
        me: Option<NodeId>,
        store: &Store,
        now: Seconds,
    ) {
        if self
            .map
            .as_ref()
            .is_none_or(|old| (old.cluster, old.owners.len()) != (map.cluster, map.owners.len()))
        {
            let (count, is_first) = (map.owners.len(), self.map.is_none());
            self.loaded.take_if(|(partitions, _)| !is_first || *partitions != count);
            let leftovers = self.loaded.is_some();
            if !leftovers {
                store.partition(count, now);
            }
            self.all = vec![PartitionState { status: Status::Absent, term: 0, leftovers }; count];
            self.changed.clear();
        }
        let plan_id = |map: &Map| map.plan.as_ref().map(|plan| plan.id);
        if plan_id(&map) != self.map.as_deref().and_then(plan_id) {
            // A plan predicts its evictions from the items that are there, so earlier evictions
            // must cost no more of them.
            self.debt = Debt::none(store, now);
        }
        store.raise_cas(map.cas_floor);
        // The floor rises with each loss of an owner, whose keys may still be lent.
        let has_lender = |map: &Map| map.members.iter().any(|it| it.profile.lends);
        if map.cas_floor != self.map.as_ref().map_or(0, |old| old.cas_floor)
            && (has_lender(&map) || self.map.as_deref().is_some_and(has_lender))
        {
            self.lost_leases_end = Some(Instant::now() + COPY_LEASE);
        }
        let must_wait = self.lost_leases_end().is_some();
        let mut targets = vec![None; map.owners.len()];
        map.moves().iter().for_each(|it| targets[usize::from(it.partition)] = Some(it.to));
        for (partition, state) in (0..).zip(&mut self.all) {
            let at = usize::from(partition);
            let (ours, term, target) = (me == Some(map.owners[at]), map.terms[at], targets[at]);
            let due = me.is_some() && target == me;
            let stands = me == self.me
                && match state.status {
                    Status::Serving if state.term == term + 1 => due,
                    _ if state.term != term => false,
                    Status::Absent => !ours,
                    Status::Clearing | Status::Serving | Status::Sending => ours,
                    Status::Handed { to, .. } => ours && target == Some(to),
                    Status::Receiving(_) => due,
                };
            if !stands {
                let emptied = matches!(
                    state.status,
                    Status::Absent | Status::Clearing | Status::Handed { arrived: true, .. }
                );
                let leftovers = state.leftovers || !emptied || (ours && must_wait);
                let status = match (ours, leftovers) {
                    (false, _) => Status::Absent,
                    (true, true) => Status::Clearing,
                    (true, false) => Status::Serving,
                };
                *state = PartitionState { status, term, leftovers };
                self.changed.push(partition);
            }
        }
        (self.map, self.me) = (Some(map), me);
    }

    /// Sets the gates to match, and returns the new view if there is a map.
    fn enact(&mut self, store: &Store, now: Seconds) -> Option<View> {
        let gates: Vec<_> = self
            .changed
            .drain(..)
            .map(|it| (it, self.all[usize::from(it)].status.is_served()))
            .collect();
        store.set_gates(&gates, now);
        let map = self.map.clone()?;
        let route = |(state, &owner): (&PartitionState, &NodeId)| match state.status {
            Status::Handed { to, .. } => to,
            Status::Serving | Status::Sending => self.me.unwrap_or(owner),
            _ => owner,
        };
        Some(View {
            routes: self.all.iter().zip(&map.owners).map(route).collect(),
            map,
            me: self.me,
        })
    }
}
