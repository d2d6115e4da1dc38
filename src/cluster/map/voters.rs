//! Who decides which map comes next: etcd, one leader, or a Raft group of three or five members.
//!
//! A group never changes. A map that needs other voters names a new group, and is the last that the
//! old one commits. So a voter starts each group with an empty log and never has a vote to forget.

use serde::{Deserialize, Serialize};

use super::{CAS_WINDOW, Map, Member, NodeId, Role};

/// A recovery skips this many epochs, which is more than the lost voters can have committed unseen.
pub(crate) const RECOVERY_EPOCHS: u64 = 10_000;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Group {
    /// The epoch of the first map that named it.
    pub id: u64,
    /// In the order in which they stand for election.
    pub voters: Vec<NodeId>,
}

impl Map {
    pub(crate) fn is_in_etcd(&self) -> bool {
        self.leader.is_none() && self.group.is_none()
    }

    /// Whether members serve only under a lease.
    pub(crate) fn has_leases(&self) -> bool {
        self.leader.is_none()
    }

    /// Whether a member that falls silent loses its partitions with no word from an operator.
    pub(crate) fn fails_over(&self) -> bool {
        self.has_leases() && !self.members.iter().any(|it| it.profile.failover_off)
    }

    /// Whether that holds for every member by now.
    pub(crate) fn protects_all(&self) -> bool {
        self.fails_over() && self.unaware.is_empty()
    }

    /// Whether no map can follow this one without the members that are `lost`.
    pub(crate) fn depends_on(&self, lost: &[NodeId]) -> bool {
        let voters = self.group.as_ref().map_or(self.leader.as_slice(), |it| &it.voters);
        !voters.is_empty()
            && 2 * voters.iter().filter(|it| lost.contains(it)).count() > voters.len()
    }

    /// Makes this the first map after a recovery. Maps that nobody has seen may have given out ids
    /// and tokens, and ended claims.
    pub(crate) fn recover(&mut self, epoch: u64) {
        self.epoch = epoch;
        self.claims.clear();
        self.last_id += 64;
        self.cas_floor = self.cas_ceiling + 3 * CAS_WINDOW;
        self.cas_ceiling = self.cas_floor + CAS_WINDOW;
        self.discovery_version += 64;
    }

    pub(super) fn are_voters_sound(&self) -> bool {
        self.group.as_ref().is_none_or(|Group { id, voters }| {
            self.leader.is_none()
                && *id <= self.epoch
                && !voters.is_empty()
                && voters.iter().all(|&id| self.member(id).is_some())
        })
    }

    /// A removed member is about to be stopped, so it must not be needed.
    fn candidates(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|it| it.role != Role::Removed)
    }

    pub(super) fn settle_voters(&mut self, parent: &Self) {
        if parent.is_in_etcd() {
            return;
        }
        let forbids = self.members.iter().any(|it| it.profile.failover_off);
        if self.candidates().count() < 3 || forbids || !self.is_upgraded() {
            let rank = |it: &&Member| {
                (Some(it.id) != self.leader, self.silent.contains(&it.id), it.id != self.owners[0])
            };
            self.leader = self.candidates().min_by_key(rank).map(|it| it.id).or(self.leader);
            (self.group, self.unaware) = (None, Vec::new());
            return;
        }
        // A recovery skips epochs, and must end the old group even if its voters are all there.
        let old = parent.group.as_ref().filter(|_| self.epoch == parent.epoch + 1);
        if old.is_none()
            || !self.candidates().map(|it| it.id).eq(parent.candidates().map(|it| it.id))
        {
            let voters = self.choose_voters(old.map_or(&[], |it| &it.voters));
            let is_same = |old: &Group| {
                old.voters.len() == voters.len() && voters.iter().all(|it| old.voters.contains(it))
            };
            if !old.is_some_and(is_same) {
                self.group = Some(Group { id: self.epoch, voters });
            }
        }
        if parent.leader.is_some() {
            self.unaware = parent.members.iter().map(|it| it.id).collect();
        }
        let unaware = std::mem::take(&mut self.unaware).into_iter();
        self.unaware =
            unaware.filter(|&id| self.member(id).is_some() && Some(id) != parent.leader).collect();
        self.leader = None;
    }

    /// Spreads the voters over the zones, and otherwise keeps the `old` ones.
    fn choose_voters(&self, old: &[NodeId]) -> Vec<NodeId> {
        let mut chosen = Vec::<&Member>::new();
        for _ in 0..if self.candidates().count() < 5 { 3 } else { 5 } {
            let rank = |it: &&Member| {
                let in_zone = chosen.iter().filter(|other| other.profile.zone == it.profile.zone);
                (self.silent.contains(&it.id), in_zone.count(), !old.contains(&it.id))
            };
            let rest = self.candidates().filter(|it| chosen.iter().all(|other| other.id != it.id));
            chosen.extend(rest.min_by_key(rank));
        }
        chosen.into_iter().map(|it| it.id).collect()
    }
}
