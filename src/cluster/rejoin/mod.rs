//! Stopping, and which items of its snapshot a member may keep when it comes back.
//!
//! A member that could [announce its stop](leave) keeps the partitions that it has [`claims`] on.
//!
//! One that could not keeps a partition only if it has taken its own old place directly, so that
//! nobody else has served it. Of those it drops each key that another member failed to write
//! meanwhile, since a client has tried to end that value. So every other member must answer, and have
//! been there throughout. Until then the loaded items are leftovers behind closed gates.

mod claims;
mod failed_writes;
mod leave;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

pub(crate) use self::claims::Bequest;
use self::failed_writes::FailedWrites;
pub(crate) use self::leave::Farewell;
use super::map::{LOSS_TERMS, NodeId};
use super::membership::FormerSelf;
use super::{Local, Membership, Message, Ownership, Status, View};
use crate::base::{MAX_PARTITIONS, Seconds};
use crate::peer::message::put_json;
use crate::protocol::Output;
use crate::store::{Gate, Partition};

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
    /// If it announced its stop.
    pub farewell: Option<Farewell>,
}

/// What has been loaded into the store.
pub(crate) enum Loaded {
    /// The whole of a cache.
    Whole,
    Share(Box<LastMembership>),
    /// Of a member that announced its stop.
    Claimed,
}

pub(crate) struct Rejoin {
    local: Arc<Local>,
    ownership: Arc<Ownership>,
    membership: Arc<Membership>,
    failed_writes: Mutex<FailedWrites>,
    /// Whether a snapshot's items await judgement.
    is_vetting: AtomicBool,
    /// When this node shut its gates to stop.
    shut_at: Mutex<Option<Instant>>,
    farewell: Mutex<Option<Farewell>>,
}

impl Rejoin {
    pub(super) fn new(membership: &Arc<Membership>) -> Self {
        Self {
            local: Arc::clone(&membership.local),
            ownership: Arc::clone(&membership.ownership),
            membership: Arc::clone(membership),
            failed_writes: Mutex::default(),
            is_vetting: false.into(),
            shut_at: Mutex::default(),
            farewell: Mutex::default(),
        }
    }

    pub(super) fn note_failed_write(&self, key: &[u8]) {
        self.failed_writes.lock().note(key);
    }

    /// Tells a member that comes back which writes have failed in the `seconds` that it was away.
    pub(super) fn tell_failed_writes(&self, seconds: u32, out: &mut Output) {
        // Its count of seconds rests on its wall clock, which may have been set back.
        let seconds = seconds.max(self.membership.longest_silence().as_secs() as u32 + 1);
        put_json(
            &Ok::<_, ()>(self.failed_writes.lock().of_last(Duration::from_secs(seconds.into()))),
            out,
        );
    }

    /// Opens the partitions that are to be saved, once nothing is running. The node has served nothing
    /// since `stopped_at`. `None` if it was not a member.
    pub(crate) fn last_membership(&self, stopped_at: Seconds) -> Option<LastMembership> {
        let (ownership, farewell) = (self.ownership.lock(), self.farewell.lock().take());
        let map =
            ownership.map.as_ref().filter(|_| ownership.me.is_some() || farewell.is_some())?;
        let is_saved = |partition: Partition| match &farewell {
            Some(farewell) => map.claim(partition).is_some_and(|it| it.process == farewell.process),
            None => {
                let state =
                    ownership.get(partition).filter(|_| Some(map.owner(partition)) == ownership.me);
                state.is_some_and(|it| it.status.is_served() && it.term == map.term(partition))
            }
        };
        let saved: Vec<_> =
            map.partitions().filter(|&it| is_saved(it)).map(|it| (it, Gate::Open)).collect();
        let (store, now) = (&self.local.store, self.local.now());
        store.set_gates(&saved, now);
        let shut_for = self.shut_at.lock().map(|it| it.elapsed());
        if let Some(shut_for) = shut_for.filter(|_| farewell.is_none()) {
            // No other node knows of the writes that this one's clients have tried meanwhile.
            let failed_writes = self.failed_writes.lock();
            let keys = failed_writes.of_last(shut_for)?.into_iter();
            store.forget(&keys.map(|key| (store.hash(key), key.into())).collect::<Vec<_>>(), now);
        }
        Some(LastMembership {
            stopped_at: stopped_at.saturating_sub(shut_for.map_or(0, |it| it.as_secs() as u32 + 1)),
            cluster: map.cluster,
            members: map.members.len() as u32,
            last_id: map.last_id,
            alone: map.members.len() == 1
                && map.leader.is_some()
                && saved.len() == map.owners.len(),
            terms: map.partitions().map(|it| if is_saved(it) { map.term(it) } else { 0 }).collect(),
            farewell,
        })
    }

