//! The state of each partition, and the gates and routes that follow from it.

use std::sync::Arc;

use tokio::time::Instant;

use super::View;
use super::claims::Notes;
use super::feeds::Feeds;
use crate::base::Seconds;
use crate::cluster::Loaded;
use crate::cluster::map::{Map, NodeId};
use crate::store::{Gate, Partition, Store};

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
    /// A replica, or on its way to being one.
    Following,
    /// Ours with a replica's items, once nobody else can be serving it.
    Promoted,
    /// Closed, while the map is asked to give it to a replica.
    Yielding,
}

impl Status {
    pub(crate) fn is_served(self) -> bool {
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
    /// Whether the store holds a snapshot's items of it, on which this node has a claim.
    pub saved: bool,
}

/// How much of the overdraft is to be repaid by eviction.
#[derive(Default)]
pub(crate) struct Debt {
    /// The store's count of evicted items, up to which they call for no further repayment.
    pub counted: u64,
    pub due_bytes: usize,
}

impl Debt {
    /// Nothing is due for the evictions so far.
    pub(crate) fn none(store: &Store, now: Seconds) -> Self {
        Self { counted: store.evicted_items(now), due_bytes: 0 }
    }
}

#[derive(Default)]
pub(crate) struct OwnershipTable {
    pub map: Option<Arc<Map>>,
    pub me: Option<NodeId>,
    /// A cluster, and a leader that died. Maps that list it may still be on their way.
    pub fenced: Option<(u64, NodeId)>,
    /// The epoch of a recovery that this node has agreed to. A member takes up no map before it.
    pub promised: u64,
    /// Once set, every gate is closed and the items stay as they are.
    pub is_leaving: bool,
    /// A snapshot's items that await judgement, and the number of partitions that they are in.
    pub loaded: Option<(usize, Loaded)>,
    pub debt: Debt,
    pub feeds: Feeds,
    pub notes: Notes,
    pub(super) all: Vec<PartitionState>,
    /// As they are in the store.
    pub(super) gates: Vec<Gate>,
    last_copy: u64,
    /// When the leases of the last owner that was lost have all run out.
    pub(super) lost_leases_end: Option<Instant>,
}

impl OwnershipTable {
    pub(crate) fn get(&self, partition: Partition) -> Option<PartitionState> {
        self.all.get(usize::from(partition)).copied()
    }

    pub(crate) fn all_are(&self, partitions: &[Partition], status: Status) -> bool {
        partitions
            .iter()
            .all(|&partition| self.get(partition).is_some_and(|it| it.status == status))
    }

    pub(crate) fn matching(&self, wanted: impl Fn(&PartitionState) -> bool) -> Vec<Partition> {
        (0..).zip(&self.all).filter(|(_, it)| wanted(it)).map(|(partition, _)| partition).collect()
    }

    pub(crate) fn is_recovering(&self) -> bool {
        self.me.is_some() && self.map.as_ref().is_some_and(|map| map.epoch < self.promised)
    }

    pub(crate) fn new_copy(&mut self) -> Status {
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
                state.saved &= to != Status::Serving;
                // Items that were given away, or that came only in part, are of no more use. Among
                // saved items they may stay, since the stand-in has noted their keys.
                state.leftovers |= !state.saved
                    && matches!(to, Status::Absent | Status::Handed { arrived: true, .. });
            }
        }
    }

    /// `None` if no lease of a lost owner can be running.
    pub(crate) fn lost_leases_end(&self) -> Option<Instant> {
        self.lost_leases_end.filter(|end| Instant::now() < *end)
    }

    /// Whether a snapshot's items may yet be served, or a lost owner's copies.
    pub(crate) fn is_opening(&self) -> bool {
        self.loaded.is_some()
            || self.lost_leases_end().is_some()
            || self
                .all
                .iter()
                .any(|it| it.saved || matches!(it.status, Status::Clearing | Status::Promoted))
    }

    /// The leftovers of these partitions are gone. It does nothing until [`Self::lost_leases_end`].
    pub(crate) fn cleared(&mut self, partitions: &[Partition]) {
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

    fn gate(&self, map: &Map, partition: Partition) -> Gate {
        let is_in_step = || self.me.is_some_and(|me| map.in_step(partition).contains(&me));
        match self.all[usize::from(partition)].status {
            _ if self.is_leaving => Gate::Closed,
            Status::Serving | Status::Sending if self.feeds.of(partition).is_empty() => Gate::Open,
            Status::Serving | Status::Sending => Gate::Journaled,
            // Without a lease, a replica would not know that it had been dropped.
            Status::Following if map.has_leases() && is_in_step() => Gate::Reads,
            Status::Promoted if map.has_leases() => Gate::Reads,
            _ => Gate::Closed,
        }
    }

    /// Sets the gates to match, and returns the new view if there is a map.
    pub(crate) fn enact(&mut self, store: &Store, now: Seconds) -> Option<View> {
        let map = self.map.clone()?;
        let wanted = map.partitions().map(|it| (it, self.gate(&map, it)));
        let changed = wanted.filter(|&(it, gate)| gate != self.gates[usize::from(it)]);
        let (opening, closing): (Vec<_>, Vec<_>) = changed.partition(|(_, gate)| gate.is_open());
        store.set_gates(&closing, now);
        self.feeds.enact(store, now);
        self.notes.enact(store, now);
        let was_closed =
            opening.iter().map(|it| it.0).filter(|&it| !self.gates[usize::from(it)].is_open());
        pass_on_unstable_keys(store, &was_closed.collect::<Vec<_>>(), now);
        store.set_gates(&opening, now);
        for (partition, gate) in opening.into_iter().chain(closing) {
            self.gates[usize::from(partition)] = gate;
        }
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

/// A promoted replica may have changes that the other replicas lack. They get them before any
/// client sees them.
fn pass_on_unstable_keys(store: &Store, partitions: &[Partition], now: Seconds) {
    if !partitions.is_empty() {
        let keys = store.unstable_keys(partitions, now);
        let mut batch = store.batch(now);
        for (hash, key) in &keys {
            batch.note_in_journals(*hash, key);
            batch.set_stable(*hash, key, true);
        }
    }
}
