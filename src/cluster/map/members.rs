//! The members, how one joins, and what becomes of the partitions of one that is gone.

use serde::{Deserialize, Serialize};

use super::{CAS_WINDOW, LOSS_TERMS, Map, NodeId, is_default};
use crate::store::Partition;

const MAX_MEMBERS: usize = 4096;

/// What a node can do in a cluster. Number 2 brought Raft, announced stops and replicas.
pub(crate) const RELEASE: u32 = 2;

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
    /// [`RELEASE`], or 0 for the first release.
    #[serde(default, skip_serializing_if = "is_default")]
    pub release: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    pub zone: String,
    /// Whether it forbids automatic failover, for the whole cluster.
    #[serde(default, skip_serializing_if = "is_default")]
    pub failover_off: bool,
    /// How many nodes must meet to found a cluster. With a number, the node becomes active by itself.
    #[serde(default, skip_serializing_if = "is_default")]
    pub bootstrap: Option<u32>,
    /// Whether it has nobody to join through, and so founds a cluster unless one calls it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub founds: bool,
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
    /// Partitions that it had before it was away, and has yet to take back. They are in order.
    #[serde(default, skip_serializing_if = "is_default")]
    pub share: Vec<Partition>,
    /// Whether it is to be given a share, of any partitions, with no word from an operator.
    #[serde(default, skip_serializing_if = "is_default")]
    pub wants_share: bool,
    /// The last epoch in which it ceased to follow some partition, or to be in step.
    #[serde(default, skip_serializing_if = "is_default")]
    pub dropped_at: u64,
}

impl Member {
    pub(super) fn new(id: NodeId, role: Role, profile: Profile) -> Self {
        let (automatic, share, wants_share, dropped_at) = Default::default();
        Self { id, role, automatic, profile, share, wants_share, dropped_at }
    }

    /// Whether it has yet to get the partitions that it is due.
    pub(crate) fn is_returning(&self) -> bool {
        self.wants_share || !self.share.is_empty()
    }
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

impl Map {
    /// Whether no member is of the first release.
    pub(crate) fn is_upgraded(&self) -> bool {
        self.members.iter().all(|it| it.profile.release >= RELEASE)
    }

    /// A cluster whose `founders` are all active, with partitions by weight.
    pub(crate) fn with_founders(&self, founders: &[Profile]) -> Self {
        let Ok(map) = self.successor(|map| {
            for profile in founders {
                map.last_id += 1;
                map.members.push(Member::new(map.last_id, Role::Active, profile.clone()));
            }
            let all: Vec<_> = map.members.iter().map(|it| it.id).collect();
            map.owners.fill(0);
            map.share_out(&map.partitions().collect::<Vec<_>>(), &all);
            Ok::<_, std::convert::Infallible>(())
        });
        // No founder has served under an earlier map.
        Self { unaware: Vec::new(), ..map }
    }

    /// The member that a process with this profile has replaced, if it has: the one of its name.
    pub(crate) fn namesake(&self, profile: &Profile) -> Option<&Member> {
        let namesakes = self.members.iter().filter(|it| it.profile.name == profile.name);
        // The first release let two members have one name.
        namesakes.min_by_key(|it| it.profile.address != profile.address)
    }

    /// Adds a member. It replaces any of its name or at its address, which must have stopped, and it
    /// is due the role and the share that it had before. `resumes` is the process whose snapshot it has.
    pub(crate) fn join(
        &mut self,
        profile: Profile,
        resumes: Option<u64>,
    ) -> Result<(), &'static str> {
        let find = |wanted: &dyn Fn(&Member) -> bool| self.members.iter().find(|it| wanted(it));
        let at_address = find(&|it| it.profile.address == profile.address);
        let has_departed = self.departure_of(&profile, resumes).is_some();
        let predecessor = find(&|it| Some(it.profile.process) == resumes)
            .or(self.namesake(&profile))
            .or(at_address.filter(|_| !has_departed))
            .cloned();
        // A stopped map's one member has stopped, whoever comes first.
        let displaced = at_address.or(self.members.first().filter(|_| self.is_stopped));
        let displaced = displaced.map(|it| it.id);
        if predecessor.is_none() && self.members.len() >= MAX_MEMBERS {
            return Err("the cluster has as many members as it can");
        }
        let role = predecessor.as_ref().map(|it| it.role).filter(|&it| it != Role::Removed);
        self.last_id += 1;
        let id = self.last_id;
        self.members.push(Member::new(id, role.unwrap_or(Role::Standby), profile));
        match &predecessor {
            Some(it) if self.is_stopped && Some(it.profile.process) == resumes => {
                self.resume(it.id, id)
            }
            Some(it) => self.expel(it.id, &[id]),
            None => {}
        }
        self.is_stopped = false;
        self.welcome_back(id, predecessor.map(|it| it.profile.process), resumes);
        displaced.into_iter().for_each(|it| _ = self.fail_over(it));
        Ok(())
    }

