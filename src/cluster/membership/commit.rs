//! Changing the map, through etcd or through the leader.

use std::sync::Arc;

use super::Membership;
use crate::cluster::Message;
use crate::cluster::map::store::{Commit, Conditions};
use crate::cluster::map::{Map, NodeId};

/// Changes tried in a row while other changes keep coming first.
const COMMIT_ATTEMPTS: usize = 50;
const MAY_YET_COMMIT: &str = "the change may still take effect, so check `tidecache admin status`";

/// Why the map was not changed, or may not have been.
#[derive(Debug, thiserror::Error)]
pub(crate) enum UpdateError<E> {
    /// The edit said no.
    #[error("{0}")]
    Refused(E),
    #[error("the cluster map cannot be changed now: {0}")]
    Unavailable(String),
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
            let next = self.dated(base.successor(&mut edit).map_err(UpdateError::Refused)?);
            if let Commit::Done =
                self.commit(&base, &next, None).await.map_err(UpdateError::Unavailable)?
            {
                return Ok(Arc::new(next));
            }
        }
        Err(unavailable("other changes kept coming first"))
    }

    /// Tries once to make `next` the successor of `base`, and learns whichever map won.
    pub(super) async fn commit(
        &self,
        base: &Map,
        next: &Map,
        unleased: Option<NodeId>,
    ) -> Result<Commit, String> {
        next.check()?;
        let leader = base.leader.and_then(|id| base.member(id));
        let result = match (&self.map_store, leader) {
            (Some(store), _) => {
                self.await_trust().await?;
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
        self.ownership.change(|ownership| {
            match ownership.map.as_deref().filter(|ours| ours.cluster == next.cluster) {
                Some(ours) if ours.epoch >= next.epoch => {
                    Ok(Commit::Overtaken(Box::new(ours.clone())))
                }
                Some(ours)
                    if ours.leader.is_some()
                        && ours.leader == ownership.me
                        && ours.epoch + 1 == next.epoch =>
                {
                    self.follow(ownership, next);
                    self.announce.notify_one();
                    Ok(Commit::Done)
                }
                _ => Err("it does not hold the map yet"),
            }
        })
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
