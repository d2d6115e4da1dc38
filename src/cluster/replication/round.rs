//! Sending one round of a stream: the keys that have changed, and whatever else is due.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use bytes::{Buf, Bytes};
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::stream::{Setback, Stream};
use super::{Entry, Receipt};
use crate::base::{Expiry, Meta, Seconds};
use crate::peer::{Change, FRAME_BYTES, Failure, Kind, Reader, codec};
use crate::protocol::Output;
use crate::store::{BATCH_KEYS, Batch, HashedKey, KeyHash, Round};

/// Frames sent and not yet acknowledged.
const WINDOW_FRAMES: usize = 8;
/// The most keys that wait to be sent because the follower has asked for them.
const MAX_WANTED_KEYS: usize = 1 << 12;

/// What to tell the follower of a key.
#[derive(Clone, Copy)]
pub(super) enum News {
    State,
    /// That it is stable, if it has become so.
    Stability,
    Read,
}

/// One try at sending a round.
#[derive(Default)]
pub(super) struct Delivery {
    pub frame: Output,
    /// Of the frames that have gone.
    sent_bytes: usize,
    acks: VecDeque<BoxFuture<'static, Result<Bytes, Failure>>>,
    /// What the stream's lists become if the round is accepted.
    unstable: Vec<HashedKey>,
    wanted: Vec<HashedKey>,
}

impl Delivery {
    pub(super) fn bytes(&self) -> usize {
        self.sent_bytes + self.frame.remaining()
    }
}

impl Stream {
    pub(super) async fn deliver(&mut self, round: &Round) -> Result<(), Setback> {
        let is_fed = self.fed.contains(&true);
        if self.fill.take_if(|_| !is_fed).is_some() {
            self.next_fill.get_or_insert_with(Instant::now);
        }
        if is_fed && self.session.is_none() {
            self.open_session(Vec::new()).await?;
        }
        let mut delivery = Delivery::default();
        let (due, unstable) = (std::mem::take(&mut self.due), std::mem::take(&mut self.unstable));
        let sent = async {
            fn listed(keys: &[HashedKey]) -> impl Iterator<Item = (KeyHash, &[u8])> {
                keys.iter().map(|(hash, key)| (*hash, &**key))
            }
            self.send(&mut delivery, News::State, round.changed.iter(), usize::MAX).await?;
            self.send(&mut delivery, News::State, listed(&due), usize::MAX).await?;
            self.send(&mut delivery, News::Stability, listed(&unstable), usize::MAX).await?;
            self.send(&mut delivery, News::Read, round.read.iter(), usize::MAX).await?;
            let filled = self.send_fill(&mut delivery).await?;
            self.send_frame(&mut delivery, 0).await.map(|()| filled)
        };
        let sent = sent.await;
        (self.due, self.unstable) = match sent {
            Ok(_) => (delivery.wanted, delivery.unstable),
            Err(Setback) => (due, unstable),
        };
        sent.map(|filled| self.fill.iter_mut().for_each(|it| it.note_accepted(&filled)))
    }

    /// Adds keys until the delivery has `most_bytes`, and returns how many it has dealt with.
    pub(super) async fn send<'k>(
        &mut self,
        delivery: &mut Delivery,
        news: News,
        mut keys: impl Iterator<Item = (KeyHash, &'k [u8])>,
        most_bytes: usize,
    ) -> Result<usize, Setback> {
        let (node, mut count, mut group) = (Arc::clone(&self.node), 0, Vec::new());
        let store = &node.local.store;
        loop {
            group.extend(keys.by_ref().take(BATCH_KEYS - group.len()));
            if group.is_empty() || delivery.bytes() >= most_bytes {
                return Ok(count);
            }
            let done = {
                let now = node.local.now();
                let (last_cas, next_flush, mut batch) =
                    (store.last_cas(), store.next_flush(now), store.batch(now));
                batch.prefetch(&mut group.iter().map(|it| it.0).collect());
                let mut done = 0;
                while done < group.len()
                    && delivery.frame.remaining() < FRAME_BYTES
                    && delivery.bytes() < most_bytes
                {
                    let (hash, key) = group[done];
                    if self.feeds(hash) {
                        self.put_news(
                            delivery,
                            &mut batch,
                            news,
                            (hash, key),
                            (last_cas, next_flush),
                        );
                    }
                    done += 1;
                }
                done
            };
            count += group.drain(..done).count();
            if delivery.frame.remaining() >= FRAME_BYTES {
                self.send_frame(delivery, WINDOW_FRAMES - 1).await?;
            }
        }
    }

