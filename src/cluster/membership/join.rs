//! Joining a cluster, and coming back to it.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::Membership;
use super::founding::Search;
use crate::cluster::Message;
use crate::cluster::map::store::{Commit, MEMBER_LEASE};
use crate::cluster::map::{CAS_WINDOW, Map, Member, NodeId};

const RETRY: Duration = Duration::from_millis(200);
/// How long others wait, with etcd, for the node that stopped last. Its snapshot holds the notes
/// without which theirs are of no use.
const LAST_NODE_PATIENCE: Duration = Duration::from_secs(30);
/// How many members a node that cannot join asks for a newer map.
const ASKED_MEMBERS: usize = 4;

/// Logs who has come, gone or changed roles between two maps.
pub(super) fn log_changes(old: &Map, new: &Map) {
    for member in old.members.iter().filter(|it| new.member(it.id).is_none()) {
        tracing::info!(
            node = member.profile.name,
            epoch = new.epoch,
            "a node is no longer a member"
        );
    }
    for Member { id, role, profile, .. } in &new.members {
        let (node, address, epoch, role_name) =
            (&profile.name, &profile.address, new.epoch, role.name());
        match old.member(*id) {
            None => tracing::info!(node, address, epoch, role = role_name, "a node has joined"),
            Some(was) if was.role != *role => {
                tracing::info!(node, epoch, role = role_name, "a node has a new role")
            }
            Some(_) => {}
        }
    }
}

fn name_taken(namesake: Option<&Member>) -> String {
    let (name, address) = namesake.map_or(("", ""), |it| (&it.profile.name, &it.profile.address));
    format!("the running node at {address} is named {name} too; give each node its own --node-name")
}

impl Membership {
    pub(super) async fn keep_membership(&self) {
        let (mut views, fault) = (self.ownership.subscribe(), &self.faults.membership);
        let (mut search, mut contact, mut joining_since) = (Search::new(), None, None);
        while !self.ownership.lock().is_leaving {
            let view = views.borrow_and_update().clone();
            let epoch = view.as_ref().map(|it| it.map.epoch);
            let result = match view {
                None => match &self.etcd {
                    Some(store) => {
                        let found = self.find_in_store(&**store, &mut contact).await;
                        self.faults.map_store.note("reach etcd", found);
                        Ok(())
                    }
                    None => self.find_cluster(&mut search).await,
                },
                Some(view) if view.me.is_none() => {
                    let joined =
                        self.join(&view.map, *joining_since.get_or_insert_with(Instant::now)).await;
                    if joined.is_err() {
                        self.ask_for_newer_map(&view.map).await;
                    }
                    joined
                }
                Some(view) => {
                    (joining_since, *self.former_self.lock()) = (None, None);
                    self.reserve_cas(&view.map).await
                }
            };
            fault.note("take part in the cluster", result);
            if self.ownership.map().map(|map| map.epoch) == epoch {
                let _ = timeout(RETRY, views.changed()).await;
                sleep(RETRY / 20).await;
            }
        }
    }

    /// Takes up a map that came with a heartbeat. If it is another cluster's, that is one which this
    /// address belonged to, and a cluster of one that we founded for want of hearing from it yields.
    pub(super) fn learn_from_heartbeat(&self, map: Map) {
        let us = &self.local.profile;
        let lists_us = map.members.iter().any(|it| it.profile.address == us.address)
            || map.departures.iter().any(|it| (&it.address, &it.name) == (&us.address, &us.name));
        let alone = |ours: &Map| ours.cluster == us.process && ours.members.len() == 1;
        self.learn_or_switch(map, |ours| self.etcd.is_none() && lists_us && ours.is_none_or(alone));
    }

    /// Nobody tells a node that is not a member when the map changes, or when its cluster has ended.
    async fn ask_for_newer_map(&self, map: &Map) {
        let us = &self.local.profile;
        let members =
            map.members.iter().map(|it| &it.profile.address).filter(|it| **it != us.address);
        let members = members.take(ASKED_MEMBERS).map(|it| (it, false));
        let seeds = self.founding.seeds.iter().map(|it| (it, true));
        let ask = |(address, is_seed): (&String, bool)| {
            let reply = self.local.dialer.open(address).ask::<Option<Map>>(&Message::Map);
            async move { Some((reply.await.ok()??, is_seed)) }
        };
        let asked: Vec<_> = seeds.chain(members).filter(|_| self.etcd.is_none()).map(ask).collect();
        for (theirs, is_seed) in join_all(asked).await.into_iter().flatten() {
            // The version of the list of nodes starts at the time of a cluster's founding.
            let version = theirs.discovery_version;
            let is_over = |ours: &Map| {
                ours.member_of(us.process).is_none() && ours.discovery_version < version
            };
            self.learn_or_switch(theirs, |ours| is_seed && ours.is_some_and(is_over));
        }
    }

