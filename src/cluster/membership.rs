//! Founding a cluster, joining one, and coming back to it.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::map::{CAS_WINDOW, Map, Member, NodeId};
use super::map_store::{Commit, MapStore, Stored};
use super::peer::message::Message;
use super::{Cluster, UpdateError};

/// How long a would-be founder listens for members of a cluster that it belonged to before.
const FOUNDING_WAIT: Duration = Duration::from_millis(1000);
// A cluster of one that starts again must outlast the leases that it gave before.
const _: () = assert!(FOUNDING_WAIT.as_millis() >= super::lending::LEASE.as_millis());
const RETRY: Duration = Duration::from_millis(200);

impl Cluster {
    pub(super) async fn keep_membership(&self) {
        let (mut views, fault) = (self.view.subscribe(), &self.faults.membership);
        let started = Instant::now();
        loop {
            let epoch = self.map().map(|map| map.epoch);
            let view = views.borrow_and_update().clone();
            let result = match view {
                None => self.find_cluster(started).await,
                Some(view) if view.me.is_none() => self.join(&view.map).await,
                Some(view) => self.reserve_cas(&view.map).await,
            };
            fault.note("take part in the cluster", result);
            if self.map().map(|map| map.epoch) == epoch {
                let _ = timeout(RETRY, views.changed()).await;
                sleep(RETRY / 20).await;
            }
        }
    }

    /// Gets a first map, by founding a cluster if there is none.
    async fn find_cluster(&self, started: Instant) -> Result<(), String> {
        let embedded = self.map_store.is_none();
        let founded = || {
            Map::found(
                self.profile.process,
                self.profile.clone(),
                self.founding_partitions,
                embedded,
            )
        };
        if let Some(store) = &self.map_store {
            let map = founded();
            let map = match store.commit(&map, None).await.map_err(|error| error.to_string())? {
                Commit::Overtaken(existing) => *existing,
                _ => map,
            };
            map.check()?;
            self.learn_or_switch(map, |ours| ours.is_none());
            return Ok(());
        }
        let mut result = Ok(());
        for seed in &self.seeds {
            match self.ask::<Option<Map>>(seed, &Message::Map).await {
                Ok(Some(map)) => {
                    self.learn_or_switch(map, |ours| ours.is_none());
                    return Ok(());
                }
                Ok(None) => {}
                Err(error) => result = Err(format!("{seed}: {error}")),
            }
        }
        if self.seeds.is_empty() && started.elapsed() >= FOUNDING_WAIT {
            self.learn_or_switch(founded(), |ours| ours.is_none());
        }
        result
    }

    /// Takes up a map that came with a heartbeat. If it is another cluster's, that is one which this
    /// address belonged to, and a cluster of one that we founded for want of hearing from it yields.
    pub(super) fn learn_from_heartbeat(&self, map: Map) {
        let lists_us = map.members.iter().any(|it| it.profile.address == self.profile.address);
        let alone = |ours: &Map| ours.cluster == self.profile.process && ours.members.len() == 1;
        self.learn_or_switch(map, |ours| {
            self.map_store.is_none() && lists_us && ours.is_none_or(alone)
        });
    }

    /// Brings our map and the store's into line. The store's is the authority, unless it is lost.
    pub(super) async fn read_map_store(
        &self,
        store: &dyn MapStore,
        ours: &Map,
    ) -> std::io::Result<()> {
        match store.read(Some((ours.cluster, ours.epoch))).await? {
            Stored::Known => {}
            Stored::Other(stored) => {
                stored.check().map_err(std::io::Error::other)?;
                self.learn_or_switch(*stored, |_| true);
            }
            Stored::Nothing => {
                tracing::warn!("etcd has lost the cluster map; storing this node's");
                store.commit(ours, None).await?;
                return Err(std::io::Error::other("it had no map"));
            }
        }
        Ok(())
    }

    async fn join(&self, map: &Map) -> Result<(), String> {
        if let Some(holder) = map.holder.and_then(|id| map.member(id))
            && holder.profile.address == self.profile.address
        {
            return self.recover_as_holder(map, holder.id).await;
        }
        let joined = self.update(|map| match map.member_of(self.profile.process) {
            Some(_) => Err(None),
            None => map.join(self.profile.clone()).map_err(Some),
        });
        match joined.await {
            Ok(_) | Err(UpdateError::Refused(None)) => Ok(()),
            Err(UpdateError::Refused(Some(why))) => Err(why.to_owned()),
            Err(UpdateError::Unavailable(why)) => {
                // The holder may have changed, and nobody tells a node that is not a member.
                for seed in &self.seeds {
                    if let Ok(Some(map)) = self.ask::<Option<Map>>(seed, &Message::Map).await {
                        self.learn(map);
                    }
                }
                Err(why)
            }
        }
    }

    /// The process that held the map before us took its newest version with it, but whatever of
    /// that took effect is known to some member. So each must be heard, or be known to be down.
    async fn recover_as_holder(&self, map: &Map, holder: NodeId) -> Result<(), String> {
        let given_up = self.peers.lock().given_up.clone();
        let is_other = |it: &&Member| it.id != holder && !given_up.contains(&it.id);
        let others: Vec<_> = map.members.iter().filter(is_other).collect();
        let mut silent = Vec::new();
        let fence = Message::Fence(map.cluster, holder);
        for (member, reply) in others.iter().zip(self.ask_all::<Option<Map>>(&others, &fence).await)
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
            map.join(self.profile.clone())?;
            for &id in &given_up {
                map.fail_over(id);
            }
            Ok::<_, &str>(())
        })?;
        self.hold(|holdings| {
            // A newer map may list members that have not been asked.
            if holdings
                .map
                .as_ref()
                .is_some_and(|ours| (ours.cluster, ours.epoch) == (map.cluster, map.epoch))
            {
                self.follow(holdings, next);
            }
        });
        self.announce.notify_one();
        Ok(())
    }

    /// Lets a returning holder take the map up without a member that an operator says is gone.
    pub(crate) fn give_up_on(&self, member: NodeId) {
        self.peers.lock().given_up.push(member);
    }

    /// Raises the ceiling on CAS tokens long before this node reaches it, so that if the node is
    /// lost its heirs know where to go on from.
    async fn reserve_cas(&self, map: &Map) -> Result<(), String> {
        let last = self.store.last_cas();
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
