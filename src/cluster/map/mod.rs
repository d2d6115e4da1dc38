//! The cluster map: who the members are, who owns each partition, and what is moving.
//!
//! Everything here is pure. A change is made to a copy, which gets the next epoch and then competes
//! for it in the map store.

mod lineage;
pub(crate) mod store;

use serde::{Deserialize, Serialize};

use crate::peer::MAP_VERSION;
pub(crate) use crate::peer::routes::NodeId;
use crate::peer::routes::check_layout;
use crate::store::Partition;

const MAX_MEMBERS: usize = 4096;

/// The CAS tokens that the cluster reserves at a time.
pub(super) const CAS_WINDOW: u64 = 1 << 36;

/// What the loss of its owner adds to a partition's term.
pub(super) const LOSS_TERMS: u32 = 2;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Map {
    pub version: u32,
    /// Chosen at random by the founder.
    pub cluster: u64,
    pub epoch: u64,
    /// In order of id.
    pub members: Vec<Member>,
    pub last_id: NodeId,
    /// The member that decides which map comes next, unless etcd does.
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
    #[serde(default, skip_serializing_if = "lineage::is_unknown")]
    pub committed_at: u32,
}

/// What a process says about itself when it joins.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Profile {
    /// Chosen at random at each start.
    pub process: u64,
    pub name: String,
    /// `host:port` for peers.
    pub address: String,
    /// Host and port for clients, if it has a TCP listener.
    pub client_address: Option<(String, u16)>,
    pub memory_bytes: u64,
    pub network_bytes_per_second: u64,
    /// Whether it gives leases on copies.
    #[serde(default)]
    pub lends: bool,
    /// The cooperative prefixes, in order.
    #[serde(default)]
    pub prefixes: Vec<String>,
}

impl Profile {
    /// Its share in the static scheme.
    pub(crate) fn weight(&self) -> f64 {
        self.memory_bytes as f64 * self.network_bytes_per_second as f64
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Member {
    pub id: NodeId,
    pub role: Role,
    /// Whether automatic scaling made it active, and so may drain it again.
    pub automatic: bool,
    pub profile: Profile,
}

/// Every member answers for every key. The role says whether it should own any.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Role {
    Standby,
    Active,
    /// Giving its partitions away.
    Draining,
    /// Like a standby, but only an operator brings it back.
    Removed,
}

impl Role {
    /// In the order in which they inherit a lost member's partitions.
    pub(crate) const ALL: [Self; 4] = [Self::Active, Self::Standby, Self::Draining, Self::Removed];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Standby => "standby",
            Self::Active => "active",
            Self::Draining => "draining",
            Self::Removed => "removed",
        }
    }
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
}

impl Map {
    /// A cluster of one. `partitions` is a power of two.
    pub(crate) fn found(cluster: u64, founder: Profile, partitions: usize, embedded: bool) -> Self {
        Self {
            version: MAP_VERSION,
            cluster,
            epoch: 1,
            members: vec![Member { id: 1, role: Role::Active, automatic: false, profile: founder }],
            last_id: 1,
            leader: embedded.then_some(1),
            owners: vec![1; partitions],
            terms: vec![1; partitions],
            plan: None,
            cas_floor: 0,
            cas_ceiling: CAS_WINDOW,
            discovery_version: 1,
            lineage: Vec::new(),
            committed_at: 0,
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
        } else if !self.owners.iter().chain(&self.leader).all(|&id| known(id))
            || !self.moves().iter().all(&mut sound)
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

    pub(super) fn member_of(&self, process: u64) -> Option<&Member> {
        self.members.iter().find(|it| it.profile.process == process)
    }

    pub(crate) fn active(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|it| it.role == Role::Active)
    }

    /// The moves still to be made.
    pub(crate) fn moves(&self) -> &[Move] {
        self.plan.as_ref().map_or(&[], |plan| &plan.moves)
    }

