//! What one node has heard from the others: which blocks they hold, and how much room they have.

use std::collections::{BTreeMap, VecDeque};

use arrayvec::ArrayVec;
use fastrand::Rng;
use foldhash::HashSet;
use serde::{Deserialize, Serialize};

use super::digest::Probe;
use super::{BlockId, Digest};

/// The most peers asked for one block.
const MAX_TRIES: usize = 3;

pub(crate) type Peer = u32;

/// What a node says of itself in each round of gossip.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct News {
    /// The bytes that it would take in.
    pub room: u64,
    /// The bytes that its clients have ever written.
    pub written: u64,
    pub memory_bytes: u64,
}

#[derive(Default)]
struct Neighbour {
    news: News,
    digest: Digest,
    /// Blocks that we have sent it since its last digest, and before that.
    sent: [HashSet<BlockId>; 2],
    /// How many originals we had made when its last two digests came.
    made: [u64; 2],
}

/// The peers to ask for one block, in turn.
pub(crate) struct Search {
    peers: ArrayVec<Peer, MAX_TRIES>,
    asked: usize,
}

impl Iterator for Search {
    type Item = Peer;

    fn next(&mut self) -> Option<Peer> {
        self.peers.get(self.asked).copied().inspect(|_| self.asked += 1)
    }
}

impl Search {
    /// Asks this peer next, unless it has been asked or the tries are used up.
    pub(crate) fn redirect(&mut self, peer: Peer) {
        if self.asked < MAX_TRIES && !self.peers[..self.asked].contains(&peer) {
            self.peers.retain(|it| *it != peer);
            self.peers.truncate(MAX_TRIES - 1);
            self.peers.insert(self.asked, peer);
        }
    }
}

pub(crate) struct Neighbours {
    peers: BTreeMap<Peer, Neighbour>,
    rng: Rng,
    /// The most entries in `fresh`, and in all of `sent` together.
    max_notes: usize,
    /// The last originals that we made, which others may have made too.
    fresh: VecDeque<BlockId>,
    made: u64,
    pub written: u64,
    /// The bytes written anywhere, as far as we have heard.
    clock: u64,
}

impl Neighbours {
    pub(crate) fn new(max_notes: usize, seed: u64) -> Self {
        let (peers, rng, fresh) = (BTreeMap::new(), Rng::with_seed(seed), VecDeque::new());
        Self { peers, rng, max_notes, fresh, made: 0, written: 0, clock: 0 }
    }

    pub(crate) fn digest_bytes(&self) -> usize {
        self.peers.values().map(|it| it.digest.0.len()).sum()
    }

    /// The memory of this structure, digests included.
    pub(crate) fn footprint(&self) -> usize {
        let sent = self.peers.values().flat_map(|it| &it.sent).map(HashSet::capacity);
        self.digest_bytes() + (sent.sum::<usize>() + self.fresh.capacity()) * 10
    }

    /// The bytes written to the cluster, which serve as its clock, and an original's lifetime on
    /// that clock, which is the size of the cluster's memory.
    pub(crate) fn time(&self, own_memory_bytes: u64) -> (u64, u64) {
        let memory = self.peers.values().map(|it| it.news.memory_bytes);
        (self.clock, memory.fold(own_memory_bytes, u64::saturating_add))
    }

    /// This node has a new original, of which its clients wrote `bytes`.
    pub(crate) fn made(&mut self, id: BlockId, bytes: u64) {
        if self.fresh.len() >= self.max_notes {
            self.fresh.pop_front();
        }
        self.fresh.push_back(id);
        self.made += 1;
        self.written += bytes;
        self.clock = self.clock.saturating_add(bytes);
    }

    /// Takes a round of a peer's gossip, with a digest if that has changed. Returns our new originals
    /// that the peer seems to hold as originals too, or `None` if we need a digest.
    pub(crate) fn hear(
        &mut self,
        peer: Peer,
        news: News,
        digest: Option<Digest>,
    ) -> Option<Vec<BlockId>> {
        let oldest = self.made - self.fresh.len() as u64;
        let new = || Neighbour { news, made: [oldest; 2], ..Neighbour::default() };
        let neighbour = self.peers.entry(peer).or_insert_with(new);
        self.clock = self.clock.saturating_add(news.written.saturating_sub(neighbour.news.written));
        neighbour.news = news;
        match digest {
            Some(digest) => neighbour.digest = digest,
            None if neighbour.digest.0.is_empty() => return None,
            None => {}
        }
        neighbour.sent = [HashSet::default(), std::mem::take(&mut neighbour.sent[0])];
        let unchecked = self.fresh.range(neighbour.made[1].saturating_sub(oldest) as usize..);
        let rivals = unchecked.filter(|&&id| neighbour.digest.contains(Probe::new(id, true)));
        let rivals = rivals.copied().collect();
        neighbour.made = [self.made, neighbour.made[0]];
        let checked = self.peers.values().map(|it| it.made[1]).min().unwrap_or(0);
        self.fresh.drain(..checked.saturating_sub(oldest) as usize);
        Some(rivals)
    }

