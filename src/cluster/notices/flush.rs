//! `flush_all` across the cluster, including partitions in transit.
//!
//! A flush reaches the nodes at different moments, so a partition must not move from one that has
//! not had it yet to one that has. A copy therefore fails if either side is flushed while it runs,
//! and cannot begin while the target remembers a flush that the source does not.
//!
//! A client that lists every node sends its flush to each, and with `noreply` it goes on to write at
//! once. Were each node to flush the cluster, the last would take those writes. So a node that has
//! just heard of such a quiet flush, and has taken no write since, joins it instead of starting its
//! own: it passes on the same id, which only a node of the first release acts on twice. Quiet
//! flushes that start at the same time wait for each other before their connections go on.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};

use super::{Event, Notices, RETRY};
use crate::base::{BootInstant, Expiry, Ttl};
use crate::cluster::map::NodeId;

/// Longer than a notice's time limit, so that no flush is forgotten and then reported as done.
const REMEMBERED: Duration = Duration::from_secs(6);
/// With more flushes than this in that time, no partition moves until they have been forgotten.
const MAX_REMEMBERED: usize = 4096;

/// How long a quiet flush may be joined. A later one is taken to be meant as another.
const JOINABLE: Duration = Duration::from_millis(250);
/// The longest that a quiet flush waits for others.
const OVERLAP_LIMIT: Duration = Duration::from_secs(1);

/// A flush that this node has made.
struct Seen {
    id: u64,
    at: Instant,
    due: Expiry,
    /// The newest member at that time. Later ones have nothing from before the flush.
    last_id: NodeId,
}

/// Tells an owner or a follower of a flush that the other has made. They exchange no items until both
/// have made the same ones.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct FlushMarker {
    id: u64,
    due_in: u32,
    last_id: NodeId,
}

/// Another node's quiet flush.
struct Joinable {
    id: u64,
    heard: BootInstant,
    /// The count of this node's clients' changes at that time.
    changes: u64,
}

#[derive(Default)]
pub(crate) struct RecentFlushes {
    seen: VecDeque<Seen>,
    started: u64,
    joinable: Option<Joinable>,
    /// This node's quiet flushes that have not ended, and those that have yet to reach every node.
    running: usize,
    pub spreading: usize,
}

impl RecentFlushes {
    /// The ids of the last few seconds. A source tells of more than a target asks for.
    pub(crate) fn ids(&self, as_source: bool) -> impl Iterator<Item = u64> {
        let span = if as_source { REMEMBERED * 2 } else { REMEMBERED };
        self.seen.iter().filter(move |it| it.at.elapsed() < span).map(|it| it.id)
    }

    fn has_seen(&self, id: u64) -> bool {
        self.seen.iter().rev().any(|it| it.id == id)
    }

    fn note(&mut self, seen: Seen) {
        self.seen.push_back(seen);
        if self.seen.len() > MAX_REMEMBERED {
            // No source knows this id, so it stands for the flush that is dropped.
            let dropped = self.seen.pop_front();
            self.seen[0].id = dropped.map_or(0, |it| !it.id);
            self.seen[0].last_id = 0;
        }
    }
}

/// Adds one to a count of flushes for as long as it lives.
struct Counted<'a>(&'a Mutex<RecentFlushes>, fn(&mut RecentFlushes) -> &mut usize);

impl<'a> Counted<'a> {
    fn new(flushes: &'a Mutex<RecentFlushes>, count: fn(&mut RecentFlushes) -> &mut usize) -> Self {
        *count(&mut flushes.lock()) += 1;
        Self(flushes, count)
    }
}

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        *self.1(&mut self.0.lock()) -= 1;
    }
}

impl Notices {
    /// Flushes every node. `quiet` if the client wants no reply. False if a node that may hold items
    /// could not be reached.
    pub(crate) async fn flush(&self, delay: Ttl, quiet: bool) -> bool {
        let quiet = quiet && delay == Ttl(0);
        let _running = quiet.then(|| Counted::new(&self.flushes, |it| &mut it.running));
        let spreading = quiet.then(|| Counted::new(&self.flushes, |it| &mut it.spreading));
        let id = {
            let (changes, flushes) = ((self.changes_by_clients)(), &mut *self.flushes.lock());
            let may_join =
                |it: &Joinable| quiet && it.heard.elapsed() < JOINABLE && it.changes == changes;
            flushes.started += 1;
            let own = self.local.profile.process.wrapping_add(flushes.started);
            flushes.joinable.take().filter(may_join).map_or(own, |it| it.id)
        };
        let event = Event::Flush { id, delay, quiet };
        let Some(told) = self.spread(&event).await else { return false };
        drop(spreading);
        if quiet && told.is_flushing {
            let others_end = async {
                while self.spread(&event).await.is_some_and(|it| it.is_flushing) {
                    sleep(RETRY).await;
                }
            };
            let _ = timeout(OVERLAP_LIMIT, others_end).await;
        }
        true
    }

    pub(crate) fn flush_markers(&self) -> Vec<FlushMarker> {
        let (flushes, now) = (self.flushes.lock(), self.local.now());
        let recent = flushes.seen.iter().filter(|it| it.at.elapsed() < REMEMBERED);
        recent
            .map(|&Seen { id, due, last_id, .. }| FlushMarker {
                id,
                due_in: due.0.saturating_sub(now),
                last_id,
            })
            .collect()
    }

    /// Makes the flushes that are still on their way here. False if lent keys must come back first.
    pub(crate) fn catch_up(&self, markers: &[FlushMarker]) -> bool {
        let me = self.ownership.view().and_then(|it| it.me);
        let is_due =
            |it: &&FlushMarker| me <= Some(it.last_id) && !self.flushes.lock().has_seen(it.id);
        markers
            .iter()
            .filter(is_due)
            .all(|it| self.flush_here(it.id, Ttl(it.due_in.min(Ttl::MAX_RELATIVE)), false))
    }

    /// False if lent keys must come back first.
    pub(super) fn flush_here(&self, id: u64, delay: Ttl, quiet: bool) -> bool {
        let flush = || {
            // Under this lock no copy can begin or be taken over.
            let ownership = self.ownership.lock();
            let (now, changes, mut flushes) =
                (self.local.now(), (self.changes_by_clients)(), self.flushes.lock());
            if flushes.has_seen(id) {
                return;
            }
            let last_id = ownership.map.as_ref().map_or(0, |it| it.last_id);
            flushes.note(Seen { id, at: Instant::now(), due: delay.flush_time(now), last_id });
            // A flush of this node's own that is running is already the one that the client sent it.
            let is_joinable = quiet && flushes.running == 0;
            flushes.joinable =
                is_joinable.then(|| Joinable { id, heard: BootInstant::now(), changes });
            drop(flushes);
            self.rejoin.note_sweep();
            self.local.features.hear(&Event::Flush { id, delay, quiet });
            self.local.store.flush(delay.flush_time(now), now);
        };
        self.local.features.unless_lent(|_, _| true, flush).is_some()
    }
}
