//! Which members hold further copies of each partition.
//!
//! A partition's *followers* are the members that its owner sends its changes to. A follower is *in
//! step* once it has been filled, and from then on has every write that was acknowledged. Only the
//! owner puts one in step, and only one that is in step can take over with the items.

use serde::{Deserialize, Serialize};

use super::{Map, NodeId};
use crate::store::Partition;

/// Each list has an entry for each partition.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Replication {
    pub(super) replicas: u8,
    /// Where the replicas should be once the plan has ended.
    pub(super) wanted: Vec<Vec<NodeId>>,
    pub(super) in_step: Vec<Vec<NodeId>>,
    /// The last term that did not begin with a replica's items.
    restarted_in: Vec<u32>,
}

impl Map {
    /// How many further copies of each partition there should be.
    pub(crate) fn replicas(&self) -> u8 {
        self.replication.as_ref().map_or(0, |it| it.replicas)
    }

    /// Call it while nothing is moving.
    pub(crate) fn set_replicas(&mut self, replicas: u8) {
        let none = vec![Vec::new(); self.owners.len()];
        let first = Replication {
            replicas,
            wanted: none.clone(),
            in_step: none,
            restarted_in: self.terms.clone(),
        };
        let replication = Replication { replicas, ..self.replication.take().unwrap_or(first) };
        self.replication = (replicas > 0).then_some(replication);
    }

    pub(crate) fn in_step(&self, partition: Partition) -> &[NodeId] {
        self.replication.as_ref().map_or(&[], |it| &it.in_step[usize::from(partition)])
    }

    /// The followers that are not in step yet.
    pub(crate) fn unfilled(&self, partition: Partition) -> impl Iterator<Item = NodeId> {
        let wanted =
            self.replication.as_ref().map_or(&[][..], |it| &it.wanted[usize::from(partition)]);
        let moving = self.replication.as_ref().and_then(|_| {
            let at = self.moves().binary_search_by_key(&partition, |it| it.partition).ok()?;
            Some(self.moves()[at])
        });
        // A stand-in's items go back to the claimant by an ordinary move, which leaves replicas out.
        let is_replicated =
            self.claim(partition).is_none() && moving.is_none_or(|it| it.by_replica);
        let all = moving.map(|it| it.to).into_iter().chain(wanted.iter().copied());
        all.filter(move |it| {
            is_replicated && *it != self.owner(partition) && !self.in_step(partition).contains(it)
        })
    }

    pub(crate) fn followers(&self, partition: Partition) -> impl Iterator<Item = NodeId> {
        self.in_step(partition).iter().copied().chain(self.unfilled(partition))
    }

    pub(crate) fn is_short_of_replicas(&self, partition: Partition) -> bool {
        self.in_step(partition).len() < self.replicas().into()
    }

    /// Whether every owner since `term` has taken the partition over as a replica that was in step.
    pub(crate) fn has_carried_on(&self, partition: Partition, term: u32) -> bool {
        let restarted_in =
            self.replication.as_ref().map(|it| it.restarted_in[usize::from(partition)]);
        restarted_in.is_some_and(|it| it <= term) && term < self.term(partition)
    }

    /// False unless `follower` was waiting to be filled.
    pub(crate) fn put_in_step(&mut self, partition: Partition, follower: NodeId) -> bool {
        let is_due = self.unfilled(partition).any(|it| it == follower);
        let replication = self.replication.as_mut().filter(|_| is_due);
        replication.map(|it| it.in_step[usize::from(partition)].push(follower)).is_some()
    }

    pub(crate) fn drop_replica(&mut self, partition: Partition, replica: NodeId) {
        if let Some(Replication { in_step, .. }) = &mut self.replication {
            in_step[usize::from(partition)].retain(|&it| it != replica);
        }
    }

    /// Takes a member out of step for every partition.
    pub(crate) fn drop_replicas_on(&mut self, member: NodeId) {
        self.partitions().for_each(|it| self.drop_replica(it, member));
    }

    /// Makes a replica the owner, `terms` later. The old owner, if it is still a member, takes its place.
    pub(super) fn promote(&mut self, partition: Partition, replica: NodeId, terms: u32) {
        let at = usize::from(partition);
        let old = std::mem::replace(&mut self.owners[at], replica);
        let old = self.member(old).map(|it| it.id);
        self.terms[at] += terms;
        if let Some(Replication { in_step, .. }) = &mut self.replication {
            in_step[at].retain(|&it| it != replica);
            in_step[at].extend(old);
        }
    }

    /// Gives a partition to an owner that was no replica of it, `terms` later.
    pub(super) fn reassign(&mut self, partition: Partition, owner: NodeId, terms: u32) {
        let at = usize::from(partition);
        self.owners[at] = owner;
        self.terms[at] += terms;
        if let Some(Replication { in_step, restarted_in, .. }) = &mut self.replication {
            in_step[at].clear();
            restarted_in[at] = self.terms[at];
        }
    }

    pub(super) fn are_replicas_sound(&self) -> bool {
        let Some(Replication { wanted, in_step, restarted_in, .. }) = &self.replication else {
            return self.moves().iter().all(|it| !it.by_replica);
        };
        [wanted.len(), in_step.len(), restarted_in.len()] == [self.owners.len(); 3]
            && self.moves().is_sorted_by_key(|it| it.partition)
            && wanted.iter().chain(in_step).flatten().all(|&id| self.member(id).is_some())
            && in_step.iter().zip(&self.owners).all(|(in_step, owner)| !in_step.contains(owner))
    }

    /// Places the replicas anew if need be, and drops those that others have taken over from.
    pub(super) fn settle_replicas(&mut self, parent: &Self) {
        self.place_replicas(parent);
        let (is_held, final_owners) = (self.awaits_return(), self.final_owners());
        for partition in
            self.partitions().filter(|_| self.replication.is_some()).collect::<Vec<_>>()
        {
            let at = usize::from(partition);
            let is_complete = !is_held
                && final_owners[at] == self.owners[at]
                && self.unfilled(partition).next().is_none();
            if let Some(Replication { wanted, in_step, .. }) =
                self.replication.as_mut().filter(|_| is_complete)
            {
                in_step[at].retain(|it| wanted[at].contains(it));
            }
        }
        for partition in parent.partitions() {
            for id in parent.followers(partition) {
                let is_kept = match parent.in_step(partition).contains(&id) {
                    true => self.in_step(partition).contains(&id),
                    false => self.followers(partition).any(|it| it == id),
                };
                let (epoch, is_dropped) = (self.epoch, id != self.owner(partition) && !is_kept);
                if is_dropped && let Some(member) = self.member_mut(id) {
                    member.dropped_at = epoch;
                }
            }
        }
    }
}
