//! Which items of its snapshot a member may keep when it comes back.
//!
//! It keeps a partition only if it has taken its own old place directly, so that nobody else has
//! served it. Of those it drops each key that another member failed to write meanwhile, since a
//! client has tried to end that value. So every other member must answer, and have been there
//! throughout. Until then the loaded items are leftovers behind closed gates.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::map::{LOSS_TERMS, NodeId};
use super::{Local, Membership, Message, Ownership, Status, View};
use crate::base::{MAX_PARTITIONS, Seconds};
use crate::peer::message::put_json;
use crate::protocol::Output;
use crate::store::Partition;

/// After more failed writes than this, a member that comes back keeps nothing.
const MAX_FAILED_WRITES: usize = 1 << 16;
/// For the rounding of two readings of the clock.
const MARGIN_SECONDS: u32 = 2;

/// A member's place in its cluster when it stopped.
#[derive(Debug)]
pub(crate) struct LastMembership {
    pub stopped_at: Seconds,
    pub cluster: u64,
    pub members: u32,
    pub last_id: NodeId,
    /// Whether the cluster ended with it.
    pub alone: bool,
    /// For each partition, the term in which the member served it, or 0.
    pub terms: Vec<u32>,
}

/// What has been loaded into the store.
pub(crate) enum Loaded {
    /// The whole of a cache.
    Whole,
    Share(LastMembership),
}

/// The writes that this node could not deliver.
#[derive(Default)]
pub(crate) struct FailedWrites {
    keys: VecDeque<(Instant, Box<[u8]>)>,
    /// When one was last made that `keys` does not name.
    unnamed: Option<Instant>,
}

impl FailedWrites {
    pub(crate) fn note(&mut self, key: &[u8]) {
        if self.keys.len() == MAX_FAILED_WRITES {
            self.unnamed = self.unnamed.max(self.keys.pop_front().map(|(when, _)| when));
        }
        self.keys.push_back((Instant::now(), key.into()));
    }

    /// Any key may have been written.
    pub(crate) fn note_sweep(&mut self) {
        (self.unnamed, self.keys) = (Some(Instant::now()), VecDeque::new());
    }

    /// `None` if they cannot all be named.
    fn of_last(&self, seconds: u32) -> Option<Vec<&[u8]>> {
        let is_recent = |when: &Instant| when.elapsed() <= Duration::from_secs(seconds.into());
        let recent = self.keys.iter().filter(|(when, _)| is_recent(when)).map(|(_, key)| &**key);
        self.unnamed.filter(is_recent).is_none().then(|| recent.collect())
    }
}

pub(crate) struct Rejoin {
    local: Arc<Local>,
    ownership: Arc<Ownership>,
    membership: Arc<Membership>,
    failed_writes: Mutex<FailedWrites>,
}

impl Rejoin {
    pub(super) fn new(membership: &Arc<Membership>) -> Self {
        Self {
            local: Arc::clone(&membership.local),
            ownership: Arc::clone(&membership.ownership),
            membership: Arc::clone(membership),
            failed_writes: Mutex::default(),
        }
    }

    pub(super) fn note_failed_write(&self, key: &[u8]) {
        self.failed_writes.lock().note(key);
    }

    /// Tells a member that comes back which writes have failed in the `seconds` that it was away.
    pub(super) fn tell_failed_writes(&self, seconds: u32, out: &mut Output) {
        // Its count of seconds rests on its wall clock, which may have been set back.
        let seconds = seconds.max(self.membership.longest_silence().as_secs() as u32 + 1);
        put_json(&Ok::<_, ()>(self.failed_writes.lock().of_last(seconds)), out);
    }

    /// For the snapshot of a node that has served nothing since `stopped_at`. `None` if it is not a
    /// member.
    pub(crate) fn last_membership(&self, stopped_at: Seconds) -> Option<LastMembership> {
        let ownership = self.ownership.lock();
        let (map, me) = ownership.map.as_ref().zip(ownership.me)?;
        let term = |(partition, (&owner, &term)): (Partition, _)| {
            let served =
                ownership.get(partition).is_some_and(|it| it.status.is_served() && it.term == term);
            if served && owner == me { term } else { 0 }
        };
        Some(LastMembership {
            stopped_at,
            cluster: map.cluster,
            members: map.members.len() as u32,
            last_id: map.last_id,
            alone: map.members.len() == 1 && map.leader.is_some(),
            terms: (0..).zip(map.owners.iter().zip(&map.terms)).map(term).collect(),
        })
    }

