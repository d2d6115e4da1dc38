//! What a newer map makes of each partition's state.

use std::sync::Arc;

use tokio::time::Instant;

use super::{Debt, OwnershipTable, PartitionState, Status};
use crate::base::Seconds;
use crate::cluster::map::{Map, NodeId, RECOVERY_EPOCHS};
use crate::peer::COPY_LEASE;
use crate::store::{Gate, Partition, Store};

/// What a map says of one partition, to one node.
struct Duty {
    term: u32,
    is_ours: bool,
    /// Where it is moving to, and whether that is this node.
    target: Option<NodeId>,
    is_due: bool,
    is_follower: bool,
    is_in_step: bool,
}

impl PartitionState {
    /// Its status under the new map, if its items are still good.
    fn carried_on(self, duty: &Duty, map: &Map, partition: Partition) -> Option<Status> {
        let stands = match self.status {
            Status::Serving if self.term == duty.term + 1 => duty.is_due,
            Status::Following | Status::Yielding if self.term != duty.term => {
                let is_promoted = duty.is_ours && map.has_carried_on(partition, self.term);
                return is_promoted
                    .then_some(Status::Promoted)
                    .or(duty.is_in_step.then_some(Status::Following));
            }
            _ if self.term != duty.term => false,
            Status::Absent => !duty.is_ours,
            Status::Clearing
            | Status::Serving
            | Status::Sending
            | Status::Promoted
            | Status::Yielding => duty.is_ours,
            Status::Handed { to, .. } => duty.is_ours && duty.target == Some(to),
            Status::Receiving(_) => duty.is_due,
            Status::Following => duty.is_follower,
        };
        stands.then_some(self.status)
    }

    /// With `must_wait`, a partition that is now ours is not served at once.
    fn restarted(self, duty: &Duty, must_wait: bool) -> Self {
        let is_empty = matches!(
            self.status,
            Status::Absent | Status::Clearing | Status::Handed { arrived: true, .. }
        );
        let leftovers = !self.saved && (self.leftovers || !is_empty || (duty.is_ours && must_wait));
        let status = match (duty.is_ours, leftovers || self.saved) {
            (false, _) => Status::Absent,
            (true, true) => Status::Clearing,
            (true, false) => Status::Serving,
        };
        Self { status, term: duty.term, leftovers, saved: self.saved }
    }
}

impl OwnershipTable {
    /// Takes up a newer map, or the first map of another cluster.
    pub(crate) fn follow(
        &mut self,
        map: Arc<Map>,
        me: Option<NodeId>,
        store: &Store,
        now: Seconds,
    ) {
        let is_same =
            |old: &Arc<Map>| (old.cluster, old.owners.len()) == (map.cluster, map.owners.len());
        let is_same_node = self.map.as_ref().is_some_and(is_same) && me == self.me;
        if !self.map.as_ref().is_some_and(is_same) {
            self.start_afresh(map.owners.len(), store, now);
        }
        if !is_same_node {
            self.feeds.end_all(map.owners.len());
            self.promised = 0;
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
        self.follow_partitions(&map, me, is_same_node, store.limit_bytes());
        (self.map, self.me) = (Some(map), me);
    }

    fn start_afresh(&mut self, count: usize, store: &Store, now: Seconds) {
        let is_first = self.map.is_none();
        self.loaded.take_if(|(partitions, _)| !is_first || *partitions != count);
        let leftovers = self.loaded.is_some();
        if !leftovers {
            store.partition(count, now);
        }
        self.all = vec![
            PartitionState { status: Status::Absent, term: 0, leftovers, saved: false };
            count
        ];
        self.gates = vec![Gate::Closed; count];
        self.notes.start_afresh(count);
    }

    fn follow_partitions(
        &mut self,
        map: &Map,
        me: Option<NodeId>,
        is_same_node: bool,
        memory_bytes: usize,
    ) {
        // A replica that has been dropped may not know it yet.
        let must_wait =
            self.lost_leases_end().is_some() || map.members.iter().any(|it| it.dropped_at > 0);
        // A recovery may have lost the map that gave a partition to its replica.
        let old_epoch = self.map.as_ref().map_or(0, |it| it.epoch);
        let has_recovered = old_epoch + RECOVERY_EPOCHS / 2 < map.epoch;
        let process = me.and_then(|me| map.member(me)).map(|it| it.profile.process);
        let mut targets = vec![None; map.owners.len()];
        map.moves().iter().for_each(|it| targets[usize::from(it.partition)] = Some(it.to));
        for ((partition, state), target) in (0..).zip(&mut self.all).zip(targets) {
            let duty = Duty {
                term: map.term(partition),
                is_ours: me == Some(map.owner(partition)),
                target,
                is_due: me.is_some() && target == me,
                is_follower: map.followers(partition).any(|it| Some(it) == me),
                is_in_step: me.is_some_and(|me| map.in_step(partition).contains(&me)),
            };
            let (old, is_claimed) =
                (*state, map.claim(partition).is_some_and(|it| Some(it.process) == process));
            if old.saved && !is_claimed {
                state.lose_saved_items();
            }
            let is_sure = is_same_node && !(has_recovered && old.status == Status::Yielding);
            let carried = state.carried_on(&duty, map, partition).filter(|_| is_sure);
            *state = match carried {
                Some(status) => {
                    PartitionState { status, term: state.term.max(duty.term), ..*state }
                }
                None => state.restarted(&duty, must_wait),
            };
            if carried.is_none() && old.status.is_served() {
                self.feeds.abandon(partition);
            }
            let is_new = duty.is_ours && (carried.is_none() || old.term < duty.term);
            self.feeds.follow(map, old_epoch, partition, duty.is_ours, is_new);
            self.notes.follow(map, partition, duty.is_ours, is_new, memory_bytes);
        }
        self.feeds.forget_former_members(map);
    }
}