    /// Readies the store for a snapshot's items, before the cluster runs. A lone server's
    /// snapshot has no `last` membership.
    pub(crate) fn expect_items(&self, last: Option<LastMembership>) -> Result<(), &'static str> {
        let (partitions, loaded) = match last {
            Some(LastMembership { cluster, terms, farewell: Some(farewell), .. }) => {
                let Farewell { process, stopped_map, notes } = farewell;
                self.inherit(Bequest { cluster, notes });
                *self.membership.former_self.lock() =
                    Some(FormerSelf { process, stopped_map, loaded_at: Instant::now() });
                (terms.len(), Loaded::Claimed)
            }
            Some(last) if !last.alone => (last.terms.len(), Loaded::Share(last.into())),
            _ => (self.membership.founding.partitions, Loaded::Whole),
        };
        if !partitions.is_power_of_two() || partitions > MAX_PARTITIONS {
            return Err("its number of partitions is impossible");
        }
        self.local.store.partition(partitions, self.local.now());
        self.ownership.lock().loaded = Some((partitions, loaded));
        self.is_vetting.store(true, Relaxed);
        Ok(())
    }

    /// Tells members that come back that any of their keys may have been deleted.
    pub(crate) fn note_sweep(&self) {
        self.failed_writes.lock().note_sweep();
    }

    pub(super) fn is_vetting(&self) -> bool {
        self.is_vetting.load(Relaxed)
    }

    /// Once this node is a member, keeps those of the loaded partitions that it may.
    pub(super) async fn vet_loaded_items(&self) {
        if self.is_vetting() {
            self.vet().await;
            self.is_vetting.store(false, Relaxed);
        }
    }

    async fn vet(&self) {
        let mut views = self.ownership.subscribe();
        let joined = views.wait_for(|view| view.as_ref().is_some_and(|view| view.me.is_some()));
        let Some(view) = joined.await.ok().and_then(|view| view.clone()) else { return };
        let (loaded, claimed) = self.ownership.change(|ownership| {
            let loaded = ownership.loaded.take();
            let has_claims = matches!(loaded, Some((_, Loaded::Claimed)));
            (
                loaded,
                if has_claims {
                    ownership.keep_claimed_items(self.local.profile.process)
                } else {
                    0
                },
            )
        });
        let terms = match loaded {
            Some((_, Loaded::Claimed)) if claimed == 0 => {
                return tracing::info!(
                    "kept nothing from the snapshot: replicas had taken over, or it has become void"
                );
            }
            Some((_, Loaded::Claimed)) => {
                return tracing::info!(partitions = claimed, "kept the snapshot's partitions");
            }
            None => Err("the cluster has another number of partitions".to_owned()),
            Some((_, Loaded::Whole)) if view.map.cluster == self.local.profile.process => {
                Ok(view.map.terms.clone())
            }
            Some((_, Loaded::Whole)) => Err("it has joined another cluster".to_owned()),
            Some((_, Loaded::Share(last))) => self.catch_up(&view, &last).await,
        };
        self.membership.wait_out_other_servers().await;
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