    /// Removes a member that is gone. Each of its partitions goes to a replica that is in step, or
    /// else, empty, to the others by weight. False if there are no others.
    pub(crate) fn fail_over(&mut self, lost: NodeId) -> bool {
        self.heirs(lost).map(|heirs| self.expel(lost, &heirs)).is_some()
    }

    /// The members that take over from `gone`, if there are any.
    pub(super) fn heirs(&self, gone: NodeId) -> Option<Vec<NodeId>> {
        let rank = |it: &Member| {
            (self.silent.contains(&it.id), Role::ALL.iter().position(|&role| role == it.role))
        };
        let others = || self.members.iter().filter(|it| it.id != gone);
        let best = others().map(rank).min()?;
        Some(others().filter(|it| rank(it) == best).map(|it| it.id).collect())
    }

    fn expel(&mut self, lost: NodeId, heirs: &[NodeId]) {
        // A partition on its way from the lost member may have arrived, so it goes to its target.
        self.remove(lost, heirs, "was lost", |_| true);
    }

    /// Takes a member out, and notes its departure. `may_have_left` says whether the target of a move
    /// from it may have the partition already.
    pub(super) fn remove(
        &mut self,
        gone: NodeId,
        heirs: &[NodeId],
        fate: &str,
        may_have_left: impl Fn(Partition) -> bool,
    ) {
        let Some(at) = self.members.iter().position(|it| it.id == gone) else { return };
        if self.relies_on(gone) {
            self.cas_floor = self.cas_ceiling;
            self.cas_ceiling += CAS_WINDOW;
        }
        let member = self.members.remove(at);
        self.note_departure(&member);
        let moves = self.moves().len();
        let progress = self.plan.as_ref().map(|plan| (plan.moves_made, plan.bytes_moved));
        self.end_moves(|it| {
            let is_made = it.from == gone && !it.by_replica && may_have_left(it.partition);
            (it.from == gone || it.to == gone).then_some(is_made)
        });
        if let Some(plan) = self.plan.as_mut().filter(|plan| plan.moves.len() < moves) {
            // Nobody knows that they did, so they do not count as made.
            (plan.moves_made, plan.bytes_moved) = progress.unwrap_or_default();
            plan.failure =
                Some(format!("{} {fate} while partitions were moving", member.profile.name));
        }
        self.drop_replicas_on(gone);
        let mut orphans: Vec<_> = self.partitions().filter(|&it| self.owner(it) == gone).collect();
        orphans.retain(|&partition| {
            let replicas = self.in_step(partition).iter().copied();
            let replica = replicas.min_by_key(|it| self.silent.contains(it));
            replica.map(|it| self.promote(partition, it, LOSS_TERMS)).is_none()
        });
        self.share_out(&orphans, heirs);
        if self.leader == Some(gone) {
            self.leader = heirs.first().copied();
        }
    }

    /// Gives partitions, empty, to `heirs` by weight.
    fn share_out(&mut self, partitions: &[Partition], heirs: &[NodeId]) {
        let weight = |id| self.member(id).map_or(1.0, |it| it.profile.weight());
        let held = |id| self.owners.iter().filter(|&&owner| owner == id).count() as f64;
        let mut shares: Vec<_> = heirs.iter().map(|&id| (id, held(id), weight(id))).collect();
        for &partition in partitions {
            let fullness = |(_, held, weight): &(NodeId, f64, f64)| (held + 1.0) / weight;
            let emptiest = shares.iter_mut().min_by(|a, b| fullness(a).total_cmp(&fullness(b)));
            if let Some((id, held, _)) = emptiest {
                *held += 1.0;
                self.reassign(partition, *id, LOSS_TERMS);
            }
        }
    }
}