    /// Asks nothing more of a peer until it gossips again.
    pub(super) fn distrust(&mut self, peer: Peer) {
        if let Some(neighbour) = self.peers.get_mut(&peer) {
            (neighbour.digest, neighbour.sent, neighbour.news.room) = Default::default();
        }
    }

    pub(crate) fn retain(&mut self, is_member: impl Fn(Peer) -> bool) {
        self.peers.retain(|&peer, _| is_member(peer));
    }

    /// The peers to ask for a block: those that seem to have the original first, and otherwise in
    /// random order.
    pub(crate) fn holders(&mut self, id: BlockId) -> Search {
        let [original, duplicate] = [true, false].map(|it| Probe::new(id, it));
        let mut found = Vec::new();
        for (&peer, Neighbour { digest, sent, .. }) in &self.peers {
            let was_sent = sent.iter().any(|it| !it.is_empty() && it.contains(&id));
            if was_sent || digest.contains(original) {
                found.push((u8::from(!was_sent), self.rng.u32(..), peer));
            } else if digest.contains(duplicate) {
                found.push((2, self.rng.u32(..), peer));
            }
        }
        found.sort_unstable();
        let peers = found.into_iter().map(|(.., peer)| peer).take(MAX_TRIES).collect();
        Search { peers, asked: 0 }
    }

    /// The peer that lately took the block's original from us. Digests cannot show that yet, so a node
    /// that asks us in vain is sent on there.
    pub(crate) fn taker(&self, id: BlockId) -> Option<Peer> {
        (0..2)
            .find_map(|age| Some(*self.peers.iter().find(|(_, it)| it.sent[age].contains(&id))?.0))
    }

    /// A digest with room for `blocks`. It starts with those that we have just passed on, so that
    /// they can be traced through us until their takers' digests have spread.
    pub(crate) fn start_digest(&self, blocks: usize) -> Digest {
        let sent = || self.peers.values().flat_map(|it| &it.sent[0]);
        let mut digest = Digest::for_blocks(blocks + sent().count());
        sent().for_each(|&id| digest.insert(id, false));
        digest
    }

    /// Picks a peer to take a block in, with chances in proportion to their room.
    pub(crate) fn host_for(&mut self, bytes: u64) -> Option<Peer> {
        let room = |it: &Neighbour| if it.news.room < bytes { 0 } else { u128::from(it.news.room) };
        let total: u128 = self.peers.values().map(room).sum();
        let mut draw = (total > 0).then(|| self.rng.u128(..total))?;
        for (&peer, host) in &mut self.peers {
            if draw < room(host) {
                host.news.room -= bytes;
                return Some(peer);
            }
            draw -= room(host);
        }
        None
    }

    /// A peer has mentioned its room.
    pub(crate) fn note_room(&mut self, peer: Peer, room: u64) {
        self.peers.entry(peer).and_modify(|it| it.news.room = room);
    }

    /// A peer has taken an original from us, which its digest does not show yet.
    pub(crate) fn note_sent(&mut self, peer: Peer, id: BlockId) {
        let most = self.max_notes / self.peers.len().max(1);
        if let Some(neighbour) = self.peers.get_mut(&peer).filter(|it| it.sent[0].len() < most) {
            neighbour.sent[0].insert(id);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn digest(blocks: &[(BlockId, bool)]) -> Option<Digest> {
        let mut digest = Digest::for_blocks(blocks.len());
        blocks.iter().for_each(|&(id, original)| digest.insert(id, original));
        Some(digest)
    }

    #[test]
    fn the_original_is_asked_first_and_no_more_than_three_are_asked() {
        let mut neighbours = Neighbours::new(64, 0);
        for peer in 0..6 {
            neighbours.hear(peer, News::default(), digest(&[(7, peer == 4)]));
        }
        let mut search = neighbours.holders(7);
        assert_eq!(search.next(), Some(4));
        [9, 4].into_iter().for_each(|peer| search.redirect(peer));
        assert!(matches!(Vec::from_iter(search)[..], [9, _]));
        assert_eq!(neighbours.holders(8).next(), None);
        neighbours.distrust(4);
        assert!(neighbours.holders(7).all(|peer| peer != 4));
        assert_eq!(neighbours.hear(4, News::default(), None), None);
    }

    #[test]
    fn a_new_original_is_checked_against_two_digests_of_each_peer() {
        let mut neighbours = Neighbours::new(64, 0);
        neighbours.hear(1, News::default(), digest(&[]));
        [7, 8].into_iter().for_each(|id| neighbours.made(id, 1));
        let rounds = [digest(&[(8, false)]), digest(&[(7, true)]), digest(&[(7, true)])];
        let rivals = rounds.map(|it| neighbours.hear(1, News::default(), it).unwrap());
        assert_eq!(rivals, [vec![], vec![7], vec![]]);
    }

    #[test]
    fn blocks_go_to_peers_with_room_until_that_is_used_up() {
        let mut neighbours = Neighbours::new(64, 0);
        for (peer, room) in [(1, 30), (2, 0), (3, 15)] {
            neighbours.hear(peer, News { room, ..News::default() }, digest(&[]));
        }
        let mut hosts: Vec<_> = std::iter::from_fn(|| neighbours.host_for(10)).collect();
        hosts.sort_unstable();
        assert_eq!(hosts, [1, 1, 1, 3]);
    }
}
