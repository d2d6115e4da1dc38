//! The rounds in which a node tells the others what it holds.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::task::yield_now;
use tokio::time::{Instant, sleep, timeout};

use super::{Count, Participant, Question, put_ids, read_ids};
use crate::cluster::View;
use crate::cluster::map::{Member, NodeId};
use crate::cooperation::{BlockQueue, Digest, News, Role};

/// Rounds are spaced so that gossip takes at most these parts of the network and of one core.
const NETWORK_SHARE: f64 = 0.01;
const PROCESSOR_SHARE: f64 = 0.05;
/// A round comes early once new blocks make up this part of those held, but by no more than this
/// factor.
const EARLY_SHARE: u64 = 8;
const MAX_HASTE: u32 = 25;
/// All digests together take at most this part of a node's memory. A larger one is not sent.
const MEMORY_SHARE: u64 = 8;

impl Participant<'_> {
    pub(super) async fn gossip(&self) {
        let (cooperation, links) = (&self.cooperation, self.cluster.local.new_links());
        let mut charge = self.cluster.local.store.side_charge();
        let (mut digest, mut version) = (Digest::default(), None);
        // The version of the digest that each peer has.
        let mut delivered = BTreeMap::new();
        let mut rest = Duration::ZERO;
        loop {
            sleep(rest).await;
            let _ = timeout(
                cooperation.interval.saturating_sub(rest),
                cooperation.must_gossip.notified(),
            )
            .await;
            let Some(view) = self.cluster.ownership.view().filter(|view| view.me.is_some()) else {
                continue;
            };
            if !self.start_serving().await {
                continue;
            }
            let (clock, lifetime, written) = {
                let mut neighbours = cooperation.neighbours.lock();
                neighbours.retain(|peer| view.map.member(peer).is_some());
                charge.set(neighbours.footprint() + digest.0.len());
                let (clock, lifetime) =
                    neighbours.time(self.cluster.local.store.limit_bytes() as u64);
                (clock, lifetime, neighbours.written)
            };
            cooperation.clocks.lock().retain(|&peer, _| view.map.member(peer).is_some());
            self.blocks.age(clock, lifetime);

            let (totals, started) = (self.blocks.totals(), Instant::now());
            cooperation.arrivals_left.store(totals.blocks / EARLY_SHARE + 1, SeqCst);
            if version.replace(totals.version) != Some(totals.version) {
                digest = self.make_digest((totals.blocks - totals.dead) as usize).await;
            }
            let building = started.elapsed().div_f64(PROCESSOR_SHARE);
            let news = News {
                room: totals.room,
                written,
                memory_bytes: self.cluster.local.store.limit_bytes() as u64,
            };
            let peers: Vec<_> =
                view.map.members.iter().filter(|it| Some(it.id) != view.me).collect();
            let digest_for = |peer: &Member| {
                let fits = (digest.0.len() * peers.len()) as u64
                    <= peer.profile.memory_bytes / MEMORY_SHARE;
                let is_due = fits && delivered.get(&peer.id) != Some(&totals.version);
                if is_due { &digest.0[..] } else { &[] }
            };
            let sent: usize = peers.iter().map(|peer| digest_for(peer).len()).sum();
            let tell = peers.iter().map(|&peer| {
                let (question, digest) =
                    (Question::Gossip { news, clock: cooperation.clock() }, digest_for(peer));
                self.consult(&links, &view, peer.id, question, |out| out.put(digest))
            });
            let answers = peers.iter().zip(join_all(tell).await);
            let served = answers.filter(|(_, answer)| matches!(answer, Some((true, _))));
            delivered = served.map(|(peer, _)| (peer.id, totals.version)).collect();

            let rivals = std::mem::take(&mut *cooperation.rivals.lock());
            join_all(rivals.iter().map(|(&peer, ids)| self.contest(&view, peer, ids))).await;
            let allowed =
                self.cluster.local.profile.network_bytes_per_second as f64 * NETWORK_SHARE;
            rest = (cooperation.interval / MAX_HASTE)
                .max(building)
                .max(Duration::from_secs_f64(sent as f64 / allowed));
        }
    }

    /// Drops the blocks if they may be out of date, and starts serving if it may. False if not.
    pub(crate) async fn start_serving(&self) -> bool {
        let (era, open_era) = (self.cooperation.era.load(SeqCst), &self.cooperation.open_era);
        if open_era.load(SeqCst) == era {
            return true;
        }
        while self.blocks.drop_some() {
            yield_now().await;
        }
        // The map is read after the era, under the lock that changes both.
        let ownership = self.cluster.ownership.lock();
        let map = ownership.map.as_deref().filter(|_| ownership.me.is_some());
        let may = map.is_some_and(|map| self.cooperation.dissenter(map).is_none());
        if may {
            open_era.store(era, SeqCst);
        }
        may
    }

    async fn make_digest(&self, blocks: usize) -> Digest {
        let (mut digest, mut next) =
            (self.cooperation.neighbours.lock().start_digest(blocks), Some((0, 0)));
        while let Some(place) = next {
            next = self.blocks.list(place, &mut digest);
            yield_now().await;
        }
        digest
    }

    /// Settles with a peer who keeps the mark of blocks that both may hold as originals.
    async fn contest(&self, view: &View, peer: NodeId, ids: &[u64]) {
        let is_original = |queue: &mut BlockQueue, id| queue.role(id) == Some(Role::Original);
        let ours = self.blocks.select(ids, is_original);
        if !ours.is_empty()
            && let Some((_, theirs)) = self
                .consult(&self.cluster.local.links, view, peer, Question::Contest, |out| {
                    put_ids(&ours, out)
                })
                .await
        {
            let yielded = self.blocks.select(&read_ids(&theirs), BlockQueue::unmark);
            self.cooperation.counts.add(Count::Resolved, yielded.len());
        }
    }
}