    fn put_news(
        &self,
        delivery: &mut Delivery,
        batch: &mut Batch<'_>,
        news: News,
        (hash, key): (KeyHash, &[u8]),
        (last_cas, next_flush): (u64, Expiry),
    ) {
        let (out, now) = (&mut delivery.frame, batch.now);
        let mut put = |entry: &Entry| put_entry(out, (now, last_cas), key, entry);
        // The shard stays locked until the item has been read too.
        let is_stable =
            matches!(news, News::Read) || batch.is_acknowledged_elsewhere(hash, &self.journal);
        if !is_stable {
            delivery.unstable.push((hash, key.into()));
        }
        match (news, batch.export(hash, key)) {
            (News::Stability, _) if is_stable => put(&Entry::Stable),
            (News::Read, Some(_)) => put(&Entry::Read),
            (News::Stability | News::Read, _) => {}
            (News::State, None) => put(&Entry::Changed { change: Change::Forget, is_stable }),
            (News::State, Some((item, popularity))) => {
                // The follower's clock may have brought it the delayed flush already.
                let meta = Meta { expiry: item.meta.expiry.min(next_flush), ..item.meta };
                let change = Change::Put { meta, popularity, value_bytes: item.value.len as u32 };
                put(&Entry::Changed { change, is_stable });
                out.put_value(&item.value);
            }
        }
    }

    /// Sends what the frame has, and waits until only `leaving` frames are unacknowledged.
    pub(super) async fn send_frame(
        &mut self,
        delivery: &mut Delivery,
        leaving: usize,
    ) -> Result<(), Setback> {
        if delivery.frame.has_remaining() {
            // Asked after the items were read, since a flush may have come between them.
            let is_current =
                self.session == Some(self.node.local.store.flush_mark(self.node.local.now()));
            let link = self.link.as_ref().filter(|_| is_current).ok_or(Setback)?;
            delivery.sent_bytes += delivery.frame.remaining();
            delivery.acks.push_back(Box::pin(link.call(std::mem::take(&mut delivery.frame))));
        }
        while delivery.acks.len() > leaving {
            let Some(ack) = delivery.acks.pop_front() else { break };
            let reply = self.reply(ack).await?.map_err(|_| Setback)?;
            let mut reader = Reader(&reply);
            let receipt =
                reader.record().ok().filter(|it: &Receipt| it.is_accepted).ok_or(Setback)?;
            self.journal.wants_reads.store(receipt.is_evicting, SeqCst);
            let wanted = std::iter::from_fn(|| reader.key().ok())
                .take(MAX_WANTED_KEYS - delivery.wanted.len());
            delivery.wanted.extend(wanted.map(|key| (self.node.local.store.hash(key), key.into())));
        }
        Ok(())
    }
}

/// Does nothing if the frame has been begun.
pub(super) fn begin_frame(out: &mut Output, head: (Seconds, u64)) {
    if !out.has_remaining() {
        *out = Output::with_capacity(4 << 10);
        codec::put(&(Kind::Changes as u8, head), out);
    }
}

pub(super) fn put_entry(out: &mut Output, head: (Seconds, u64), key: &[u8], entry: &Entry) {
    begin_frame(out, head);
    codec::put_key(key, out);
    codec::put(entry, out);
}
