//! What a client's operations mean for a block.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::sleep;

use super::Question;
use crate::base::op::{Delete, Found, Get, Mode, Op, Outcome, Put, Refusal};
use crate::cluster::counts::Count;
use crate::cluster::map::NodeId;
use crate::cluster::notices::Event;
use crate::cluster::{Cluster, Links};
use crate::cooperation::id_of;
use crate::peer::codec::{self, Reader};
use crate::store::Parcel;

/// An operation waits this many hundredths of a second for a node that has just started.
const START_UP_TRIES: usize = 250;

/// An outcome, and its value beside it.
type Done = (Outcome<'static>, Bytes);

fn refused(reason: Refusal) -> Done {
    (Outcome::Refused(reason), Bytes::new())
}

fn found(Parcel { meta, value }: Parcel) -> Done {
    (Outcome::Found(Found::without_value(meta, value.len())), value)
}

impl Cluster {
    /// `None` if this node, or for a deletion some other, cannot take part now.
    pub(crate) async fn run_on_block(
        &self,
        links: &Links,
        key: &[u8],
        op: &Op<'_>,
    ) -> Option<Done> {
        for _ in 0..START_UP_TRIES + self.founding_delay().as_millis() as usize / 10 {
            if self.may_serve_blocks()
                || self.map().is_some_and(|map| self.dissenter(&map).is_some())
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
            Op::Delete(_) => match self.tell_all(Event::DeleteBlock(key.into())).await? {
                true => (Outcome::Deleted, Bytes::new()),
                false => refused(Refusal::NotFound),
            },
        })
    }

    fn apply_to_block(&self, key: &[u8], op: &Op<'_>) -> Done {
        let op = self.store.item_limit().refusing(key, *op);
        self.store.batch(self.clock.now()).apply_to_block(self.store.hash(key), key, &op).detach()
    }

    async fn read_block(&self, links: &Links, key: &[u8], get: Get) -> Done {
        let (hash, id) = (self.store.hash(key), id_of(key));
        let (count, done) = match self.apply_to_block(key, &Op::Get(get)) {
            done @ (Outcome::Found(_), _) => {
                if !get.peek && self.store.batch(self.clock.now()).shelf(hash).used(id) {
                    self.cooperation.neighbours.lock().made(id, 0);
                }
                (Count::LocalHits, done)
            }
            miss => {
                let sticky = self.store.batch(self.clock.now()).sticky_block(hash, key);
                let (count, parcel) = match sticky {
                    Some(parcel) => (Count::LocalHits, Some(parcel)),
                    None => (Count::PeerHits, self.fetch(links, key).await),
                };
                if parcel.is_some() && get.touch.is_some() {
                    self.apply_to_block(key, &Op::Get(get));
                }
                parcel.map_or((Count::Misses, miss), |parcel| (count, found(parcel)))
            }
        };
        self.counts.add(count, 1);
        done
    }

    async fn fetch(&self, links: &Links, key: &[u8]) -> Option<Parcel> {
        let (cooperation, hash, id, view) =
            (&self.cooperation, self.store.hash(key), id_of(key), self.view()?);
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
                let (meta, value) = self.read_parcel(reader).ok()?;
                Some((*marked, Parcel { meta, value: rest.slice_ref(value) }))
            });
            let Some((marked, parcel)) = block else {
                self.counts.add(Count::FailedFetches, 1);
                continue;
            };
            self.take_in(key, (parcel.meta, &parcel.value), as_of, |store, is_new| {
                let shelf = store.shelf(hash);
                let _ = if marked { shelf.mark(id) } else { is_new && shelf.unmark(id) };
            });
            self.mind_sticky_blocks().await;
            return Some(parcel);
        }
        None
    }
}
