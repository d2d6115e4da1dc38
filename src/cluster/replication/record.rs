//! Making the map agree with this node's feeds, and changing places with replicas.
//!
//! One task does all of it, so it knows when a commit of its own may still take effect. Until then
//! it ends no feed, and reopens no partition that it has offered.

use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::Replication;
use crate::cluster::map::{Map, Move, NodeId};
use crate::cluster::{FeedState, OwnershipTable, Status, UpdateError};
use crate::store::{KeyHash, Partition};

const RETRY: Duration = Duration::from_millis(100);
/// How often a dropped follower is checked for having heard.
const POLL: Duration = Duration::from_millis(5);
/// Each commit stores the whole map, so while fills go on they are recorded only this often.
const FILL_INTERVAL: Duration = Duration::from_millis(500);
/// How long requests are held up for the last changes to reach a replica that is to take over.
const DRAIN_LIMIT: Duration = Duration::from_millis(250);

fn is_filled(ownership: &OwnershipTable, partition: Partition, follower: NodeId) -> bool {
    ownership.feeds.state(partition, follower) == Some(FeedState::Filled)
}

/// Whether a move's target may become the owner, with every other replica in its place.
fn is_ready(ownership: &OwnershipTable, map: &Map, it: &Move) -> bool {
    it.by_replica
        && Some(it.from) == ownership.me
        && map.plan.as_ref().is_some_and(|plan| !plan.cancelled)
        && map.in_step(it.partition).contains(&it.to)
        && map.unfilled(it.partition).next().is_none()
        && ownership.feeds.of(it.partition).iter().all(|it| it.state == FeedState::Filled)
        && is_filled(ownership, it.partition, it.to)
}

/// Edits `next`, the successor of the map that `ownership` follows. False if it needs no commit yet.
fn record(next: &mut Map, ownership: &OwnershipTable, are_fills_due: bool) -> bool {
    let ours: Vec<_> =
        next.partitions().filter(|&it| Some(next.owner(it)) == ownership.me).collect();
    let (mut is_urgent, mut has_filled) = (false, false);
    for &partition in &ours {
        for follower in next.followers(partition).collect::<Vec<_>>() {
            if is_filled(ownership, partition, follower) {
                has_filled |= next.put_in_step(partition, follower);
            } else if next.in_step(partition).contains(&follower) {
                next.drop_replica(partition, follower);
                is_urgent = true;
            }
        }
    }
    let is_made = |it: &&Move| {
        ownership.all_are(&[it.partition], Status::Yielding) && is_ready(ownership, next, it)
    };
    let made: Vec<_> = next.moves().iter().filter(is_made).map(|it| it.partition).collect();
    next.end_moves(|it| made.binary_search(&it.partition).ok().map(|_| true));
    let is_complete = || ours.iter().all(|&it| next.unfilled(it).next().is_none());
    is_urgent || !made.is_empty() || (has_filled && (are_fills_due || is_complete()))
}

impl Replication {
    pub(super) async fn keep_recording(&self) {
        let (mut views, mut committed_at) = (self.ownership.subscribe(), Instant::now());
        // The cluster and the epoch that a commit with no answer was built on, or a later epoch.
        let mut in_doubt = None;
        loop {
            views.mark_unchanged();
            let Some(map) = self.ownership.map() else {
                let _ = views.changed().await;
                continue;
            };
            in_doubt.take_if(|it| *it != (map.cluster, map.epoch));
            let mut pause = None;
            if in_doubt.is_none() {
                pause = self.wind_up().then_some(POLL);
                pause = pause.or((!self.offer_partitions().await).then_some(POLL));
            }
            let edit = |next: &mut Map| {
                let ownership = self.ownership.lock();
                let is_current =
                    ownership.map.as_ref().is_some_and(|ours| ours.epoch + 1 == next.epoch)
                        && ownership.me.is_some();
                let is_due = is_current
                    && (record(next, &ownership, committed_at.elapsed() > FILL_INTERVAL)
                        || in_doubt.is_some());
                is_due.then_some(()).ok_or(())
            };
            let updated = match map.replicas() > 0 || in_doubt.is_some() {
                true => self.membership.update(edit).await.map(drop),
                false => Err(UpdateError::Refused(())),
            };
            let mut trouble = Ok(());
            match updated {
                Ok(()) => committed_at = Instant::now(),
                Err(UpdateError::Refused(())) => {
                    pause = pause.or(self.has_unrecorded_work().then_some(RETRY))
                }
                Err(UpdateError::Unavailable(why)) => {
                    in_doubt = self.ownership.map().map(|it| (it.cluster, it.epoch));
                    (trouble, pause) = (Err(why), Some(RETRY));
                }
            }
            self.recording.note("record its replicas", trouble);
            match pause {
                Some(pause) => drop(timeout(pause, views.changed()).await),
                None => drop(views.changed().await),
            }
        }
    }

