//! Going on after the leader, or most of the voters, have been lost.
//!
//! They took the newest map with them, but whatever of it took effect is known to some member. So
//! every member that is not known to have stopped must answer. Each promises to take up no map before
//! the recovery's epoch, and says which is its newest. Of two recoveries at once, the later therefore
//! builds on the earlier or prevents it.
//!
//! A map that nobody has seen may have expelled a member, or dropped it as a replica. That cannot have
//! had any effect while its lease ran. So a member keeps its items only if the lost nodes had stopped
//! by the end of that lease.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::Membership;
use crate::cluster::Message;
use crate::cluster::map::{Map, Member, NodeId, RECOVERY_EPOCHS};

/// Tries in a row, while newer maps or other recoveries come first.
const ATTEMPTS: u32 = 6;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Recover {
    cluster: u64,
    /// The epoch of the caller's map.
    known: u64,
    /// The epoch to promise. Without one, the callee only says how it stands.
    epoch: Option<u64>,
    lost: Vec<NodeId>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Promise {
    process: u64,
    promised: u64,
    is_recovering: bool,
    is_given: bool,
    /// Whether nothing can have been done behind its back.
    was_leased: bool,
    /// The members that it knows to have stopped.
    stopped: Vec<NodeId>,
    /// Sent if it is newer than the caller's.
    map: Option<Box<Map>>,
}

/// Why one try did not end in a new map.
enum Setback {
    Newer(Box<Map>),
    Contested,
    Refused(String),
}

impl Membership {
    pub(crate) fn promise(&self, Recover { cluster, known, epoch, lost }: &Recover) -> Promise {
        let ownership = &mut *self.ownership.lock();
        let map = self.raft.newest.get().filter(|it| it.cluster == *cluster);
        let is_given = epoch.is_some_and(|it| map.is_none() || it > ownership.promised);
        if let Some(epoch) = epoch.filter(|_| is_given && map.is_some()) {
            ownership.promised = epoch;
        }
        let stopped_at = |id| self.stopped_at(ownership.map.as_ref()?.member(id)?);
        let (members, end) = (map.iter().flat_map(|it| &it.members), self.lease.end());
        Promise {
            process: self.local.profile.process,
            promised: map.as_ref().map_or(0, |_| ownership.promised),
            is_recovering: map.is_some() && ownership.is_recovering(),
            is_given,
            was_leased: !end.has_passed()
                || lost.iter().all(|&id| stopped_at(id).is_some_and(|it| it < end)),
            stopped: members.map(|it| it.id).filter(|&id| stopped_at(id).is_some()).collect(),
            map: map.filter(|it| it.epoch > *known).map(|it| Map::clone(&it).into()),
        }
    }

    /// Whether the members that are `lost` can be expelled only by a recovery.
    pub(crate) fn needs_recovery(&self, map: &Map, lost: &[NodeId]) -> bool {
        let us = &self.local.profile;
        let is_former_self =
            |it: &Member| it.profile.address == us.address && it.profile.process != us.process;
        let is_gone = |it: &&Member| {
            lost.contains(&it.id) || is_former_self(it) || self.stopped_at(it).is_some()
        };
        let gone: Vec<_> = map.members.iter().filter(is_gone).map(|it| it.id).collect();
        map.is_upgraded()
            && (map.depends_on(&gone) || (map.group.is_some() && self.faults.map_store.stands()))
    }

    /// Makes a map without the members that have stopped, or that an operator has `given_up` on.
    pub(crate) async fn recover(&self, given_up: &[NodeId]) -> Result<(), String> {
        let mut base = self.ownership.map().ok_or("this node has not reached its cluster yet")?;
        for attempt in 0..ATTEMPTS {
            match self.try_recovery(&base, given_up).await {
                Ok(()) => return Ok(()),
                Err(Setback::Newer(map)) => {
                    map.check()?;
                    self.learn(Map::clone(&map));
                    if given_up.is_empty()
                        && self.ownership.map().is_some_and(|it| it.epoch >= map.epoch)
                    {
                        return Ok(());
                    }
                    base = Arc::from(map);
                }
                Err(Setback::Contested) => {
                    sleep(Duration::from_millis(
                        self.local.profile.process.rotate_right(8 * attempt) % 256,
                    ))
                    .await;
                }
                Err(Setback::Refused(why)) => return Err(why),
            }
        }
        Err("other changes kept coming first".to_owned())
    }

    /// Each member's reply, or `None` if there is none.
    async fn canvass(
        &self,
        map: &Map,
        members: &[&Member],
        epoch: Option<u64>,
        lost: &[NodeId],
    ) -> Result<Vec<Option<Promise>>, Setback> {
        let message = Message::Recover(Recover {
            cluster: map.cluster,
            known: map.epoch,
            epoch,
            lost: lost.to_vec(),
        });
        let mut replies: Vec<_> = self
            .local
            .ask_all::<Promise>(members, &message)
            .await
            .into_iter()
            .map(Result::ok)
            .collect();
        let newest =
            replies.iter_mut().flatten().filter_map(|it| it.map.take()).max_by_key(|it| it.epoch);
        newest.map_or(Ok(replies), |map| Err(Setback::Newer(map)))
    }

    async fn try_recovery(&self, base: &Map, given_up: &[NodeId]) -> Result<(), Setback> {
        let us = &self.local.profile;
        let mut asked: Vec<_> = base
            .members
            .iter()
            .filter(|it| it.profile.address == us.address || !given_up.contains(&it.id))
            .collect();
        // Another recovery would not know to ask this node.
        if asked.iter().all(|it| it.profile.address != us.address) {
            return Err(Setback::Refused("this node is not a member; ask one that is".to_owned()));
        }
        let probes = self.canvass(base, &asked, None, &[]).await?;
        let (mut lost, mut silent) = (given_up.to_vec(), Vec::new());
        for (member, probe) in asked.iter().zip(&probes) {
            match probe {
                Some(it) if it.process == member.profile.process => {}
                None if !probes.iter().flatten().any(|it| it.stopped.contains(&member.id)) => {
                    silent.push(&*member.profile.name)
                }
                _ => lost.push(member.id),
            }
        }
        if !silent.is_empty() {
            let names = silent.join(" ");
            return Err(Setback::Refused(format!(
                "waiting to hear from {names}; for a node that is gone for good, run `admin remove --force` here"
            )));
        } else if given_up.is_empty()
            && !base.depends_on(&lost)
            && !probes.iter().flatten().any(|it| it.is_recovering)
        {
            return Err(Setback::Refused(
                "the nodes that vote on the cluster map have not answered in time".to_owned(),
            ));
        }
        let epoch = probes
            .iter()
            .flatten()
            .map(|it| it.promised)
            .fold(base.epoch, u64::max)
            .saturating_add(RECOVERY_EPOCHS);
        let mut answered = probes.iter().map(Option::is_some);
        asked.retain(|_| answered.next() == Some(true));
        let mut unleased = Vec::new();
        for (&member, promise) in
            asked.iter().zip(self.canvass(base, &asked, Some(epoch), &lost).await?)
        {
            let is_lost = lost.contains(&member.id);
            let promise = promise
                .filter(|it| it.is_given && (is_lost || it.process == member.profile.process));
            if !promise.ok_or(Setback::Contested)?.was_leased && !is_lost {
                unleased.push(member);
            }
        }
        let next = base.successor(|map| self.repair(map, epoch, &unleased, (&lost, given_up)));
        let next = next
            .and_then(|it| it.check().map(|()| it))
            .map_err(|why| Setback::Refused(why.to_owned()))?;
        let taken = self.ownership.change(|ownership| {
            (ownership.promised == epoch).then(|| self.follow(ownership, next))
        });
        taken.ok_or(Setback::Contested)?;
        let names: Vec<_> = base
            .members
            .iter()
            .filter(|it| lost.contains(&it.id))
            .map(|it| &*it.profile.name)
            .collect();
        tracing::warn!(epoch, lost = names.join(" "), "recovered the cluster map");
        self.announce.notify_one();
        Ok(())
    }

    fn repair(
        &self,
        map: &mut Map,
        epoch: u64,
        unleased: &[&Member],
        (lost, given_up): (&[NodeId], &[NodeId]),
    ) -> Result<(), &'static str> {
        let disowned: Vec<_> =
            given_up.iter().filter_map(|&id| Some(map.member(id)?.profile.name.clone())).collect();
        map.recover(epoch);
        map.silent = lost.to_vec();
        for member in unleased {
            map.drop_replicas_on(member.id);
        }
        for member in unleased.iter().filter(|_| map.has_leases()).collect::<Vec<_>>() {
            map.join(member.profile.clone(), None)?;
        }
        if map.member_of(self.local.profile.process).is_none() {
            map.join(self.local.profile.clone(), None)?;
        }
        lost.iter().for_each(|&id| _ = map.fail_over(id));
        disowned.iter().for_each(|name| _ = map.disown(name));
        Ok(())
    }
}
