//! The cluster map: who the members are, who owns each partition, and what is moving.
//!
//! Everything here is pure. A change is made to a copy, which gets the next epoch and then competes
//! for it in the map store.
//!
//! The first release drops the fields that it does not know, so nothing depends on them until every
//! member is of a later one: see [`Map::is_upgraded`].

mod departures;
mod lineage;
mod members;
mod placement;
mod replicas;
pub(crate) mod store;
#[cfg(test)]
pub(super) mod tests;
mod voters;

use serde::{Deserialize, Serialize};

pub(crate) use self::departures::{Claim, Departure, Leave};
pub(crate) use self::members::{Member, Profile, RELEASE, Role};
use self::replicas::Replication;
pub(crate) use self::voters::{Group, RECOVERY_EPOCHS};
use crate::peer::MAP_VERSION;
pub(crate) use crate::peer::routes::NodeId;
use crate::peer::routes::check_layout;
use crate::store::Partition;

/// The CAS tokens that the cluster reserves at a time.
pub(super) const CAS_WINDOW: u64 = 1 << 36;

/// What the loss of its owner adds to a partition's term.
pub(super) const LOSS_TERMS: u32 = 2;

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Map {
    pub version: u32,
    /// Chosen at random by the founder.
    pub cluster: u64,
    pub epoch: u64,
    /// In order of id.
    pub members: Vec<Member>,
    pub last_id: NodeId,
    /// The member that decides which map comes next, unless a Raft group or etcd does.
    #[serde(rename = "holder")]
    pub leader: Option<NodeId>,
    pub owners: Vec<NodeId>,
    /// For each partition, a number that a move raises by one and a loss by more. A node's items are
    /// good only for the term in which it held them, however many maps it has missed.
    pub terms: Vec<u32>,
    /// The running plan, or else the last one.
    pub plan: Option<Plan>,
    /// Tokens of members that are gone lie below this.
    pub cas_floor: u64,
    /// No member gives out a token above this.
    pub cas_ceiling: u64,
    /// Rises whenever the set of active members changes.
    pub discovery_version: u64,
    /// The epochs and fingerprints of the last few maps before it, if etcd keeps the map.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub lineage: Vec<(u64, u32)>,
    /// The Unix time of its commit to etcd, or its parent's if that is later. 0 if it is not known.
    #[serde(default, skip_serializing_if = "is_default")]
    pub committed_at: u32,
    /// The members that decide by Raft which map comes next.
    #[serde(default, skip_serializing_if = "is_default")]
    pub group: Option<Group>,
    /// Members that may not have heard yet that they need a lease, and so cannot be expelled.
    #[serde(default, skip_serializing_if = "is_default")]
    pub unaware: Vec<NodeId>,
    /// Former members that may come back, oldest first.
    #[serde(default, skip_serializing_if = "is_default")]
    pub departures: Vec<Departure>,
    /// At most one for each partition, in order.
    #[serde(default, skip_serializing_if = "is_default")]
    pub claims: Vec<Claim>,
    /// Whether its one member has stopped, after all the others.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_stopped: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub replication: Option<Replication>,
    /// Only during an edit: the members that do not answer whoever makes it. They get no new duty.
    #[serde(skip)]
    pub silent: Vec<NodeId>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Plan {
    /// The epoch of the map that started it.
    pub id: u64,
    /// For people, such as `add cache-3`.
    pub purpose: String,
    /// The moves still to be made, at most one for each partition. Only a move's source ends it,
    /// unless the source or the target is lost.
    pub moves: Vec<Move>,
    pub total_moves: usize,
    pub total_bytes: u64,
    pub moves_made: usize,
    pub bytes_moved: u64,
    pub cancelled: bool,
    /// Why some moves were not made, other than being cancelled.
    pub failure: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Move {
    pub partition: Partition,
    pub from: NodeId,
    pub to: NodeId,
    /// Its size when the plan was made.
    pub bytes: u64,
    /// Whether the target becomes a replica and then changes places with the owner.
    #[serde(default, skip_serializing_if = "is_default")]
    pub by_replica: bool,
}

impl Move {
    pub(crate) fn new(partition: Partition, from: NodeId, to: NodeId, bytes: u64) -> Self {
        Self { partition, from, to, bytes, by_replica: false }
    }
}

impl Map {
    /// A cluster of one. `partitions` is a power of two.
    pub(crate) fn found(cluster: u64, founder: Profile, partitions: usize, embedded: bool) -> Self {
        Self {
            version: MAP_VERSION,
            cluster,
            epoch: 1,
            members: vec![Member::new(1, Role::Active, founder)],
            last_id: 1,
            leader: embedded.then_some(1),
            owners: vec![1; partitions],
            terms: vec![1; partitions],
            plan: None,
            cas_floor: 0,
            cas_ceiling: CAS_WINDOW,
            discovery_version: 1,
            ..Self::default()
        }
    }

    /// Checks a map that came from elsewhere, so that other code may index by what it says.
    pub(crate) fn check(&self) -> Result<(), &'static str> {
        let partitions = self.owners.len();
        let known = |id| self.member(id).is_some();
        let mut moving = vec![false; partitions];
        let mut sound = |it: &Move| {
            let partition = usize::from(it.partition);
            self.owners.get(partition) == Some(&it.from)
                && it.to != it.from
                && known(it.to)
                && !std::mem::replace(&mut moving[partition], true)
        };
        let has_limits = |it: &Member| it.profile.weight() > 0.0;
        check_layout(self.version, partitions)?;
        if self.terms.len() != partitions {
            Err("the map has an impossible number of partitions")
        } else if !self.members.is_sorted_by(|a, b| a.id < b.id)
            || !self.members.iter().all(has_limits)
        {
            Err("the map's members are out of order or have no capacity")
        } else if !(self.owners.iter().chain(&self.leader).all(|&id| known(id))
            && self.moves().iter().all(&mut sound)
            && self.are_voters_sound()
            && self.are_replicas_sound()
            && self.are_claims_sound())
        {
            Err("the map contradicts itself")
        } else {
            Ok(())
        }
    }

    pub(crate) fn member(&self, id: NodeId) -> Option<&Member> {
        self.members.binary_search_by_key(&id, |it| it.id).ok().map(|at| &self.members[at])
    }

    pub(crate) fn member_mut(&mut self, id: NodeId) -> Option<&mut Member> {
        self.members.iter_mut().find(|it| it.id == id)
    }

    pub(crate) fn member_of(&self, process: u64) -> Option<&Member> {
        self.members.iter().find(|it| it.profile.process == process)
    }

    pub(crate) fn active(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|it| it.role == Role::Active)
    }

    /// The moves still to be made.
    pub(crate) fn moves(&self) -> &[Move] {
        self.plan.as_ref().map_or(&[], |plan| &plan.moves)
    }

    /// Whether a member has a partition, as its owner or a replica, or is due to receive one.
    pub(crate) fn relies_on(&self, id: NodeId) -> bool {
        self.owners.contains(&id)
            || self.moves().iter().any(|it| it.to == id)
            || self.partitions().any(|it| self.followers(it).any(|follower| follower == id))
    }

    pub(crate) fn partitions(&self) -> std::ops::Range<Partition> {
        0..self.owners.len() as Partition
    }

    pub(crate) fn owner(&self, partition: Partition) -> NodeId {
        self.owners[usize::from(partition)]
    }

    pub(crate) fn term(&self, partition: Partition) -> u32 {
        self.terms[usize::from(partition)]
    }

    /// The map that `edit` makes of this one, with the next epoch and all that follows from the edit.
    pub(super) fn successor<E>(
        &self,
        edit: impl FnOnce(&mut Self) -> Result<(), E>,
    ) -> Result<Self, E> {
        let mut next = Self { epoch: self.epoch + 1, ..self.clone() };
        if self.is_in_etcd() {
            next.descend_from(self);
        }
        edit(&mut next)?;
        next.settle_returns(self);
        if next.moves().is_empty() {
            next.settle_roles();
        }
        next.settle_voters(self);
        next.settle_replicas(self);
        if !next.active().map(|it| it.id).eq(self.active().map(|it| it.id)) {
            next.discovery_version += 1;
        }
        next.silent.clear();
        Ok(next)
    }

    /// With nothing moving, a member is active exactly if it owns something.
    fn settle_roles(&mut self) {
        let owners: std::collections::HashSet<_> = self.owners.iter().collect();
        for member in &mut self.members {
            member.role = match member.role {
                _ if owners.contains(&member.id) => Role::Active,
                Role::Draining if !member.automatic => Role::Removed,
                Role::Removed => Role::Removed,
                _ => Role::Standby,
            };
            member.automatic &= member.role == Role::Active || member.is_returning();
        }
    }

    /// Starts a plan. Call it within [`Self::successor`], while nothing is moving.
    pub(crate) fn start_plan(&mut self, purpose: String, mut moves: Vec<Move>) {
        for it in &mut moves {
            let claimant = self.claim(it.partition).and_then(|claim| self.member_of(claim.process));
            it.by_replica = self.replicas() > 0 && claimant.is_none_or(|member| member.id != it.to);
        }
        moves.sort_unstable_by_key(|it| it.partition);
        self.plan = Some(Plan {
            id: self.epoch,
            purpose,
            total_moves: moves.len(),
            total_bytes: moves.iter().map(|it| it.bytes).sum(),
            moves,
            ..Plan::default()
        });
    }

    /// Ends the moves that `ended` picks, as made (`Some(true)`) or dropped (`Some(false)`).
    pub(super) fn end_moves(&mut self, mut ended: impl FnMut(&Move) -> Option<bool>) {
        let Some(plan) = &mut self.plan else { return };
        let mut made = Vec::new();
        plan.moves.retain(|it| {
            let is_made = ended(it);
            made.extend(is_made.filter(|&is_made| is_made).map(|_| *it));
            is_made.is_none()
        });
        plan.moves_made += made.len();
        plan.bytes_moved += made.iter().map(|it| it.bytes).sum::<u64>();
        for it in made {
            match it.by_replica {
                true => self.promote(it.partition, it.to, 1),
                false => self.reassign(it.partition, it.to, 1),
            }
        }
    }
}
