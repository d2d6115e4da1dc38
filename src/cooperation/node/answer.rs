//! Answering other nodes' questions about blocks.

use std::io;

use super::{Answer, Question, put_ids, read_ids};
use crate::cluster::Cluster;
use crate::cluster::counts::Count;
use crate::cluster::map::NodeId;
use crate::cooperation::{Digest, Role, id_of};
use crate::peer::codec::{self, Reader};
use crate::peer::malformed;
use crate::protocol::Output;

/// For one peer and one round. Any more stay duplicate originals, which costs only memory.
const MAX_RIVALS: usize = 1 << 16;

impl Cluster {
    pub(crate) fn answer_about_blocks(
        &self,
        mut reader: Reader<'_>,
        out: &mut Output,
    ) -> io::Result<()> {
        let (cluster, peer, question): (u64, NodeId, Question) = reader.record()?;
        // A node that we do not know of might not be told of a deletion.
        let view =
            self.view().filter(|it| it.map.cluster == cluster && it.map.member(peer).is_some());
        let Some(me) = view.and_then(|view| view.me).filter(|_| self.may_serve_blocks()) else {
            codec::put(&None::<Answer>, out);
            return Ok(());
        };
        let (cooperation, now) = (&self.cooperation, self.clock.now());
        let answer = |yes, room, out: &mut Output| {
            codec::put(&Some(Answer { yes, room, clock: cooperation.clock() }), out);
        };
        let mut block = || {
            let key = Some(reader.key()?).filter(|key| self.is_block(key));
            let key = key.ok_or_else(|| malformed("a key that is not a block's"))?;
            io::Result::Ok((key, self.store.hash(key), id_of(key)))
        };
        match question {
            Question::Gossip { news, clock } => {
                let digest = (!reader.0.is_empty()).then(|| Digest(reader.0.to_vec()));
                let rivals = cooperation.neighbours.lock().hear(peer, news, digest);
                cooperation.clocks.lock().insert(peer, clock);
                answer(rivals.is_some(), self.store.shelf_totals(now).room, out);
                if let Some(rivals) = rivals.filter(|it| !it.is_empty()) {
                    let mut all = cooperation.rivals.lock();
                    let waiting = all.entry(peer).or_default();
                    waiting.extend(rivals.iter().take(MAX_RIVALS - waiting.len()));
                }
            }
            Question::Fetch { take_mark } => {
                let ((key, hash, id), mut store) = (block()?, self.store.batch(now));
                let parcel = store.copy_block(hash, key);
                let marked = parcel.is_some()
                    && take_mark
                    && store.shelf(hash).give(id).unwrap_or_else(|| store.unstick(hash, key));
                answer(marked, store.room_for_block(hash), out);
                drop(store);
                let taker = parcel.is_none().then(|| cooperation.neighbours.lock().taker(id));
                codec::put(&taker.flatten().filter(|&it| it != peer), out);
                parcel.iter().for_each(|parcel| self.put_parcel(parcel, out));
                if marked {
                    cooperation.neighbours.lock().note_sent(peer, id);
                }
            }
            Question::Mark => {
                let ((_, hash, id), mut store) = (block()?, self.store.batch(now));
                answer(store.shelf(hash).mark(id), store.room_for_block(hash), out);
            }
            Question::Host { as_of } => {
                let (key, hash, id) = block()?;
                let (meta, value) = self.read_parcel(reader)?;
                let room = || self.store.batch(now).room_for_block(hash);
                let taken = room() >= (key.len() + value.len()) as u64
                    && self.take_in(key, (meta, value), as_of, |store, is_new| match is_new {
                        true => store.shelf(hash).make_guest(id),
                        false => drop(store.shelf(hash).mark(id)),
                    });
                answer(taken, room(), out);
            }
            Question::Contest => {
                let mut yielded = 0;
                let kept = self.store.select_blocks(&read_ids(reader.0), now, |shelf, id| {
                    let (had, has) =
                        (shelf.role(id) == Some(Role::Original), shelf.contest(id, me < peer));
                    yielded += usize::from(had && !has);
                    has
                });
                self.counts.add(Count::Resolved, yielded);
                answer(true, self.store.shelf_totals(now).room, out);
                put_ids(&kept, out);
            }
        }
        Ok(())
    }
}
