//! Changing the map, through etcd, Raft or the leader.

use std::sync::Arc;

use super::Membership;
use crate::cluster::map::store::raft::Call;
use crate::cluster::map::store::{Commit, Conditions};
use crate::cluster::map::{Map, NodeId};
use crate::cluster::{Message, OwnershipTable};

/// Changes tried in a row while other changes keep coming first.
const COMMIT_ATTEMPTS: usize = 50;
const MAY_YET_COMMIT: &str = "the change may still take effect, so check `tidecache admin status`";

const RECOVERING: &str = "the nodes are agreeing on a map without those that were lost";

/// Why the map was not changed, or may not have been.
#[derive(Debug, thiserror::Error)]
pub(crate) enum UpdateError<E> {
    /// The edit said no.
    #[error("{0}")]
    Refused(E),
    #[error("the cluster map cannot be changed now: {0}")]
    Unavailable(String),
}

/// The leader's answer to `next`, unless it takes that map.
fn refusal(ownership: &OwnershipTable, next: &Map) -> Option<Result<Commit, &'static str>> {
    Some(match ownership.map.as_deref().filter(|ours| ours.cluster == next.cluster) {
        Some(ours) if ours.epoch >= next.epoch => Ok(Commit::Overtaken(Box::new(ours.clone()))),
        _ if ownership.is_recovering() => Err(RECOVERING),
        Some(ours) if ours.is_stopped => Err("it is stopping"),
        Some(ours) if ours.replicas() > 0 && !next.is_upgraded() => {
            Err("the cluster has replicas, which a node of the first release cannot keep")
        }
        Some(ours)
            if ours.leader.is_some()
                && ours.leader == ownership.me
                && ours.epoch + 1 == next.epoch =>
        {
            return None;
        }
        _ => Err("it does not hold the map yet"),
    })
}

impl Membership {
    /// Commits the map that `edit` makes of the newest one. `edit` may be called several times.
    pub(crate) async fn update<E>(
        &self,
        mut edit: impl FnMut(&mut Map) -> Result<(), E>,
    ) -> Result<Arc<Map>, UpdateError<E>> {
        let unavailable = |why: &str| UpdateError::Unavailable(why.to_owned());
        for _ in 0..COMMIT_ATTEMPTS {
            let base = self
                .ownership
                .map()
                .ok_or_else(|| unavailable("this node has not reached its cluster yet"))?;
            let next = self.successor(&base, &mut edit).map_err(UpdateError::Refused)?;
            if let Commit::Done =
                self.commit(&base, &next, None).await.map_err(UpdateError::Unavailable)?
            {
                return Ok(Arc::new(next));
            }
        }
        Err(unavailable("other changes kept coming first"))
    }

    /// The map that `edit` makes of `base`, ready to be committed.
    pub(crate) fn successor<E>(
        &self,
        base: &Map,
        edit: impl FnOnce(&mut Map) -> Result<(), E>,
    ) -> Result<Map, E> {
        let next = base.successor(|map| {
            map.silent = self.unreachable();
            edit(map)
        });
        next.map(|it| self.dated(it))
    }

    /// Whether whoever decides on the next map seems to be within reach.
    pub(crate) fn can_commit(&self) -> bool {
        self.ownership.map().is_some_and(|map| match map.leader {
            Some(leader) => !self.unreachable().contains(&leader),
            None => !self.faults.map_store.stands(),
        })
    }

    /// Tries once to make `next` the successor of `base`, and learns whichever map won.
    pub(crate) async fn commit(
        &self,
        base: &Map,
        next: &Map,
        unleased: Option<NodeId>,
    ) -> Result<Commit, String> {
        next.check()?;
        if self.ownership.lock().is_recovering() {
            return Err(RECOVERING.to_owned());
        }
        let leader = base.leader.and_then(|id| base.member(id));
        let result = match (self.store_of(base), leader) {
            (Some(store), _) => {
                if store.can_lose_data() {
                    self.await_trust().await?;
                }
                match self.ownership.view().ok_or("this node has not reached its cluster yet")? {
                    // A store that has gone back would not know that `base` is out of date.
                    view if (view.map.cluster, view.map.epoch) != (base.cluster, base.epoch) => {
                        Commit::Overtaken(Box::new(Map::clone(&view.map)))
                    }
                    view => {
                        let conditions = Conditions { by: view.me, unleased, replaces: None };
                        let committed = store.commit(next, conditions).await;
                        committed.map_err(|error| format!("{error}; {MAY_YET_COMMIT}"))?
                    }
                }
            }
            (None, Some(leader)) if leader.profile.process == self.local.profile.process => {
                self.commit_as_leader(next.clone())?
            }
            (None, Some(leader)) => {
                let asked = self
                    .local
                    .ask(&leader.profile.address, &Message::Commit(Box::new(next.clone())))
                    .await;
                asked.map_err(|error| {
                    let cause =
                        format!("its leader, {}, does not answer: {error}", leader.profile.name);
                    if error.is_absent() { cause } else { format!("{cause}; {MAY_YET_COMMIT}") }
                })?
            }
            (None, None) => {
                return Err("this cluster keeps it in etcd; start the node with --etcd".to_owned());
            }
        };
        match &result {
            Commit::Done => {
                self.learn(next.clone());
                self.announce.notify_one();
            }
            Commit::Overtaken(newest) => self.learn(Map::clone(newest)),
            Commit::StillLeased => {}
        }
        Ok(result)
    }

    pub(crate) fn commit_as_leader(&self, next: Map) -> Result<Commit, &'static str> {
        next.check()?;
        // A refusal must not count as a change, which would wake the refused task at once.
        let refused = refusal(&self.ownership.lock(), &next);
        refused.unwrap_or_else(|| {
            self.ownership.change(|ownership| {
                refusal(ownership, &next).unwrap_or_else(|| {
                    self.follow(ownership, next);
                    self.announce.notify_one();
                    Ok(Commit::Done)
                })
            })
        })
    }

    pub(crate) async fn answer_raft(&self, call: Call) -> Result<serde_json::Value, String> {
        let answer = self.raft.answer(call).await;
        self.learn_from_raft();
        answer
    }

    pub(super) fn learn_from_raft(&self) {
        let is_newer =
            |it: &Arc<Map>| self.ownership.map().is_some_and(|ours| ours.epoch < it.epoch);
        if let Some(newest) = self.raft.newest.get().filter(is_newer) {
            self.learn(Map::clone(&newest));
            // A new group can decide nothing until most of its voters have heard of it.
            if newest.group.as_ref().is_none_or(|it| it.id == newest.epoch) {
                self.announce.notify_one();
            }
        }
    }

    pub(super) async fn keep_learning_from_raft(&self) {
        let mut maps = self.raft.newest.subscribe();
        while maps.changed().await.is_ok() {
            self.learn_from_raft();
        }
    }

    /// Takes the word of a returning leader that its former self has died, and returns our map.
    pub(crate) fn fence(&self, cluster: u64, leader: NodeId) -> Option<Arc<Map>> {
        let ownership = &mut *self.ownership.lock();
        // A late message about a leader that has left the map must not lift a newer fence.
        let is_news = ownership.map.as_ref().is_none_or(|map| {
            map.cluster != cluster || leader > map.last_id || map.member(leader).is_some()
        });
        if is_news || ownership.fenced.is_none() {
            ownership.fenced = Some((cluster, leader));
        }
        ownership.map.clone()
    }
}
