//! Which members do not answer, and for how long they have not.

use std::time::Duration;

use tokio::time::Instant;

use super::liveness::{Peer, Peers, UNREACHABLE_AFTER};
use crate::cluster::Cluster;
use crate::cluster::map::{Map, Member, NodeId};

impl Peers {
    /// The members that do not answer.
    pub(crate) fn unreachable(&self) -> Vec<NodeId> {
        self.by_id.iter().filter(|(_, it)| it.is_unreachable).map(|(&id, _)| id).collect()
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

impl Cluster {
    /// A time within which a member that has just come back was last heard from in its former life.
    pub(crate) fn longest_silence(&self) -> Duration {
        let peers = self.peers.lock();
        let answers = peers.by_id.values().map(|it| it.answered);
        let answers = answers.chain(peers.departed.iter().map(|(answered, _)| *answered));
        answers.min().map_or(Duration::ZERO, |it| it.elapsed())
    }
}
