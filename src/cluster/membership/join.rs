//! Founding a cluster, joining one, and coming back to it.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::Membership;
use super::commit::UpdateError;
use crate::cluster::Message;
use crate::cluster::map::{CAS_WINDOW, Map, Member, NodeId};
use crate::cluster::routing::discovery;
use crate::peer::COPY_LEASE;

/// How long a would-be founder listens for members of a cluster that it belonged to before.
const FOUNDING_WAIT: Duration = Duration::from_millis(1000);
// A cluster of one that starts again must outlast the leases that it gave before.
const _: () = assert!(FOUNDING_WAIT.as_millis() >= COPY_LEASE.as_millis());
const RETRY: Duration = Duration::from_millis(200);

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

impl Membership {
    pub(super) async fn keep_membership(&self) {
        let (mut views, fault) = (self.ownership.subscribe(), &self.faults.membership);
        let (started, mut contact) = (Instant::now(), None);
        loop {
            let epoch = self.ownership.map().map(|map| map.epoch);
            let view = views.borrow_and_update().clone();
            let result = match view {
                None => match &self.map_store {
                    Some(store) => {
                        let found = self.find_in_store(&**store, &mut contact).await;
                        self.faults.map_store.note("reach etcd", found);
                        Ok(())
                    }
                    None => self.find_cluster(started).await,
                },
                Some(view) if view.me.is_none() => self.join(&view.map).await,
                Some(view) => self.reserve_cas(&view.map).await,
            };
            fault.note("take part in the cluster", result);
            if self.ownership.map().map(|map| map.epoch) == epoch {
                let _ = timeout(RETRY, views.changed()).await;
                sleep(RETRY / 20).await;
            }
        }
    }

    pub(super) fn founding_map(&self) -> Map {
        let (profile, embedded) = (self.local.profile.clone(), self.map_store.is_none());
        let map = Map::found(profile.process, profile, self.founding_partitions, embedded);
        Map { discovery_version: discovery::first_version(self.local.now()), ..map }
    }

    /// Gets a first map from a seed, or founds a cluster if there is none to ask.
    async fn find_cluster(&self, started: Instant) -> Result<(), String> {
        let mut result = Ok(());
        for seed in &self.seeds {
            match self.local.ask::<Option<Map>>(seed, &Message::Map).await {
                Ok(Some(map)) => {
                    self.learn_or_switch(map, |ours| ours.is_none());
                    return Ok(());
                }
                Ok(None) => {}
                Err(error) => result = Err(format!("{seed}: {error}")),
            }
        }
        if self.seeds.is_empty() && started.elapsed() >= FOUNDING_WAIT {
            self.learn_or_switch(self.founding_map(), |ours| ours.is_none());
        }
        result
    }

    /// Takes up a map that came with a heartbeat. If it is another cluster's, that is one which this
    /// address belonged to, and a cluster of one that we founded for want of hearing from it yields.
    pub(super) fn learn_from_heartbeat(&self, map: Map) {
        let lists_us =
            map.members.iter().any(|it| it.profile.address == self.local.profile.address);
        let alone =
            |ours: &Map| ours.cluster == self.local.profile.process && ours.members.len() == 1;
        self.learn_or_switch(map, |ours| {
            self.map_store.is_none() && lists_us && ours.is_none_or(alone)
        });
    }

    async fn join(&self, map: &Map) -> Result<(), String> {
        if let Some(leader) = map.leader.and_then(|id| map.member(id))
            && leader.profile.address == self.local.profile.address
        {
            return self.recover_as_leader(map, leader.id).await;
        }
        let joined = self.update(|map| match map.member_of(self.local.profile.process) {
            Some(_) => Err(None),
            None => map.join(self.local.profile.clone()).map_err(Some),
        });
        match joined.await {
            Ok(_) | Err(UpdateError::Refused(None)) => Ok(()),
            Err(UpdateError::Refused(Some(why))) => Err(why.to_owned()),
            Err(UpdateError::Unavailable(why)) => {
                // The leader may have changed, and nobody tells a node that is not a member.
                for seed in &self.seeds {
                    if let Ok(Some(map)) = self.local.ask::<Option<Map>>(seed, &Message::Map).await
                    {
                        self.learn(map);
                    }
                }
                Err(why)
            }
        }
    }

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
            map.join(self.local.profile.clone())?;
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
