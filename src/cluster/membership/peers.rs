//! What this node knows of each other member: its promises, and whether it answers.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use super::restore::Contact;
use crate::base::BootInstant;
use crate::cluster::map::store::MEMBER_LEASE;
use crate::cluster::map::{Map, Member, NodeId};

/// How long a member may fail to answer before that is logged.
pub(super) const UNREACHABLE_AFTER: Duration = Duration::from_secs(1);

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
    /// The members that do not answer.
    pub(crate) fn unreachable(&self) -> Vec<NodeId> {
        self.by_id.iter().filter(|(_, it)| it.is_unreachable).map(|(&id, _)| id).collect()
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
