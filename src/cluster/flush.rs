//! `flush_all` across the cluster, including partitions in transit.
//!
//! A flush reaches the nodes at different moments, so a partition must not move from one that has
//! not had it yet to one that has. A copy therefore fails if either side is flushed while it runs,
//! and cannot begin while the target remembers a flush that the source does not.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::Cluster;
use super::notice::Event;
use crate::op::Ttl;

/// Longer than a notice's time limit, so that no flush is forgotten and then reported as done.
const REMEMBERED: Duration = Duration::from_secs(6);
/// With more flushes than this in that time, no partition moves until they have been forgotten.
const MAX_REMEMBERED: usize = 4096;

#[derive(Default)]
pub(super) struct RecentFlushes {
    seen: VecDeque<(Instant, u64)>,
    started: u64,
}

impl RecentFlushes {
    /// The ids of the last few seconds. A source tells of more than a target asks for.
    pub(super) fn ids(&self, as_source: bool) -> impl Iterator<Item = u64> {
        let span = if as_source { REMEMBERED * 2 } else { REMEMBERED };
        self.seen.iter().filter(move |(when, _)| when.elapsed() < span).map(|(_, id)| *id)
    }

    fn note(&mut self, id: u64) {
        self.seen.push_back((Instant::now(), id));
        if self.seen.len() > MAX_REMEMBERED {
            // No source knows this id, so it stands for the flush that is dropped.
            let dropped = self.seen.pop_front();
            self.seen[0].1 = dropped.map_or(0, |(_, id)| !id);
        }
    }
}

impl Cluster {
    /// Flushes every node. False if one that may hold items could not be reached.
    pub(crate) async fn flush(&self, delay: Ttl) -> bool {
        let id = {
            let mut flushes = self.flushes.lock();
            flushes.started += 1;
            self.profile.process.wrapping_add(flushes.started)
        };
        self.tell_all(Event::Flush { id, delay }).await.is_some()
    }

    /// False if lent keys must come back first.
    pub(super) fn flush_here(&self, id: u64, delay: Ttl) -> bool {
        let flush = || {
            // Under this lock no copy can begin or be taken over.
            let _holdings = self.holdings.lock();
            let now = self.clock.now();
            self.flushes.lock().note(id);
            self.note_sweep();
            self.keep_blocks_out();
            self.store.flush(delay.flush_time(now), now);
        };
        self.unless_lent(|_, _| true, flush).is_some()
    }
}
