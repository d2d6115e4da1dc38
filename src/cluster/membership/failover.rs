//! Expelling a member that has fallen silent.
//!
//! A confirmation is a promise not to expel the node for the length of a lease. To expel it, a member
//! stops confirming, waits until its last promise has run out, and commits the new map on condition
//! that the node has no lease. Nothing can then have extended its serving lease. With etcd, only a
//! member that the node knows of may do this, since the node needs no confirmation from any other.
//! With Raft, some member that it does know of has helped to admit each newer one.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::heartbeat::HEARTBEAT;
use super::lease::RENEWAL;
use super::peers::Peer;
use super::{Membership, others};
use crate::cluster::View;
use crate::cluster::map::NodeId;
use crate::cluster::map::store::{Commit, MEMBER_LEASE};

/// How long a member that owns nothing may be silent before the leader drops it from the map.
const FORGET_AFTER: Duration = Duration::from_secs(10);
/// How long each member leaves a failover to the one before it.
const STAGGER: Duration = Duration::from_millis(500);
/// How long a recovery is left to the node that began it.
const RECOVERY_PATIENCE: Duration = Duration::from_secs(3);

impl Membership {
    /// The member that scales the cluster and acts first on a failure: the leader, or else the
    /// oldest member with a lease.
    pub(crate) fn coordinator(&self) -> Option<NodeId> {
        let view = self.ownership.view()?;
        view.map.leader.or_else(|| self.leaseholders(&view).first().copied())
    }

    fn leaseholders(&self, view: &View) -> Vec<NodeId> {
        let mut peers = self.peers.lock();
        let leased = |&id: &NodeId| match view.me == Some(id) {
            true => peers.leased_for().is_some(),
            false => peers.peer(id).leased && peers.peer(id).heard_serving.elapsed() < MEMBER_LEASE,
        };
        view.map.members.iter().map(|it| it.id).filter(leased).collect()
    }

    pub(super) async fn watch_peers(&self) {
        let mut settled = Instant::now();
        loop {
            sleep(HEARTBEAT).await;
            let Some(view) = self.ownership.view() else { continue };
            let mut recovered = Ok(());
            if !self.ownership.lock().is_recovering() {
                settled = Instant::now();
            } else if settled.elapsed() > RECOVERY_PATIENCE {
                recovered = self.recover(&[]).await;
            }
            self.faults.recovery.note("finish a recovery", recovered);
            let Some(leader) = view.map.leader else {
                self.fail_over(&view).await;
                continue;
            };
            self.still(&view, |peers, map| {
                let is_cleared =
                    |it: &&mut Peer| it.in_doubt_at.is_none_or(|epoch| epoch < map.epoch);
                peers.by_id.values_mut().filter(is_cleared).for_each(|it| it.condemned = false);
            });
            if view.me == Some(leader) {
                self.forget_silent_standbys(&view).await;
            }
        }
    }

    async fn forget_silent_standbys(&self, view: &View) {
        for member in others(view) {
            let is_gone = |peer: &mut Peer| {
                // One that is only cut off would go on serving blocks after their deletion.
                peer.heard_serving.elapsed() > FORGET_AFTER
                    && (peer.absent || member.profile.prefixes.is_empty())
            };
            if is_gone(self.peers.lock().peer(member.id)) && !view.map.relies_on(member.id) {
                let _ = self
                    .update(|map| {
                        if !map.relies_on(member.id) && map.fail_over(member.id) {
                            Ok(())
                        } else {
                            Err(())
                        }
                    })
                    .await;
            }
        }
    }

    async fn fail_over(&self, view: &View) {
        let rank =
            self.leaseholders(view).iter().position(|&id| Some(id) == view.me).unwrap_or(0).min(4);
        let (mut due, mut doubts) = (None, false);
        self.still(view, |peers, map| {
            // What is decided here is committed as the successor of the view's map.
            if map.epoch != view.map.epoch {
                return;
            }
            // When the store has just come back, others need time to renew their leases too.
            let may_judge = peers
                .contact()
                .is_some_and(|it| it.is_trusted && it.since.elapsed() > MEMBER_LEASE);
            for member in others(view) {
                let peer = peers.peer(member.id);
                peer.in_doubt_at = peer.in_doubt_at.filter(|&epoch| epoch >= map.epoch);
                let is_known = peer.knows_us
                    || peer.absent
                    || map.group.is_some()
                    || view.me < Some(member.id);
                let silent = may_judge
                    && peer.heard_serving.elapsed() > MEMBER_LEASE
                    && is_known
                    && (map.fails_over() || !map.relies_on(member.id))
                    && (peer.stopped_at.is_some() || !map.unaware.contains(&member.id));
                peer.condemned = silent || peer.in_doubt_at.is_some();
                doubts |= may_judge && !silent && peer.condemned;
                if silent
                    && due.is_none()
                    && Instant::now() > peer.promised_until + STAGGER * rank as u32
                {
                    due = Some((member, peer.in_doubt_at.replace(view.map.epoch)));
                }
            }
        });
        if let Some((member, earlier_doubt)) = due {
            let Ok(next) =
                self.successor(&view.map, |map| map.fail_over(member.id).then_some(()).ok_or(()))
            else {
                return;
            };
            match self.commit(&view.map, &next, Some(member.id)).await {
                Ok(Commit::Done) => tracing::warn!(
                    node = member.profile.name,
                    "expelled a silent node; its partitions go to their replicas, or else start empty"
                ),
                Ok(Commit::StillLeased) => self.still(view, |peers, _| {
                    let peer = peers.peer(member.id);
                    // It is alive but cut off from us. Ask again later, and look at the others first.
                    (peer.in_doubt_at, peer.promised_until) =
                        (earlier_doubt, Instant::now() + RENEWAL);
                }),
                _ => {}
            }
        } else if doubts {
            // Any newer map shows that the attempt will never take effect.
            let _ = self.update(|_| Ok::<_, ()>(())).await;
        }
    }
}
