//! Heartbeats, which spread maps, confirm leases and call departed nodes back.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::lease::USABLE_LEASE;
use super::{Membership, others};
use crate::base::BootInstant;
use crate::cluster::map::store::MEMBER_LEASE;
use crate::cluster::map::{Departure, Map, NodeId};
use crate::cluster::{Message, View};
use crate::peer::Unanswered;

pub(super) const HEARTBEAT: Duration = Duration::from_millis(250);
/// In a large cluster the interval grows by this with each member, so that an idle node's work does not.
const INTERVAL_PER_MEMBER: Duration = Duration::from_millis(45);
const LONGEST_INTERVAL: Duration = Duration::from_millis(1500);
/// How many of the latest departures are called, besides founders, and at every how many heartbeats.
const CALLED_DEPARTURES: usize = 16;
const CALL_EVERY: usize = 8;
/// How long the members are given to confirm the map with which a node has left.
const SPREAD_LIMIT: Duration = Duration::from_secs(1);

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
    /// As in its profile. The first release sends none.
    #[serde(default)]
    process: Option<u64>,
}

impl Membership {
    pub(super) async fn send_heartbeats(self: &Arc<Self>) {
        let (mut calls, mut is_announcement) = (JoinSet::new(), false);
        loop {
            while calls.try_join_next().is_some() {}
            let mut interval = HEARTBEAT;
            if let Some(view) = self.ownership.view() {
                interval = (INTERVAL_PER_MEMBER * view.map.members.len() as u32)
                    .clamp(HEARTBEAT, LONGEST_INTERVAL);
                // Among many, the member that made a map sends it, and the others ask first.
                let offers_map = is_announcement || interval == HEARTBEAT;
                self.still(&view, |peers, _| {
                    for member in others(&view) {
                        if !std::mem::replace(&mut peers.peer(member.id).calling, true) {
                            calls.spawn(Arc::clone(self).beat(
                                Arc::clone(&view),
                                member.id,
                                offers_map,
                            ));
                        }
                    }
                });
            }
            is_announcement = timeout(interval, self.announce.notified()).await.is_ok();
        }
    }

    /// Sends one heartbeat, and more until the peer has our newest map.
    async fn beat(self: Arc<Self>, first: Arc<View>, to: NodeId, offers_map: bool) {
        const MAX_ROUNDS: usize = 4;
        for round in 0..MAX_ROUNDS {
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
            let lacks_map = known_epoch < map.epoch && (offers_map || round > 0);
            let heartbeat = Heartbeat {
                cluster: map.cluster,
                epoch: map.epoch,
                from,
                to,
                serving: self.may_serve(),
                leased,
                map: lacks_map.then(|| Box::new(Map::clone(map))),
            };
            let sent = BootInstant::now();
            let reply = self
                .local
                .ask::<HeartbeatReply>(&member.profile.address, &Message::Heartbeat(heartbeat))
                .await;
            let silence = match &reply {
                Ok(HeartbeatReply { confirmed: false, map: None, process, .. })
                    if *process != Some(member.profile.process) =>
                {
                    Some("it does not answer as that member".to_owned())
                }
                reply => reply.as_ref().err().map(ToString::to_string),
            };
            self.stopped_at(member);
            self.still(&view, |peers, newest| {
                if newest.member(to).is_some() {
                    let peer = peers.peer(to);
                    peer.absent = reply.as_ref().is_err_and(|error| error.is_absent());
                    peer.note_answer(newest, member, silence);
                    reply
                        .iter()
                        .filter_map(|it| it.process)
                        .for_each(|it| peer.note_process(member, it, sent));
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
        self.still(&first, |peers, _| {
            peers.by_id.get_mut(&to).into_iter().for_each(|it| it.calling = false)
        });
    }

    pub(crate) fn hear(&self, heartbeat: Heartbeat) -> Result<HeartbeatReply, &'static str> {
        heartbeat.map.into_iter().for_each(|map| self.learn_from_heartbeat(*map));
        let process = Some(self.local.profile.process);
        let mut pulse = HeartbeatReply { confirmed: false, epoch: 0, map: None, process };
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

    /// A heartbeat from nobody to nobody. It returns the epoch that the callee then has of our cluster.
    async fn call(&self, address: &str, map: &Map, sends_map: bool) -> Result<u64, Unanswered> {
        let (cluster, epoch, map) =
            (map.cluster, map.epoch, sends_map.then(|| Box::new(map.clone())));
        let heartbeat =
            Heartbeat { cluster, epoch, from: 0, to: 0, serving: false, leased: false, map };
        let reply: HeartbeatReply = self.local.ask(address, &Message::Heartbeat(heartbeat)).await?;
        reply.map.into_iter().for_each(|newer| self.learn(*newer));
        Ok(reply.epoch)
    }

    /// Gives the members a map in which this node has left. True if any of them has it.
    pub(crate) async fn spread(&self, map: &Map) -> bool {
        let calls = map
            .members
            .iter()
            .map(|it| timeout(SPREAD_LIMIT, self.call(&it.profile.address, map, true)));
        join_all(calls).await.into_iter().flatten().flatten().any(|epoch| epoch >= map.epoch)
            || self.ownership.map().is_some_and(|newest| newest.epoch > map.epoch)
    }

    /// Tells a node that starts where a member once was of its cluster. A founder knows of nobody to
    /// ask, so it must hear before it has founded another.
    pub(super) async fn call_departed_nodes(&self) {
        let calling = async |are_founders: bool| {
            loop {
                sleep(HEARTBEAT * if are_founders { 1 } else { CALL_EVERY as u32 }).await;
                let Some(view) = self.ownership.view().filter(|it| !it.map.departures.is_empty())
                else {
                    continue;
                };
                let (map, mut first) = (&view.map, view.map.members.iter().map(|it| it.id).take(2));
                if map.is_in_etcd()
                    || !map.is_upgraded()
                    || !first.any(|it| Some(it) == view.me)
                    || self.ownership.lock().is_leaving
                {
                    continue;
                }
                let is_due = |it: &&Departure| {
                    it.founds == are_founders
                        && map.members.iter().all(|member| member.profile.address != it.address)
                };
                let departed = map.departures.iter().rev().filter(is_due).take(CALLED_DEPARTURES);
                let invite = async |it: &Departure| {
                    if let Ok(0) = self.call(&it.address, map, false).await {
                        let _ = self.call(&it.address, map, true).await;
                    }
                };
                let invitations: Vec<_> =
                    departed.map(|it| timeout(2 * HEARTBEAT, invite(it))).collect();
                join_all(invitations).await;
            }
        };
        if self.etcd.is_none() {
            tokio::join!(calling(true), calling(false));
        }
    }
}