    /// Readies the store for a snapshot's items, before the cluster runs. A lone server's
    /// snapshot has no `last` membership.
    pub(crate) fn expect_items(&self, last: Option<LastMembership>) -> Result<(), &'static str> {
        let (partitions, loaded) = match last.filter(|it| !it.alone) {
            Some(last) => (last.terms.len(), Loaded::Share(last)),
            None => (self.membership.founding_partitions, Loaded::Whole),
        };
        if !partitions.is_power_of_two() || partitions > MAX_PARTITIONS {
            return Err("its number of partitions is impossible");
        }
        self.local.store.partition(partitions, self.local.now());
        self.ownership.lock().loaded = Some((partitions, loaded));
        Ok(())
    }

    /// Tells members that come back that any of their keys may have been deleted.
    pub(crate) fn note_sweep(&self) {
        self.failed_writes.lock().note_sweep();
    }

    /// Once this node is a member, opens the loaded partitions that it may keep.
    pub(super) async fn vet_loaded_items(&self) {
        if self.ownership.lock().loaded.is_none() {
            return;
        }
        let mut views = self.ownership.subscribe();
        let joined = views.wait_for(|view| view.as_ref().is_some_and(|view| view.me.is_some()));
        let Some(view) = joined.await.ok().and_then(|view| view.clone()) else { return };
        let loaded = self.ownership.lock().loaded.take();
        let terms = match loaded {
            None => Err("the cluster has another number of partitions".to_owned()),
            Some((_, Loaded::Whole)) if view.map.cluster == self.local.profile.process => {
                Ok(view.map.terms.clone())
            }
            Some((_, Loaded::Whole)) => Err("it has joined another cluster".to_owned()),
            Some((_, Loaded::Share(last))) => self.catch_up(&view, &last).await,
        };
        self.ownership.wait_out_lost_leases().await;
        let kept = terms.map(|terms| {
            self.ownership.change(|ownership| {
                let same = ownership.me == view.me
                    && ownership.map.as_ref().is_some_and(|map| map.cluster == view.map.cluster);
                let mut kept = ownership.matching(|it| same && it.status == Status::Clearing);
                kept.retain(|&it| {
                    ownership.get(it).map(|it| it.term) == terms.get(usize::from(it)).copied()
                });
                ownership.cleared(&kept);
                kept.len()
            })
        });
        match kept {
            Ok(partitions) => tracing::info!(partitions, "kept the snapshot's partitions"),
            Err(why) => tracing::warn!("dropped the snapshot's items: {why}"),
        }
    }

    /// Drops the keys that were written in vain. Returns the terms in which the rest are good.
    async fn catch_up(&self, view: &View, last: &LastMembership) -> Result<Vec<u32>, String> {
        let map = &view.map;
        if (map.cluster, map.members.len() as u32, map.last_id - 1)
            != (last.cluster, last.members, last.last_id)
        {
            return Err("the cluster's members have changed since it stopped".to_owned());
        }
        let away = self.local.now().checked_sub(last.stopped_at);
        let seconds = away.ok_or("the clock has gone back")? + MARGIN_SECONDS;
        let members: Vec<_> = map.members.iter().collect();
        let question = Message::FailedWrites { seconds };
        let replies = self.local.ask_all::<Option<Vec<Box<[u8]>>>>(&members, &question).await;
        for (member, reply) in members.iter().zip(replies) {
            let name = &member.profile.name;
            let keys = reply.map_err(|error| format!("{name} does not answer: {error}"))?;
            let keys = keys.ok_or(format!("{name} saw a flush, or too many failed writes"))?;
            let keys: Vec<_> =
                keys.into_iter().map(|key| (self.local.store.hash(&key), key)).collect();
            self.local.store.forget(&keys, self.local.now());
        }
        let next = |&term: &u32| if term == 0 { 0 } else { term.saturating_add(LOSS_TERMS) };
        Ok(last.terms.iter().map(next).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failed_writes_are_named_until_there_are_too_many() {
        let mut failed = FailedWrites::default();
        (0..MAX_FAILED_WRITES).for_each(|_| failed.note(b"k"));
        assert_eq!(failed.of_last(3600).map(|keys| keys.len()), Some(MAX_FAILED_WRITES));
        failed.note(b"k");
        assert_eq!(failed.of_last(3600), None);
    }
}
