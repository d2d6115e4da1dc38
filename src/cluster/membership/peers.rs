//! What this node knows of each other member: its promises, and whether it answers.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::Membership;
use super::restore::Contact;
use crate::base::BootInstant;
use crate::cluster::map::store::MEMBER_LEASE;
use crate::cluster::map::{Map, Member, NodeId};

/// How long a member may fail to answer before that is logged.
pub(super) const UNREACHABLE_AFTER: Duration = Duration::from_secs(1);

/// A member that comes back asks what it has missed within this time of replacing its former self.
const RETURN_TIME: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(4);

pub(super) struct Peer {
    /// The newest map that it is known to have.
    pub epoch: u64,
    pub calling: bool,
    /// Whether it has ever sent us a heartbeat, and so needs our confirmation.
    pub knows_us: bool,
    /// Whether nothing listened at its address when we last called.
    pub absent: bool,
    pub leased: bool,
    /// When it last said that it could serve, or else when we learned of it.
    pub heard_serving: Instant,
    /// When our last promise to it runs out.
    pub promised_until: Instant,
    /// When its last promise to us does.
    pub trusted_until: Option<BootInstant>,
    /// When it last answered a heartbeat, or else when we learned of it.
    pub answered: Instant,
    pub is_unreachable: bool,
    /// We are about to expel it, and confirm it no more.
    pub condemned: bool,
    /// We tried to expel it from the map of this epoch, and that may yet take effect.
    pub in_doubt_at: Option<u64>,
    /// Whether it has answered as no node of the first release does.
    pub is_upgraded: bool,
    /// When its process was last known to be at its address, and a time by which it had ended.
    seen_at: BootInstant,
    pub stopped_at: Option<BootInstant>,
    /// The epoch in which it last ceased to be a replica, and when we learned of that.
    dropped: (u64, Instant),
}

#[derive(Default)]
pub(crate) struct Peers {
    pub by_id: BTreeMap<NodeId, Peer>,
    pub contact: Option<Contact>,
    /// A first lease before this time is trusted, as the contact was under which this node joined.
    pub trusted_start: Option<BootInstant>,
    /// When each member that has lately left the map had last answered, and when it left.
    pub departed: Vec<(Instant, Instant)>,
    pub given_up: Vec<NodeId>,
}

impl Peers {
    pub(super) fn follow(&mut self, map: &Map, me: Option<NodeId>) {
        self.departed.retain(|(_, left)| left.elapsed() < RETURN_TIME);
        let gone = self.by_id.iter().filter(|(id, _)| map.member(**id).is_none());
        self.departed.extend(gone.map(|(_, it)| (it.answered, Instant::now())));
        self.by_id.retain(|&id, _| map.member(id).is_some());
        for member in map.members.iter().filter(|it| me.is_some_and(|me| me != it.id)) {
            let peer = self.peer(member.id);
            if peer.dropped.0 < member.dropped_at {
                peer.dropped = (member.dropped_at, Instant::now());
            }
        }
    }

    pub(super) fn peer(&mut self, id: NodeId) -> &mut Peer {
        self.by_id.entry(id).or_insert_with(|| Peer {
            epoch: 0,
            calling: false,
            knows_us: false,
            absent: false,
            leased: false,
            heard_serving: Instant::now(),
            promised_until: Instant::now() + MEMBER_LEASE,
            trusted_until: None,
            answered: Instant::now(),
            is_unreachable: false,
            condemned: false,
            in_doubt_at: None,
            is_upgraded: false,
            seen_at: BootInstant::now(),
            stopped_at: None,
            dropped: (0, Instant::now()),
        })
    }

    /// This node has become somebody else. `has_joined` if it was not a member before.
    pub(super) fn forget_all(&mut self, has_joined: bool) {
        let trusted = self.contact.filter(|it| has_joined && it.is_trusted);
        *self = Self { trusted_start: trusted.map(|it| it.until), ..Self::default() };
    }

    pub(super) fn contact(&self) -> Option<Contact> {
        self.contact.filter(|it| !it.until.has_passed())
    }

    /// For how long we have had a lease without a break.
    pub(super) fn leased_for(&self) -> Option<Duration> {
        self.contact().map(|it| it.since.elapsed())
    }
}

impl Peer {
    /// `process` has answered at the member's address, to a call that was `sent` then.
    pub(super) fn note_process(&mut self, member: &Member, process: u64, sent: BootInstant) {
        if process == member.profile.process {
            (self.is_upgraded, self.seen_at, self.stopped_at) = (true, sent, None);
        } else {
            self.stopped_at.get_or_insert_with(BootInstant::now);
        }
    }

    /// Logs when a member stops answering heartbeats, and when it answers again.
    pub(crate) fn note_answer(&mut self, map: &Map, member: &Member, silence: Option<String>) {
        let (node, address) = (&member.profile.name, &member.profile.address);
        let Some(cause) = silence else {
            self.answered = Instant::now();
            if std::mem::take(&mut self.is_unreachable) {
                tracing::info!(node, address, "a node answers again");
            }
            return;
        };
        if self.answered.elapsed() > UNREACHABLE_AFTER
            && !std::mem::replace(&mut self.is_unreachable, true)
        {
            let partitions = map.owners.iter().filter(|&&it| it == member.id).count();
            tracing::warn!(node, address, partitions, "a node is unreachable: {cause}");
        }
    }
}

impl Membership {
    /// The members that do not answer.
    pub(crate) fn unreachable(&self) -> Vec<NodeId> {
        let peers = self.peers.lock();
        let silent =
            peers.by_id.iter().filter(|(_, it)| it.is_unreachable || it.stopped_at.is_some());
        silent.map(|(&id, _)| id).collect()
    }

    /// A time by which the member's process had ended, if it is known to have.
    pub(crate) fn stopped_at(&self, member: &Member) -> Option<BootInstant> {
        let mut peers = self.peers.lock();
        let peer = peers.by_id.get_mut(&member.id)?;
        let seen = || self.local.dialer.stops.since(peer.seen_at, &member.profile.address);
        peer.stopped_at = peer.stopped_at.or_else(seen);
        peer.stopped_at
    }

    /// Whether a member that has been dropped as a replica may still be answering reads as one. It
    /// cannot extend its lease without hearing of that.
    pub(crate) fn may_be_stale_replica(&self, id: NodeId) -> bool {
        let is_stale = |it: &Peer| {
            it.epoch < it.dropped.0
                && it.stopped_at.is_none()
                && it.dropped.1.elapsed() < MEMBER_LEASE
        };
        let is_stale =
            self.peers.lock().by_id.get(&id).filter(|it| is_stale(it)).map(|it| it.calling);
        if is_stale == Some(false) {
            self.announce.notify_one();
        }
        is_stale.is_some()
    }

    /// Waits until nobody else can be answering for a partition that this node has come to own.
    pub(crate) async fn wait_out_other_servers(&self) {
        for member in &self.ownership.first_map().await.members {
            while self.may_be_stale_replica(member.id) {
                sleep(RETRY).await;
            }
        }
        self.ownership.wait_out_lost_leases().await;
    }

    /// A time within which a member that has just come back was last heard from in its former life.
    pub(crate) fn longest_silence(&self) -> Duration {
        let peers = self.peers.lock();
        let answers = peers.by_id.values().map(|it| it.answered);
        let departed = peers.departed.iter().filter(|(_, left)| left.elapsed() < RETURN_TIME);
        answers.chain(departed.map(|it| it.0)).min().map_or(Duration::ZERO, |it| it.elapsed())
    }
}