    /// Whether a member owns a partition or is due to receive one.
    pub(crate) fn relies_on(&self, id: NodeId) -> bool {
        self.owners.contains(&id) || self.moves().iter().any(|it| it.to == id)
    }

    /// The map that `edit` makes of this one, with the next epoch and the roles put right.
    pub(super) fn successor<E>(
        &self,
        edit: impl FnOnce(&mut Self) -> Result<(), E>,
    ) -> Result<Self, E> {
        let mut next = Self { epoch: self.epoch + 1, ..self.clone() };
        if self.leader.is_none() {
            next.descend_from(self);
        }
        edit(&mut next)?;
        if next.moves().is_empty() {
            next.settle_roles();
        }
        if !next.active().map(|it| it.id).eq(self.active().map(|it| it.id)) {
            next.discovery_version += 1;
        }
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
            member.automatic &= member.role == Role::Active;
        }
        // A removed member is about to be stopped, so it must not stay the leader.
        if self.leader.and_then(|id| self.member(id)).is_some_and(|it| it.role == Role::Removed) {
            self.leader = Some(self.owners[0]);
        }
    }

    /// Starts a plan. Call it within [`Self::successor`], while nothing is moving.
    pub(crate) fn start_plan(&mut self, purpose: String, moves: Vec<Move>) {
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
        plan.moves.retain(|it| {
            let made = ended(it);
            if made == Some(true) {
                self.owners[usize::from(it.partition)] = it.to;
                self.terms[usize::from(it.partition)] += 1;
                plan.moves_made += 1;
                plan.bytes_moved += it.bytes;
            }
            made.is_none()
        });
    }

    /// Adds a standby. A process at a member's address has replaced that member, and takes over its
    /// role and its partitions, which start empty.
    pub(crate) fn join(&mut self, profile: Profile) -> Result<(), &'static str> {
        let replaced =
            self.members.iter().find(|it| it.profile.address == profile.address).cloned();
        if replaced.is_none() && self.members.len() >= MAX_MEMBERS {
            return Err("the cluster has as many members as it can");
        }
        self.last_id += 1;
        let (role, automatic) =
            replaced.as_ref().map_or((Role::Standby, false), |it| (it.role, it.automatic));
        let role = if role == Role::Removed { Role::Standby } else { role };
        self.members.push(Member { id: self.last_id, role, automatic, profile });
        if let Some(replaced) = replaced {
            self.expel(replaced.id, &[self.last_id]);
        }
        Ok(())
    }

    /// Removes a member that is gone, and shares its partitions, empty, among the others by weight.
    /// False if there are no others.
    pub(crate) fn fail_over(&mut self, lost: NodeId) -> bool {
        let others = |role| self.members.iter().filter(move |it| it.role == role && it.id != lost);
        let new_owners = Role::ALL
            .into_iter()
            .map(|role| others(role).map(|it| it.id).collect::<Vec<_>>())
            .find(|new_owners| !new_owners.is_empty());
        new_owners.map(|new_owners| self.expel(lost, &new_owners)).is_some()
    }

    fn expel(&mut self, lost: NodeId, new_owners: &[NodeId]) {
        let Some(at) = self.members.iter().position(|it| it.id == lost) else { return };
        if self.relies_on(lost) {
            self.cas_floor = self.cas_ceiling;
            self.cas_ceiling += CAS_WINDOW;
        }
        let name = self.members.remove(at).profile.name;
        let moves = self.moves().len();
        let progress = self.plan.as_ref().map(|plan| (plan.moves_made, plan.bytes_moved));
        // A partition on its way from the lost member may have arrived, so it goes to its target.
        self.end_moves(|it| (it.from == lost || it.to == lost).then_some(it.from == lost));
        if let Some(plan) = self.plan.as_mut().filter(|plan| plan.moves.len() < moves) {
            // Nobody knows that they did, so they do not count as made.
            (plan.moves_made, plan.bytes_moved) = progress.unwrap_or_default();
            plan.failure = Some(format!("{name} was lost while partitions were moving"));
        }
        let weight = |id| self.member(id).map_or(1.0, |it| it.profile.weight());
        let held = |id| self.owners.iter().filter(|&&owner| owner == id).count() as f64;
        let mut shares: Vec<_> = new_owners.iter().map(|&id| (id, held(id), weight(id))).collect();
        let partitions = self.owners.iter_mut().zip(&mut self.terms);
        for (owner, term) in partitions.filter(|(owner, _)| **owner == lost) {
            let fullness = |(_, held, weight): &(NodeId, f64, f64)| (held + 1.0) / weight;
            let emptiest = shares.iter_mut().min_by(|a, b| fullness(a).total_cmp(&fullness(b)));
            if let Some((id, held, _)) = emptiest {
                *held += 1.0;
                (*owner, *term) = (*id, *term + LOSS_TERMS);
            }
        }
        if self.leader == Some(lost) {
            self.leader = new_owners.first().copied();
        }
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub(in crate::cluster) fn profile(number: u64) -> Profile {
        Profile {
            process: number,
            name: format!("node-{number}"),
            address: format!("node-{number}:7000"),
            memory_bytes: 64 << 20,
            network_bytes_per_second: 1_000_000,
            ..Profile::default()
        }
    }

    fn edited(map: &Map, edit: impl FnOnce(&mut Map)) -> Map {
        let next = map.successor(|map| {
            edit(map);
            Ok::<_, ()>(())
        });
        next.inspect(|next| next.check().unwrap()).unwrap()
    }

    /// Three members, with partitions 0 and 1 on their way from the first to the others.
    fn migrating() -> Map {
        edited(&Map::found(9, profile(1), 8, true), |map| {
            (2..=3).for_each(|number| map.join(profile(number)).unwrap());
            map.members.iter_mut().for_each(|it| it.role = Role::Active);
            let give = |partition, to| Move { partition, from: 1, to, bytes: 5 };
            map.start_plan("add".to_owned(), vec![give(0, 2), give(1, 3)]);
        })
    }

    #[test]
    fn a_lost_source_leaves_moving_partitions_to_their_targets_and_the_rest_in_a_new_term() {
        let map = edited(&migrating(), |map| assert!(map.fail_over(1)));
        assert_eq!(map.owners, [2, 3, 2, 3, 2, 3, 2, 3]);
        assert_eq!(map.terms, [2, 2, 3, 3, 3, 3, 3, 3]);
        assert_eq!((map.leader, map.cas_floor), (Some(2), CAS_WINDOW));
        let plan = map.plan.unwrap();
        assert!(plan.failure.unwrap().contains("node-1"));
        assert_eq!((plan.moves_made, plan.bytes_moved), (0, 0));
    }

    #[test]
    fn a_lost_target_costs_the_source_nothing() {
        let map = edited(&migrating(), |map| assert!(map.fail_over(2)));
        assert_eq!((&map.owners[..], &map.terms[..]), (&[1; 8][..], &[1; 8][..]));
        assert_eq!(map.moves().len(), 1);
    }

    #[test]
    fn a_restarted_member_is_a_new_one_with_the_old_partitions() {
        let map = Map::found(9, profile(1), 4, true);
        let map = edited(&map, |map| map.join(Profile { process: 77, ..profile(1) }).unwrap());
        assert_eq!((map.members.len(), map.leader, map.discovery_version), (1, Some(2), 2));
        assert_eq!((map.owners, map.terms), (vec![2; 4], vec![3; 4]));
    }

    #[test]
    fn a_contradictory_map_is_refused() {
        let faults: [fn(&mut Map); 5] = [
            |map| map.version += 1,
            |map| map.owners[3] = 99,
            |map| map.terms.truncate(2),
            |map| map.members.reverse(),
            |map| map.plan.as_mut().unwrap().moves[1].partition = 0,
        ];
        for fault in faults {
            let mut map = migrating();
            fault(&mut map);
            assert!(map.check().is_err());
        }
    }
}
