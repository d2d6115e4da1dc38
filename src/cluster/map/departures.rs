//! Members that have gone, and what is theirs when they come back.
//!
//! A member's *share* is the partitions that it owned. If it stopped cleanly with a snapshot, it also
//! has a *claim* on each of them that no replica took over. That partition's owner is then a
//! *stand-in*: it starts empty, and notes each key that a client tries to change. The claim says
//! that the snapshot's items are good but for those keys. It ends as soon as that may be untrue.

use serde::{Deserialize, Serialize};

use super::{LOSS_TERMS, Map, Member, NodeId, Profile, Role, is_default};
use crate::store::Partition;

/// Beyond this many, the oldest departure is forgotten, and that node comes back as a stranger.
const MAX_DEPARTURES: usize = 256;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Departure {
    pub name: String,
    pub address: String,
    pub process: u64,
    /// As in its [`Profile`].
    pub founds: bool,
    pub was_active: bool,
    pub automatic: bool,
    /// Whether it stopped cleanly a moment ago, so that its replicas are not yet made elsewhere.
    pub is_awaited: bool,
    /// In order.
    pub share: Vec<Partition>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Claim {
    pub partition: Partition,
    /// The process that saved the items, or the one that has loaded them since.
    pub process: u64,
    /// The stand-in's term.
    pub term: u32,
    /// Whether there was an earlier stand-in, whose notes this one needs.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_inherited: bool,
}

/// How a member that is stopping stands with its partitions. Each list is in order.
#[derive(Debug, Default)]
pub(crate) struct Leave {
    /// Handed over to it, in moves that the map has yet to record.
    pub arrived: Vec<Partition>,
    /// Offered to the target of a move, which may be serving them.
    pub handed: Vec<Partition>,
    /// Those whose items it will save.
    pub saved: Vec<Partition>,
    /// Those for which it has a stand-in's notes to pass on.
    pub noted: Vec<Partition>,
}

fn has(partitions: &[Partition], partition: Partition) -> bool {
    partitions.binary_search(&partition).is_ok()
}

impl Map {
    pub(crate) fn claim(&self, partition: Partition) -> Option<&Claim> {
        Some(&self.claims[self.claims.binary_search_by_key(&partition, |it| it.partition).ok()?])
    }

    pub(super) fn are_claims_sound(&self) -> bool {
        let shares = self.departures.iter().map(|it| &it.share);
        let shares = shares.chain(self.members.iter().map(|it| &it.share)).flatten().copied();
        self.claims.is_sorted_by(|a, b| a.partition < b.partition)
            && shares
                .chain(self.claims.iter().map(|it| it.partition))
                .all(|it| self.partitions().contains(&it))
    }

    /// Whether some node is expected back at any moment, or has yet to take its share back.
    pub(crate) fn awaits_return(&self) -> bool {
        let is_due = |it: &Member| it.role != Role::Active && !self.due_to(it).is_empty();
        self.departures.iter().any(|it| it.is_awaited) || self.members.iter().any(is_due)
    }

    /// The partitions that a member that has come back can take now.
    pub(crate) fn due_to(&self, member: &Member) -> Vec<Partition> {
        let process = member.profile.process;
        let claimed = self.claims.iter().filter(|it| it.process == process).map(|it| it.partition);
        let unclaimed = member.share.iter().copied().filter(|&it| self.claim(it).is_none());
        claimed.chain(unclaimed).filter(|&it| self.owner(it) != member.id).collect()
    }

    /// Takes out a member that announces its stop. The last one stays, and marks the map as stopped.
    pub(crate) fn leave(&mut self, id: NodeId, leave: &Leave) {
        let Some(process) = self.member(id).map(|it| it.profile.process) else { return };
        self.end_moves(|it| (it.to == id && has(&leave.arrived, it.partition)).then_some(true));
        let is_kept = |&it: &Partition| {
            self.owner(it) == id && self.in_step(it).is_empty() && !has(&leave.handed, it)
        };
        let emptied: Vec<_> = self.partitions().filter(is_kept).collect();
        let mut claims = std::mem::take(&mut self.claims);
        // It still has its own claims on partitions that it has not had time to take back.
        claims.retain(|it| {
            it.term == self.term(it.partition)
                && (it.process != process || has(&leave.saved, it.partition))
        });
        match self.heirs(id) {
            Some(heirs) => {
                self.remove(id, &heirs, "stopped", |it| has(&leave.handed, it));
                self.departures.last_mut().into_iter().for_each(|it| it.is_awaited = it.was_active);
            }
            None => self.is_stopped = true,
        }
        for partition in emptied {
            let old = claims
                .iter()
                .position(|it| it.partition == partition)
                .map(|at| claims.swap_remove(at));
            let term = self.term(partition);
            claims.extend(match old.filter(|_| has(&leave.noted, partition)) {
                Some(old) => Some(Claim { term, is_inherited: true, ..old }),
                None => has(&leave.saved, partition).then_some(Claim {
                    partition,
                    process,
                    term,
                    is_inherited: false,
                }),
            });
        }
        claims.sort_unstable_by_key(|it| it.partition);
        self.claims = claims;
    }

    /// Puts `new` in the place of the member that stopped last, with whose snapshot it has started.
    pub(super) fn resume(&mut self, last: NodeId, new: NodeId) {
        self.remove(last, &[new], "stopped", |_| false);
        self.claims.iter_mut().for_each(|it| it.term += LOSS_TERMS);
    }

    /// Call it when `member` has been taken out, and before its partitions are given away.
    pub(super) fn note_departure(&mut self, member: &Member) {
        let Profile { name, address, process, founds, .. } = member.profile.clone();
        let was_active = member.role == Role::Active || member.is_returning();
        let others = self.departures.iter().map(|it| &it.share);
        let others: Vec<_> = others.chain(self.members.iter().map(|it| &it.share)).collect();
        let is_own = |&it: &Partition| {
            has(&member.share, it)
                || (self.owner(it) == member.id && !others.iter().any(|share| has(share, it)))
        };
        let share = self.partitions().filter(|it| was_active && is_own(it)).collect();
        let (automatic, is_awaited) = (member.automatic, false);
        self.departures.retain(|it| it.name != name);
        self.departures.drain(..(self.departures.len() + 1).saturating_sub(MAX_DEPARTURES));
        self.departures.push(Departure {
            name,
            address,
            process,
            founds,
            was_active,
            automatic,
            is_awaited,
            share,
        });
        if !self.is_stopped {
            self.claims.retain(|it| it.process != process);
        }
    }

    /// Where in the departures the former self of a process is.
    pub(super) fn departure_of(&self, profile: &Profile, process: Option<u64>) -> Option<usize> {
        let by_process = self.departures.iter().position(|it| Some(it.process) == process);
        by_process.or(self.departures.iter().position(|it| it.name == profile.name))
    }

    /// Gives a new member what its former self had. That is the process `replaced`, if there is one.
    pub(super) fn welcome_back(&mut self, id: NodeId, replaced: Option<u64>, resumes: Option<u64>) {
        let Some(profile) = self.member(id).map(|it| it.profile.clone()) else { return };
        let former =
            self.departure_of(&profile, replaced.or(resumes)).map(|at| self.departures.remove(at));
        for claim in self.claims.iter_mut().filter(|it| Some(it.process) == resumes) {
            claim.process = profile.process;
        }
        let Some(member) = self.member_mut(id) else { return };
        match former.filter(|it| it.was_active) {
            Some(Departure { automatic, share, .. }) => {
                (member.automatic, member.wants_share, member.share) =
                    (automatic, share.is_empty(), share);
            }
            None => member.wants_share = profile.bootstrap.is_some(),
        }
    }

    /// A departed node is to come back as a standby. False if none has this name or address.
    pub(crate) fn disown(&mut self, node: &str) -> bool {
        let named = self.departures.iter_mut().rfind(|it| it.name == node || it.address == node);
        let Some(departure) = named else { return false };
        (departure.was_active, departure.is_awaited, departure.share) = (false, false, Vec::new());
        self.claims.retain(|it| it.process != departure.process);
        true
    }

    /// The partitions are being shared out anew, so those that come back need a new share too.
    pub(crate) fn forget_shares(&mut self) {
        self.departures.iter_mut().for_each(|it| it.share.clear());
        for member in &mut self.members {
            member.wants_share |= !std::mem::take(&mut member.share).is_empty();
        }
    }

    /// Ends the shares that have been taken back, and the claims that no longer hold.
    pub(super) fn settle_returns(&mut self, parent: &Self) {
        let is_cancelled = |map: &Self| map.plan.as_ref().is_some_and(|it| it.cancelled);
        let gives_up = is_cancelled(self) && !is_cancelled(parent);
        for member in &mut self.members {
            member.share.retain(|&it| !gives_up && self.owners[usize::from(it)] != member.id);
        }
        let mut claims = std::mem::take(&mut self.claims);
        claims.retain(|claim| {
            let claimant = self.member_of(claim.process).map(|it| it.id);
            let has_departed = || self.departures.iter().any(|it| it.process == claim.process);
            let moving = self.moves().iter().find(|it| it.partition == claim.partition);
            claim.term == self.term(claim.partition)
                && claimant.map_or_else(has_departed, |_| !gives_up)
                && moving.is_none_or(|it| Some(it.to) == claimant)
        });
        self.claims = claims;
    }
}
