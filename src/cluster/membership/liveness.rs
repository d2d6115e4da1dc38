//! Heartbeats, the right to serve, and failover.
//!
//! With an external map store, a node serves its partitions only under a [`ServingLease`]. Either
//! of two things extends that: a renewal of its lease in the store, or a confirmation from every
//! other member. So an outage of the store alone costs nothing.
//!
//! A confirmation is a promise not to expel the node for the length of a lease. To expel it, a member
//! stops confirming, waits until its last promise has run out, and commits the new map on condition
//! that the node has no lease. Nothing can then have extended its serving lease. Only a member that
//! the node knows of may do this, since the node needs no confirmation from any other.
//!
//! A lease counts only while the store is trusted to have forgotten nothing: see [`super::restore`].
//!
//! Without such a store nobody is expelled while it owns anything, and it may always serve.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::Membership;
use super::peers::{Peer, Peers, UNREACHABLE_AFTER};
use super::restore::Contact;
use crate::base::BootInstant;
use crate::cluster::map::store::{Commit, MEMBER_LEASE};
use crate::cluster::map::{Map, Member, NodeId};
use crate::cluster::{Message, View};

const HEARTBEAT: Duration = Duration::from_millis(250);
const RENEWAL: Duration = Duration::from_millis(500);
/// A node counts on less of each lease than was granted, in case its clock runs slow.
pub(super) const USABLE_LEASE: Duration =
    Duration::from_millis(MEMBER_LEASE.as_millis() as u64 * 9 / 10);
/// How long a member that owns nothing may be silent before the leader drops it from the map.
const FORGET_AFTER: Duration = Duration::from_secs(10);
/// A member that comes back asks what it has missed within this time of replacing its former self.
const RETURN_TIME: Duration = Duration::from_secs(2);
/// How long each member leaves a failover to the one before it.
const STAGGER: Duration = Duration::from_millis(500);

/// Until when this node may serve.
pub(crate) struct ServingLease {
    needed: bool,
    nanos: AtomicU64,
}

impl ServingLease {
    pub(crate) fn new(needed: bool) -> Self {
        Self { needed, nanos: AtomicU64::new(0) }
    }

    pub(super) fn revoke(&self) {
        self.nanos.store(0, SeqCst);
    }