    fn has_unrecorded_work(&self) -> bool {
        let ownership = self.ownership.lock();
        let Some(map) = &ownership.map else { return false };
        let mut filled = ownership.feeds.all().filter(|(_, it)| it.state == FeedState::Filled);
        filled.any(|(partition, it)| !map.in_step(partition).contains(&it.to))
            || map.moves().iter().any(|it| is_ready(&ownership, map, it))
    }

    /// Ends the dropped feeds whose followers know of it, and reopens what was offered in vain. True
    /// if some follower has yet to hear.
    fn wind_up(&self) -> bool {
        let (mut ended, mut is_waiting) = (Vec::new(), false);
        let offered = {
            let ownership = self.ownership.lock();
            let is_in_step = |partition, to| {
                ownership.map.as_ref().is_some_and(|map| map.in_step(partition).contains(&to))
            };
            for (partition, feed) in ownership.feeds.all() {
                if feed.state == FeedState::Dropped && !is_in_step(partition, feed.to) {
                    let may_be_stale = self.membership.may_be_stale_replica(feed.to);
                    is_waiting |= may_be_stale;
                    ended.extend((!may_be_stale).then_some((partition, feed.to)));
                }
            }
            ownership.matching(|it| it.status == Status::Yielding)
        };
        if !ended.is_empty() || !offered.is_empty() {
            ended.sort_unstable();
            self.ownership.change(|ownership| {
                let has_ended = |it, to, state| {
                    state == FeedState::Dropped && ended.binary_search(&(it, to)).is_ok()
                };
                ownership
                    .feeds
                    .revise(|it, feed| (!has_ended(it, feed.to, feed.state)).then_some(feed.state));
                ownership.shift(&offered, Status::Yielding, Status::Serving);
            });
        }
        is_waiting
    }

    /// Closes the partitions whose targets are ready, and waits until those have every change. False
    /// if it should be tried again soon.
    async fn offer_partitions(&self) -> bool {
        let (ready, count): (Vec<_>, _) = {
            let ownership = self.ownership.lock();
            let Some(map) = ownership.map.as_ref().filter(|_| !ownership.is_leaving) else {
                return true;
            };
            let is_due = |it: &&Move| {
                ownership.all_are(&[it.partition], Status::Serving) && is_ready(&ownership, map, it)
            };
            (map.moves().iter().filter(is_due).map(|it| it.partition).collect(), map.owners.len())
        };
        if ready.is_empty() || !self.membership.can_commit() {
            return true;
        }
        let shift = |from, to| self.ownership.change(|ownership| ownership.shift(&ready, from, to));
        let is_moving =
            |hash: KeyHash, _: &[u8]| ready.binary_search(&hash.partition(count)).is_ok();
        if self
            .local
            .features
            .unless_lent(is_moving, || shift(Status::Serving, Status::Yielding))
            .is_none()
        {
            return false;
        }
        let is_drained =
            timeout(DRAIN_LIMIT, self.local.store.unacknowledged(self.local.now()).wait()).await
                == Ok(true);
        if !is_drained {
            shift(Status::Yielding, Status::Serving);
        }
        is_drained
    }
}
