//! `flush_all` across the cluster, including partitions in transit.
//!
//! A flush reaches the nodes at different moments, so a partition must not move from one that has
//! not had it yet to one that has. A copy therefore fails if either side is flushed while it runs,
//! and cannot begin while the target remembers a flush that the source does not.

use std::collections::VecDeque;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::Cluster;
use super::map::{Map, Member};
use super::peer::message::Message;
use crate::op::Ttl;

/// A flush that has not reached every owner in this time has failed.
const TIME_LIMIT: Duration = Duration::from_secs(4);
/// Longer than that, so that no flush is forgotten and then reported as done.
const REMEMBERED: Duration = Duration::from_secs(6);
/// With more flushes than this in that time, no partition moves until they have been forgotten.
const MAX_REMEMBERED: usize = 4096;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Flush {
    cluster: u64,
    epoch: u64,
    id: u64,
    delay: Ttl,
}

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
        tokio::time::timeout(TIME_LIMIT, self.flush_members(id, delay)).await.unwrap_or(false)
    }

    async fn flush_members(&self, id: u64, delay: Ttl) -> bool {
        let _ = self.view.subscribe().wait_for(Option::is_some).await;
        let (mut asked, mut missed) = (Vec::new(), Vec::new());
        while let Some(map) = self.map() {
            let members: Vec<&Member> =
                map.members.iter().filter(|it| !asked.contains(&it.id)).collect();
            if members.is_empty() {
                return !missed.iter().any(|&id| map.relies_on(id));
            }
            let flush = Flush { cluster: map.cluster, epoch: map.epoch, id, delay };
            let replies = self.ask_all::<Option<Map>>(&members, &Message::Flush(flush)).await;
            for (member, reply) in members.iter().zip(replies) {
                asked.push(member.id);
                match reply {
                    // It may have handed partitions to members that we did not know of.
                    Ok(newer) => newer.into_iter().for_each(|newer| self.learn(newer)),
                    Err(error) if error.is_absent() => {}
                    Err(_) if map.relies_on(member.id) => return false,
                    Err(_) => missed.push(member.id),
                }
            }
        }
        false
    }

    pub(super) fn flush_for_peer(&self, flush: &Flush) -> Result<Option<Map>, &'static str> {
        // Under this lock no copy can begin or be taken over.
        let holdings = self.holdings.lock();
        if holdings.map.as_ref().is_some_and(|map| map.cluster != flush.cluster) {
            return Err("it is in another cluster");
        }
        let now = self.clock.now();
        self.flushes.lock().note(flush.id);
        self.note_sweep();
        self.store.flush(flush.delay.flush_time(now), now);
        Ok(holdings.map.as_deref().filter(|map| map.epoch > flush.epoch).cloned())
    }
}
