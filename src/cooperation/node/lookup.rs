//! What a client's operations mean for a block.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::sleep;

use super::{Count, Participant, Question};
use crate::base::{Delete, Found, Get, Mode, Op, Outcome, Put, Refusal};
use crate::cluster::Event;
use crate::cluster::map::NodeId;
use crate::cooperation::blocks::BlockValue;
use crate::cooperation::id_of;
use crate::cooperation::queue::BlockQueue;
use crate::peer::{Done, Links, Reader, codec};

/// An operation waits this many hundredths of a second for a node that has just started.
const START_UP_TRIES: usize = 250;

fn refused(reason: Refusal) -> Done {
    (Outcome::Refused(reason), Bytes::new())
}

fn found(BlockValue { meta, value }: BlockValue) -> Done {
    (Outcome::Found(Found::without_value(meta, value.len())), value)
}

impl Participant<'_> {
    /// `None` if this node, or for a deletion some other, cannot take part now.
    pub(super) async fn run_on_block(
        &self,
        links: &Links,
        key: &[u8],
        op: &Op<'_>,
    ) -> Option<Done> {
        for _ in
            0..START_UP_TRIES + self.cluster.membership.founding_delay().as_millis() as usize / 10
        {
            if self.may_serve_blocks()
                || self
                    .cluster
                    .ownership
                    .map()
                    .is_some_and(|map| self.cooperation.dissenter(&map).is_some())
            {
                break;
            }
            sleep(Duration::from_millis(10)).await;
        }
        if !self.may_serve_blocks() {
            return None;
        }
        Some(match *op {
            // A contest could leave an empty item, which other nodes would take for the block.
            Op::Get(get) => self.read_block(links, key, Get { contest: None, ..get }).await,
            Op::Put(Put { compare: Some(_), .. }) | Op::Delete(Delete { compare: Some(_), .. }) => {
                refused(Refusal::Exists)
            }
            Op::Put(put @ Put { mode: Mode::Set | Mode::Add, .. }) => {
                let done = self.apply_to_block(key, op);
                if let (Outcome::Stored { .. }, _) = done {
                    self.cooperation
                        .neighbours
                        .lock()
                        .made(id_of(key), (key.len() + put.value.len()) as u64);
                    self.cooperation.note_arrival();
                    self.mind_sticky_blocks().await;
                }
                done
            }
            Op::Put(_) => refused(Refusal::NotStored),
            Op::Count(_) => refused(Refusal::NotNumeric),
            Op::Reject { reason, .. } => refused(reason),
            Op::Delete(_) => {
                match self.cluster.notices.tell_all(Event::DeleteBlock(key.into())).await? {
                    true => (Outcome::Deleted, Bytes::new()),
                    false => refused(Refusal::NotFound),
                }
            }
        })
    }

    fn apply_to_block(&self, key: &[u8], op: &Op<'_>) -> Done {
        let op = self.cluster.local.store.item_limit().refusing(key, *op);
        self.blocks.at(key).apply(&op).detach()
    }

    async fn read_block(&self, links: &Links, key: &[u8], get: Get) -> Done {
        let id = id_of(key);
        let (count, done) = match self.apply_to_block(key, &Op::Get(get)) {
            done @ (Outcome::Found(_), _) => {
                if !get.peek && self.blocks.at(key).queue(BlockQueue::used) {
                    self.cooperation.neighbours.lock().made(id, 0);
                }
                (Count::LocalHits, done)
            }
            miss => {
                let sticky = self.blocks.at(key).sticky_value();
                let (count, block) = match sticky {
                    Some(block) => (Count::LocalHits, Some(block)),
                    None => (Count::PeerHits, self.fetch(links, key).await),
                };
                if block.is_some() && get.touch.is_some() {
                    self.apply_to_block(key, &Op::Get(get));
                }
                block.map_or((Count::Misses, miss), |block| (count, found(block)))
            }
        };
        self.cooperation.counts.add(count, 1);
        done
    }

    async fn fetch(&self, links: &Links, key: &[u8]) -> Option<BlockValue> {
        let (cooperation, id, view) =
            (self.cooperation, id_of(key), self.cluster.ownership.view()?);
        let mut search = cooperation.neighbours.lock().holders(id);
        while let Some(peer) = search.next() {
            let as_of = cooperation.clock();
            let question =
                Question::Fetch { take_mark: cooperation.deletions.lock().spared(id, as_of) };
            let reply =
                self.consult(links, &view, peer, question, |out| codec::put_key(key, out)).await;
            let block = reply.as_ref().and_then(|(marked, rest)| {
                let mut reader = Reader(rest);
                let taker = reader.record::<Option<NodeId>>().ok()?;
                taker.into_iter().for_each(|it| search.redirect(it));
                let (meta, value) = self.read_block_value(reader).ok()?;
                Some((*marked, BlockValue { meta, value: rest.slice_ref(value) }))
            });
            let Some((marked, block)) = block else {
                self.cooperation.counts.add(Count::FailedFetches, 1);
                continue;
            };
            self.take_in(key, (block.meta, &block.value), as_of, |entry, is_new| {
                entry.queue(|it, id| if marked { it.mark(id) } else { is_new && it.unmark(id) });
            });
            self.mind_sticky_blocks().await;
            return Some(block);
        }
        None
    }
}
