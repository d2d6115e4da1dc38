//! Filling a new follower, a group of partitions at a time. The items travel with the rounds of
//! changes, at a migration's pace.

use std::time::Duration;

use tokio::time::Instant;

use super::Entry;
use super::round::{Delivery, News, begin_frame, put_entry};
use super::stream::{Setback, Stream};
use crate::base::{ChunkState, MAX_KEY_BYTES};
use crate::cluster::map::{Map, NodeId};
use crate::cluster::{FeedState, OwnershipTable, Status};
use crate::peer::Change;
use crate::store::{HashedKey, Partition, ScanCursor};

const GROUP_PARTITIONS: usize = 64;
const CHUNKS_PER_ROUND: usize = 1024;
/// Keys are listed until this many are waiting, or for this many steps.
const LISTED_KEYS: usize = 4096;
const LISTING_STEPS: usize = 32;
/// The pauses before a follower is asked again: one that is clearing up, and one that did not answer.
const SHORT_PAUSE: Duration = Duration::from_millis(25);
const LONG_PAUSE: Duration = Duration::from_millis(250);

pub(super) struct Fill {
    /// In order.
    partitions: Vec<Partition>,
    /// These go first, so that the follower knows what the chunks are worth when they come.
    chunks: Vec<(Vec<u8>, ChunkState)>,
    keys: Vec<HashedKey>,
    cursor: Option<ScanCursor>,
    /// Whether a frame has gone. Even with no items one must, so that no CAS token is given twice.
    has_begun: bool,
}

/// How many of a fill's chunks and keys a round has taken.
#[derive(Default)]
pub(super) struct Progress(Option<(usize, usize)>);

impl Fill {
    pub(super) fn note_accepted(&mut self, progress: &Progress) {
        if let Progress(Some((chunks, keys))) = *progress {
            self.chunks.drain(..chunks);
            self.keys.drain(..keys);
            self.has_begun = true;
        }
    }
}

fn needs_fill(ownership: &OwnershipTable, partition: Partition, to: NodeId) -> bool {
    let is_wanted = ownership.map.as_ref().is_some_and(|map| {
        Some(map.owner(partition)) == ownership.me && map.unfilled(partition).any(|it| it == to)
    });
    is_wanted
        && ownership.all_are(&[partition], Status::Serving)
        && ownership.feeds.state(partition, to).is_none()
}

impl Stream {
    /// Begins a fill, lists more of its keys, or ends it.
    pub(super) async fn advance_fill(&mut self) {
        if self.fill.is_none() && self.next_fill.take_if(|it| *it <= Instant::now()).is_some() {
            self.begin_fill().await;
        }
        let (Some(fill), store) = (&mut self.fill, &self.node.local.store) else { return };
        for _ in 0..LISTING_STEPS {
            let Some(from) = fill.cursor.filter(|_| fill.keys.len() < LISTED_KEYS) else { break };
            let keys;
            (keys, fill.cursor) = store.keys_of(&fill.partitions, from, self.node.local.now());
            fill.keys.extend(keys);
        }
        if let Some(done) = self.fill.take_if(|it| {
            it.has_begun && it.cursor.is_none() && it.keys.is_empty() && it.chunks.is_empty()
        }) {
            let is_done = |partition, state| {
                state == FeedState::Filling && done.partitions.contains(&partition)
            };
            self.revise(|partition, state| {
                Some(if is_done(partition, state) { FeedState::Filled } else { state })
            });
            self.next_fill = Some(Instant::now());
        }
    }

    async fn begin_fill(&mut self) {
        let (to, count) = (self.follower.id, self.fed.len());
        let wanted: Vec<_> = {
            let ownership = self.node.ownership.lock();
            let is_ours = ownership.map.as_ref().is_some_and(|it| it.owners.len() == count)
                && !ownership.is_leaving;
            (0..count as Partition)
                .filter(|&it| is_ours && needs_fill(&ownership, it, to))
                .take(GROUP_PARTITIONS)
                .collect()
        };
        if wanted.is_empty() || !self.refresh() {
            return;
        }
        let dropped_at = |map: Option<&Map>| Some(map?.member(to)?.dropped_at);
        let last_drop = dropped_at(self.node.ownership.map().as_deref());
        let ready = self.open_session(wanted).await;
        self.next_fill =
            Some(Instant::now() + if ready.is_ok() { SHORT_PAUSE } else { LONG_PAUSE });
        let Some(mut partitions) = ready.ok().filter(|it| !it.is_empty()) else { return };
        self.node.ownership.change(|ownership| {
            // A map since the answer may have told the follower to drop what it had made ready.
            let stands =
                self.has_journal(ownership) && dropped_at(ownership.map.as_deref()) == last_drop;
            partitions.retain(|&it| stands && needs_fill(ownership, it, to));
            partitions.iter().for_each(|&it| ownership.feeds.begin(it, to, FeedState::Filling));
        });
        if partitions.is_empty() {
            return;
        }
        partitions.iter().for_each(|&it| self.fed[usize::from(it)] = true);
        let mut chunks =
            self.node.local.store.chunk_states(&partitions, count, self.node.local.now());
        chunks.retain(|(key, _)| key.len() <= MAX_KEY_BYTES);
        self.fill = Some(Fill {
            partitions,
            chunks,
            keys: Vec::new(),
            has_begun: false,
            cursor: Some(ScanCursor::default()),
        });
    }

    /// Adds about a frame of the fill to a delivery, if the pace allows.
    pub(super) async fn send_fill(&mut self, delivery: &mut Delivery) -> Result<Progress, Setback> {
        let (started, before) = (Instant::now(), delivery.bytes());
        let Some(frame_bytes) = self.fill.as_ref().and_then(|_| {
            let (pace, resumes) = &*self.node.pace.lock();
            (*resumes <= started + Duration::from_millis(2)).then(|| pace.frame_bytes())
        }) else {
            return Ok(Progress::default());
        };
        let Some(fill) = &mut self.fill else { return Ok(Progress::default()) };
        let (store, now) = (&self.node.local.store, self.node.local.now());
        begin_frame(&mut delivery.frame, (now, store.last_cas()));
        let chunks = &fill.chunks[..fill.chunks.len().min(CHUNKS_PER_ROUND)];
        for (key, state) in chunks
            .iter()
            .filter(|it| self.fed[usize::from(store.hash(&it.0).partition(self.fed.len()))])
        {
            let entry = Entry::Changed { change: Change::Chunk(*state), is_stable: true };
            put_entry(&mut delivery.frame, (now, store.last_cas()), key, &entry);
        }
        if !chunks.is_empty() {
            return Ok(Progress(Some((chunks.len(), 0))));
        }
        let keys = std::mem::take(&mut fill.keys);
        let sent = self
            .send(
                delivery,
                News::State,
                keys.iter().map(|(hash, key)| (*hash, &**key)),
                before + frame_bytes,
            )
            .await;
        if let Some(fill) = &mut self.fill {
            fill.keys = keys;
        }
        if self.node.paced {
            let clients = self.node.meter.rates.lock().recent_bytes_per_second;
            let (pace, resumes) = &mut *self.node.pace.lock();
            let pause = pace.pause_after(
                delivery.bytes() - before,
                started.saturating_duration_since(*resumes).min(SHORT_PAUSE),
                clients,
            );
            *resumes = started.max(*resumes) + pause;
        }
        Ok(Progress(Some((0, sent?))))
    }
}