    /// Makes one try. The node has been trying `since` then.
    async fn join(&self, map: &Map, since: Instant) -> Result<(), String> {
        let (us, former) = (&self.local.profile, self.former_self.lock().clone());
        let resumes = former.as_ref().map(|it| it.process);
        let stopped = former
            .and_then(|it| it.stopped_map)
            .filter(|it| it.cluster == map.cluster && it.epoch >= map.epoch);
        if let Some(stopped) = stopped.filter(|_| self.etcd.is_none()) {
            return self.resume(&stopped, resumes);
        }
        let predecessor =
            map.members.iter().find(|it| it.profile.address == us.address).map(|it| it.id);
        match map.leader.filter(|&it| Some(it) == predecessor) {
            Some(_) if map.is_upgraded() => return self.recover(&[]).await,
            Some(leader) => return self.recover_as_leader(map, leader).await,
            None => {}
        }
        let is_other =
            |it: &&Member| it.profile.name != us.name && Some(it.profile.process) != resumes;
        if let Some(last) = map.members.first().filter(is_other)
            && map.is_stopped
            && !map.claims.is_empty()
            && since.elapsed() < LAST_NODE_PATIENCE
        {
            return Err(format!(
                "waiting for {}, which stopped last, to start with its snapshot",
                last.profile.name
            ));
        }
        let is_elsewhere =
            |it: &&Member| Some(it.id) != predecessor && Some(it.profile.process) != resumes;
        let namesake = map.namesake(us).filter(is_elsewhere).filter(|_| !map.is_stopped);
        if let Some(namesake) = namesake
            && !self.is_gone(map, namesake, since).await?
        {
            return Ok(());
        }
        let next = self.successor(map, |map| map.join(us.clone(), resumes))?;
        match self.commit(map, &next, namesake.map(|it| it.id)).await {
            Ok(Commit::StillLeased) if since.elapsed() > 2 * MEMBER_LEASE => {
                Err(name_taken(namesake))
            }
            Ok(_) => Ok(()),
            Err(why) if predecessor.is_none() || map.group.is_none() => Err(why),
            Err(_) => self.recover(&[]).await,
        }
    }

    /// Whether a member with this node's name, at another address, may be taken for its former self.
    async fn is_gone(&self, map: &Map, namesake: &Member, since: Instant) -> Result<bool, String> {
        match self.local.ask::<Option<Map>>(&namesake.profile.address, &Message::MemberMap).await {
            Ok(Some(theirs)) if theirs.cluster == map.cluster => {
                let is_there = theirs.member(namesake.id).is_some();
                self.learn(theirs);
                if is_there { Err(name_taken(Some(namesake))) } else { Ok(false) }
            }
            Err(error) if !error.is_absent() => Ok(since.elapsed() > MEMBER_LEASE),
            _ => Ok(true),
        }
    }

    /// Goes on from the map that this node's former self was the last member of.
    pub(super) fn resume(&self, stopped: &Map, former: Option<u64>) -> Result<(), String> {
        stopped.check()?;
        let next = stopped.successor(|map| map.join(self.local.profile.clone(), former))?;
        self.learn_or_switch(next, |ours| ours.is_none());
        Ok(())
    }

    /// Stands in for a [recovery](super::recovery) while there are members of the first release.
    ///
    /// The process that led before us took its newest version with it, but whatever of
    /// that took effect is known to some member. So each must be heard, or be known to be down.
    async fn recover_as_leader(&self, map: &Map, leader: NodeId) -> Result<(), String> {
        let given_up = self.peers.lock().given_up.clone();
        let is_other = |it: &&Member| it.id != leader && !given_up.contains(&it.id);
        let others: Vec<_> = map.members.iter().filter(is_other).collect();
        let mut silent = Vec::new();
        let fence = Message::Fence(map.cluster, leader);
        for (member, reply) in
            others.iter().zip(self.local.ask_all::<Option<Map>>(&others, &fence).await)
        {
            match reply {
                Ok(theirs) => theirs.into_iter().for_each(|theirs| self.learn(theirs)),
                Err(error) if error.is_absent() => {}
                Err(_) => silent.push(member.profile.name.as_str()),
            }
        }
        if !silent.is_empty() {
            let names = silent.join(" ");
            return Err(format!(
                "waiting to hear from {names}; for a node that is gone for good, run `admin remove --force` here"
            ));
        }
        let next = map.successor(|map| {
            map.join(self.local.profile.clone(), None)?;
            for &id in &given_up {
                map.fail_over(id);
            }
            Ok::<_, &str>(())
        })?;
        self.ownership.change(|ownership| {
            // A newer map may list members that have not been asked.
            if ownership
                .map
                .as_ref()
                .is_some_and(|ours| (ours.cluster, ours.epoch) == (map.cluster, map.epoch))
            {
                self.follow(ownership, next);
            }
        });
        self.announce.notify_one();
        Ok(())
    }

    /// Lets a returning leader take the map up without a member that an operator says is gone.
    pub(crate) fn give_up_on(&self, member: NodeId) {
        self.peers.lock().given_up.push(member);
    }

    /// Raises the ceiling on CAS tokens long before this node reaches it, so that if the node is
    /// lost the nodes that take over its keys can issue higher ones.
    async fn reserve_cas(&self, map: &Map) -> Result<(), String> {
        let last = self.local.store.last_cas();
        if last.saturating_add(CAS_WINDOW / 2) < map.cas_ceiling {
            return Ok(());
        }
        let raised = self.update(|map| {
            map.cas_ceiling = map.cas_ceiling.max(last.saturating_add(CAS_WINDOW));
            Ok::<_, &str>(())
        });
        raised.await.map(drop).map_err(|error| error.to_string())
    }
}