    fn extend(&self, until: BootInstant) {
        self.nanos.fetch_max(until.0, SeqCst);
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Heartbeat {
    cluster: u64,
    epoch: u64,
    from: NodeId,
    to: NodeId,
    serving: bool,
    leased: bool,
    /// Sent when the receiver is known to have an older one.
    map: Option<Box<Map>>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct HeartbeatReply {
    confirmed: bool,
    /// 0 without a map of the sender's cluster.
    epoch: u64,
    /// Sent when it is newer than the heartbeat's.
    map: Option<Box<Map>>,
}

fn others(view: &View) -> impl Iterator<Item = &Member> {
    view.map.members.iter().filter(|it| view.me.is_some_and(|me| me != it.id))
}

impl Membership {
    /// Whether this node may serve its partitions. Ask after a request has arrived, not before.
    #[inline]
    pub(crate) fn may_serve(&self) -> bool {
        let lease = &self.lease;
        !lease.needed || !BootInstant(lease.nanos.load(SeqCst)).has_passed()
    }

    /// A time within which a member that has just come back was last heard from in its former life.
    pub(crate) fn longest_silence(&self) -> Duration {
        let peers = self.peers.lock();
        let answers = peers.by_id.values().map(|it| it.answered);
        let answers = answers.chain(peers.departed.iter().map(|(answered, _)| *answered));
        answers.min().map_or(Duration::ZERO, |it| it.elapsed())
    }

    /// Runs `action` unless the node has become somebody else since `view`.
    fn still(&self, view: &View, action: impl FnOnce(&mut Peers, &Map)) {
        let ownership = self.ownership.lock();
        if let Some(map) = ownership
            .map
            .as_ref()
            .filter(|map| map.cluster == view.map.cluster && ownership.me == view.me)
        {
            action(&mut self.peers.lock(), map);
        }
    }

    pub(super) async fn keep_lease(&self) {
        let Some(store) = &self.map_store else { return };
        let (mut views, fault) = (self.ownership.subscribe(), &self.faults.map_store);
        loop {
            let Some(view) = self.ownership.view() else {
                let _ = views.changed().await;
                continue;
            };
            let asked = BootInstant::now();
            let polled = async {
                let is_kept = match view.me {
                    Some(me) => store.renew(me).await?,
                    None => true,
                };
                if !is_kept {
                    self.still(&view, |peers, _| peers.contact = None);
                }
                // The lease may be a new one, and we may have been expelled while we had none.
                self.reconcile(&**store, &view.map).await
            };
            if let Some(is_intact) = fault.note("reach etcd", polled.await) {
                let mut is_trusted = true;
                self.still(&view, |peers, _| {
                    let mut contact = Contact::after(peers.contact.filter(|_| is_intact), asked);
                    contact.is_trusted |= Some(asked) < peers.trusted_start.take() && is_intact;
                    (peers.contact, is_trusted) = (Some(contact), contact.is_trusted);
                    if is_trusted && view.me.is_some() {
                        self.lease.extend(contact.until);
                    }
                });
                if !is_trusted && view.me.is_none() && self.is_vouched_for(&view.map).await {
                    self.still(&view, |peers, _| {
                        peers.contact.iter_mut().for_each(|it| it.is_trusted = true)
                    });
                }
            }
            let _ = timeout(
                RENEWAL,
                views.wait_for(|new| new.as_ref().is_some_and(|new| new.me != view.me)),
            )
            .await
            .map(drop);
        }
    }

    pub(super) async fn send_heartbeats(self: &Arc<Self>) {
        let mut calls = JoinSet::new();
        loop {
            while calls.try_join_next().is_some() {}
            if let Some(view) = self.ownership.view() {
                self.still(&view, |peers, map| {
                    let gone = peers.by_id.iter().filter(|(id, _)| map.member(**id).is_none());
                    peers.departed.extend(gone.map(|(_, it)| (it.answered, Instant::now())));
                    peers.departed.retain(|(_, left)| left.elapsed() < RETURN_TIME);
                    peers.by_id.retain(|&id, _| map.member(id).is_some());
                    for member in others(&view) {
                        if !std::mem::replace(&mut peers.peer(member.id).calling, true) {
                            calls.spawn(Arc::clone(self).beat(Arc::clone(&view), member.id));
                        }
                    }
                });
            }
            let _ = timeout(HEARTBEAT, self.announce.notified()).await;
        }
    }

    /// Sends one heartbeat, and more until the peer has our newest map.
    async fn beat(self: Arc<Self>, first: Arc<View>, to: NodeId) {
        const MAX_ROUNDS: usize = 4;
        for _ in 0..MAX_ROUNDS {
            let Some(view) = self.ownership.view().filter(|view| view.me == first.me) else {
                break;
            };
            let (Some(from), Some(member), map) = (view.me, view.map.member(to), &view.map) else {
                break;
            };
            let (known_epoch, leased) = {
                let mut peers = self.peers.lock();
                (peers.peer(to).epoch, peers.leased_for().is_some())
            };
            let heartbeat = Heartbeat {
                cluster: map.cluster,
                epoch: map.epoch,
                from,
                to,
                serving: self.may_serve(),
                leased,
                map: (known_epoch < map.epoch).then(|| Box::new(Map::clone(map))),
            };
            let sent = BootInstant::now();
            let reply = self
                .local
                .ask::<HeartbeatReply>(&member.profile.address, &Message::Heartbeat(heartbeat))
                .await;
            let silence = match &reply {
                Ok(HeartbeatReply { confirmed: false, map: None, .. }) => {
                    Some("it does not answer as that member".to_owned())
                }
                reply => reply.as_ref().err().map(ToString::to_string),
            };
            self.still(&view, |peers, newest| {
                let peer = peers.peer(to);
                peer.absent = reply.as_ref().is_err_and(|error| error.is_absent());
                if newest.member(to).is_some() {
                    peer.note_answer(newest, member, silence);
                }
            });
            let Ok(pulse) = reply else { break };
            pulse.map.into_iter().for_each(|newer| self.learn(*newer));
            self.still(&view, |peers, _| {
                let peer = peers.peer(to);
                peer.epoch = pulse.epoch;
                peer.trusted_until =
                    pulse.confirmed.then(|| sent + USABLE_LEASE).or(peer.trusted_until);
            });
            if self.ownership.map().is_none_or(|ours| ours.epoch <= pulse.epoch) {
                break;
            }
        }
        self.still(&first, |peers, _| peers.peer(to).calling = false);
    }

    pub(crate) fn hear(&self, heartbeat: Heartbeat) -> Result<HeartbeatReply, &'static str> {
        heartbeat.map.into_iter().for_each(|map| self.learn_from_heartbeat(*map));
        let mut pulse = HeartbeatReply { confirmed: false, epoch: 0, map: None };
        let Some(view) = self.ownership.view().filter(|view| view.map.cluster == heartbeat.cluster)
        else {
            return Ok(pulse);
        };
        self.still(&view, |peers, map| {
            pulse.epoch = map.epoch;
            pulse.map = (map.epoch > heartbeat.epoch).then(|| Box::new(map.clone()));
            if view.me == Some(heartbeat.to) && map.member(heartbeat.from).is_some() {
                let peer = peers.peer(heartbeat.from);
                (peer.knows_us, peer.leased) = (true, heartbeat.leased);
                peer.epoch = peer.epoch.max(heartbeat.epoch);
                if heartbeat.serving {
                    peer.heard_serving = Instant::now();
                }
                if !peer.condemned {
                    (pulse.confirmed, peer.promised_until) = (true, Instant::now() + MEMBER_LEASE);
                }
            }
        });
        Ok(pulse)
    }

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
        let expelling = async {
            loop {
                sleep(HEARTBEAT).await;
                let Some(view) = self.ownership.view() else { continue };
                match view.map.leader {
                    None => self.fail_over(&view).await,
                    Some(leader) if view.me == Some(leader) => {
                        self.forget_silent_standbys(&view).await
                    }
                    Some(_) => {}
                }
            }
        };
        let extending = async {
            let mut served = Instant::now();
            loop {
                sleep(HEARTBEAT / 2).await;
                let Some(view) = self.ownership.view() else { continue };
                self.still(&view, |peers, map| {
                    // Members are those of the newest map, since any of them might expel us.
                    let others = map.members.iter().filter(|it| Some(it.id) != view.me);
                    let trusted = others.map(|it| peers.peer(it.id).trusted_until).min();
                    let until = trusted.unwrap_or(Some(BootInstant::now() + USABLE_LEASE));
                    let Some(until) = until.filter(|_| view.me.is_some()) else { return };
                    self.lease.extend(until);
                    // A member that had a newer map would have sent it with its confirmation.
                    if let Some(contact) = &mut peers.contact {
                        contact.is_trusted |= contact.since + USABLE_LEASE <= until;
                    }
                });
                if view.me.is_none() || self.may_serve() {
                    served = Instant::now();
                }
                let cause = "it has neither a lease from etcd nor the word of every other node";
                let is_lost = served.elapsed() > UNREACHABLE_AFTER;
                self.faults
                    .serving
                    .note("serve its keys", if is_lost { Err(cause) } else { Ok(()) });
            }
        };
        tokio::join!(expelling, extending);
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
            // When the store has just come back, others need time to renew their leases too.
            let may_judge = peers
                .contact()
                .is_some_and(|it| it.is_trusted && it.since.elapsed() > MEMBER_LEASE);
            for member in others(view) {
                let peer = peers.peer(member.id);
                peer.in_doubt_at = peer.in_doubt_at.filter(|&epoch| epoch >= map.epoch);
                let silent = may_judge
                    && peer.heard_serving.elapsed() > MEMBER_LEASE
                    && (peer.knows_us || peer.absent);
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
                view.map.successor(|map| map.fail_over(member.id).then_some(()).ok_or(()))
            else {
                return;
            };
            match self.commit(&view.map, &self.dated(next), Some(member.id)).await {
                Ok(Commit::Done) => tracing::warn!(
                    node = member.profile.name,
                    "expelled a silent node; its partitions start empty"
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
