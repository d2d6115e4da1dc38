//! Answering other nodes' questions about blocks.

use std::io;

use super::{Answer, Count, Participant, Question, put_ids, read_ids};
use crate::cluster::map::NodeId;
use crate::cooperation::queue::BlockQueue;
use crate::cooperation::{Digest, Role, id_of};
use crate::peer::{Reader, codec, malformed};
use crate::protocol::Output;

/// For one peer and one round. Any more stay duplicate originals, which costs only memory.
const MAX_RIVALS: usize = 1 << 16;

impl Participant<'_> {
    pub(super) fn answer_about_blocks(
        &self,
        mut reader: Reader<'_>,
        out: &mut Output,
    ) -> io::Result<()> {
        let (cluster, peer, question): (u64, NodeId, Question) = reader.record()?;
        // A node that we do not know of might not be told of a deletion.
        let view = self
            .cluster
            .ownership
            .view()
            .filter(|it| it.map.cluster == cluster && it.map.member(peer).is_some());
        let Some(me) = view.and_then(|view| view.me).filter(|_| self.may_serve_blocks()) else {
            codec::put(&None::<Answer>, out);
            return Ok(());
        };
        let cooperation = self.cooperation;
        let answer = |yes, room, out: &mut Output| {
            codec::put(&Some(Answer { yes, room, clock: cooperation.clock() }), out);
        };
        let mut block_key = || {
            let key = Some(reader.key()?).filter(|key| cooperation.is_block(key));
            key.ok_or_else(|| malformed("a key that is not a block's"))
        };
        match question {
            Question::Gossip { news, clock } => {
                let digest = (!reader.0.is_empty()).then(|| Digest(reader.0.to_vec()));
                let rivals = cooperation.neighbours.lock().hear(peer, news, digest);
                cooperation.clocks.lock().insert(peer, clock);
                answer(rivals.is_some(), self.blocks.totals().room, out);
                if let Some(rivals) = rivals.filter(|it| !it.is_empty()) {
                    let mut all = cooperation.rivals.lock();
                    let waiting = all.entry(peer).or_default();
                    waiting.extend(rivals.iter().take(MAX_RIVALS - waiting.len()));
                }
            }
            Question::Fetch { take_mark } => {
                let key = block_key()?;
                let (mut entry, id) = (self.blocks.at(key), id_of(key));
                let block = entry.value();
                let marked = block.is_some()
                    && take_mark
                    && entry.queue(BlockQueue::give).unwrap_or_else(|| entry.unstick());
                answer(marked, entry.room(), out);
                drop(entry);
                let taker = block.is_none().then(|| cooperation.neighbours.lock().taker(id));
                codec::put(&taker.flatten().filter(|&it| it != peer), out);
                block.iter().for_each(|block| self.put_block(block, out));
                if marked {
                    cooperation.neighbours.lock().note_sent(peer, id);
                }
            }
            Question::Mark => {
                let mut entry = self.blocks.at(block_key()?);
                answer(entry.queue(BlockQueue::mark), entry.room(), out);
            }
            Question::Host { as_of } => {
                let key = block_key()?;
                let (meta, value) = self.read_block_value(reader)?;
                let room = || self.blocks.at(key).room();
                let taken = room() >= (key.len() + value.len()) as u64
                    && self.take_in(key, (meta, value), as_of, |entry, is_new| match is_new {
                        true => entry.queue(BlockQueue::make_guest),
                        false => drop(entry.queue(BlockQueue::mark)),
                    });
                answer(taken, room(), out);
            }
            Question::Contest => {
                let mut yielded = 0;
                let kept = self.blocks.select(&read_ids(reader.0), |queue, id| {
                    let (had, has) =
                        (queue.role(id) == Some(Role::Original), queue.contest(id, me < peer));
                    yielded += usize::from(had && !has);
                    has
                });
                self.cooperation.counts.add(Count::Resolved, yielded);
                answer(true, self.blocks.totals().room, out);
                put_ids(&kept, out);
            }
        }
        Ok(())
    }
}
