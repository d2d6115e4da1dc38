//! The experiment of the SPACE paper: peers with caches of equal-sized blocks read one data set.
//!
//! Under `space` each peer is the server's [`BlockQueue`] and [`Neighbours`], and learns of the others only
//! from their digests and replies. Messages take no time. Every request is a read, and after a miss
//! the peer stores the block.

use serde::Serialize;

use super::rivals::{Alone, Lru, NChance};
use crate::cooperation::{BlockId, BlockQueue, Neighbours, News, Peer, Role};
use crate::sim::{Error, Workload};

#[derive(Clone, Copy)]
pub(crate) struct Plan {
    pub peers: u32,
    /// The peers that get requests. The rest are idle.
    pub busy: u32,
    pub block_bytes: u64,
    /// Requests, of all peers together, between two digests of one peer.
    pub gossip_every: u64,
    /// Requests before the counting starts. `None` is four times all the caches' blocks.
    pub warm_up: Option<u64>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Row {
    pub policy: &'static str,
    /// Of each peer.
    pub capacity_items: u64,
    pub reads: u64,
    /// Of reads that any cache answered.
    pub hit_ratio: f64,
    pub miss_ratio: f64,
    /// Of reads that the reader's own cache answered. An ideal global cache has no such thing.
    pub local_hit_ratio: Option<f64>,
    /// The most that one peer's copies of the others' digests took, as a part of its memory.
    pub digest_share: Option<f64>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Found {
    Here,
    Elsewhere,
    Nowhere,
}

pub(super) trait Scheme {
    fn read(&mut self, peer: Peer, id: BlockId) -> Found;

    /// The most bytes of digests that a peer has held.
    fn digest_bytes(&self) -> Option<usize> {
        None
    }
}

struct Space {
    queues: Vec<BlockQueue>,
    neighbours: Vec<Neighbours>,
    /// In blocks, which stand for one byte each.
    capacity: u64,
    gossip_every: u64,
    requests: u64,
    rounds: u64,
    digest_bytes: usize,
}

impl Space {
    fn new(plan: Plan, capacity: u64) -> Self {
        let max_notes =
            (capacity.saturating_mul(plan.block_bytes) >> 10).clamp(1, 1 << 20) as usize;
        let neighbours =
            (0..plan.peers).map(|peer| Neighbours::new(max_notes, peer.into())).collect();
        let (queues, gossip_every) =
            ((0..plan.peers).map(|_| BlockQueue::default()).collect(), plan.gossip_every);
        Self { queues, neighbours, capacity, gossip_every, requests: 0, rounds: 0, digest_bytes: 0 }
    }

    fn room(&self, peer: usize) -> u64 {
        self.capacity - self.queues[peer].bytes() + self.queues[peer].room()
    }

    /// Every reply says how much room its sender has.
    fn note_reply(&mut self, to: usize, from: Peer) {
        let room = self.room(from as usize);
        self.neighbours[to].note_room(from, room);
    }

    fn gossip(&mut self, peer: usize) {
        let (clock, lifetime) = self.neighbours[peer].time(self.capacity);
        let queue = &mut self.queues[peer];
        queue.age(clock, lifetime, usize::MAX);
        let mut digest = self.neighbours[peer].start_digest(queue.len() - queue.count(Role::Dead));
        queue.list(0, usize::MAX, &mut digest);
        let news = News {
            room: self.room(peer),
            written: self.neighbours[peer].written,
            memory_bytes: self.capacity,
        };
        for other in (0..self.queues.len()).filter(|&other| other != peer) {
            let rivals = self.neighbours[other].hear(peer as Peer, news, Some(digest.clone()));
            for id in rivals.unwrap_or_default() {
                if self.queues[other].role(id) == Some(Role::Original)
                    && self.queues[peer].contest(id, peer < other)
                {
                    self.queues[other].unmark(id);
                }
            }
        }
        self.digest_bytes = self.digest_bytes.max(self.neighbours[peer].digest_bytes());
    }

    fn store(&mut self, peer: usize, id: BlockId) {
        if self.queues[peer].bytes() == self.capacity
            && let Some((victim, _, role)) = self.queues[peer].victim()
        {
            self.queues[peer].remove(victim);
            if role == Role::Original {
                self.pass_on(peer, victim);
            }
        }
        self.queues[peer].insert(id, 0, 1);
    }

    fn pass_on(&mut self, peer: usize, id: BlockId) {
        let holder = self.neighbours[peer].holders(id).next();
        let taker = holder.filter(|&it| self.queues[it as usize].mark(id)).or_else(|| {
            let host = self.neighbours[peer].host_for(1)?;
            let has_room = self.room(host as usize) > 0;
            if has_room && !self.queues[host as usize].mark(id) {
                self.store(host as usize, id);
                self.queues[host as usize].make_guest(id);
            }
            self.note_reply(peer, host);
            has_room.then_some(host)
        });
        taker.into_iter().for_each(|taker| self.neighbours[peer].note_sent(taker, id));
    }
}

impl Scheme for Space {
    fn read(&mut self, reader: Peer, id: BlockId) -> Found {
        let (peer, peers) = (reader as usize, self.queues.len() as u64);
        self.requests += 1;
        // The peers take turns.
        while self.rounds * self.gossip_every < self.requests * peers {
            self.gossip((self.rounds % peers) as usize);
            self.rounds += 1;
        }
        if self.queues[peer].role(id).is_some() {
            if self.queues[peer].used(id) {
                self.neighbours[peer].made(id, 0);
            }
            return Found::Here;
        }
        let mut search = self.neighbours[peer].holders(id);
        while let Some(holder) = search.next() {
            let marked = self.queues[holder as usize].give(id);
            self.note_reply(peer, holder);
            let Some(marked) = marked else {
                let taker = self.neighbours[holder as usize].taker(id);
                taker.filter(|&it| it != reader).into_iter().for_each(|it| search.redirect(it));
                continue;
            };
            self.store(peer, id);
            match marked {
                true => self.neighbours[holder as usize].note_sent(reader, id),
                false => drop(self.queues[peer].unmark(id)),
            }
            return Found::Elsewhere;
        }
        self.store(peer, id);
        self.neighbours[peer].made(id, 1);
        Found::Nowhere
    }

    fn digest_bytes(&self) -> Option<usize> {
        Some(self.digest_bytes)
    }
}

/// Each read is made by one of the busy peers, picked at random.
pub(crate) fn run(workload: &Workload, plan: Plan, capacities: &[u64]) -> Result<Vec<Row>, Error> {
    let peers = plan.peers as usize;
    let schemes = |capacity: u64| -> [(_, Box<dyn Scheme>); 4] {
        [
            ("global-lru", Box::new(Lru::new(capacity.saturating_mul(peers as u64)))),
            ("space", Box::new(Space::new(plan, capacity))),
            ("n-chance", Box::new(NChance::new(peers, capacity))),
            ("alone", Box::new(Alone::new(peers, capacity))),
        ]
    };
    let each = |&capacity: &u64| {
        schemes(capacity).map(|(name, scheme)| (name, capacity, scheme, [0u64; 3]))
    };
    let mut runs: Vec<_> = capacities.iter().flat_map(each).collect();
    let largest = capacities.iter().max().copied().unwrap_or(0);
    let warm_up = plan.warm_up.unwrap_or(largest.saturating_mul(4 * peers as u64));
    let mut rng = fastrand::Rng::with_seed(workload.seed);
    for (nth, request) in (0..).zip(workload.requests("Simulating")?) {
        let (id, peer) = (request?.key, rng.u32(..plan.busy));
        for (.., scheme, counts) in &mut runs {
            counts[scheme.read(peer, id) as usize] += u64::from(nth >= warm_up);
        }
    }
    let mut rows = Vec::new();
    for (policy, capacity_items, scheme, [here, elsewhere, nowhere]) in runs {
        let reads = here + elsewhere + nowhere;
        if reads == 0 {
            return Err(Error::OnlyWarmUp(warm_up));
        }
        let share = |count| count as f64 / reads as f64;
        let memory = capacity_items as f64 * plan.block_bytes as f64;
        rows.push(Row {
            policy,
            capacity_items,
            reads,
            hit_ratio: share(here + elsewhere),
            miss_ratio: share(nowhere),
            local_hit_ratio: (policy != "global-lru").then(|| share(here)),
            digest_share: scheme.digest_bytes().map(|bytes| bytes as f64 / memory),
        });
    }
    Ok(rows)
}

pub(crate) fn table(rows: &[Row]) -> String {
    let mut text = "     items  scheme      hit ratio  local hits  digests\n".to_owned();
    for Row { policy, capacity_items, hit_ratio, local_hit_ratio, digest_share, .. } in rows {
        let local = local_hit_ratio.map_or(String::new(), |it| format!("{it:.4}"));
        let digests = digest_share.map_or(String::new(), |it| format!("{:.2}%", it * 100.0));
        let line = format!("{capacity_items:>10}  {policy:<10}  {hit_ratio:>9.4}  {local:>10}");
        text += format!("{line}  {digests:>7}").trim_end();
        text += "\n";
    }
    text
}

pub(crate) fn chart(title: &str, rows: &[Row]) -> String {
    let point = |it: &Row| (it.policy.to_owned(), it.capacity_items, it.hit_ratio);
    super::chart(title, "Hit ratio of all caches together", rows.iter().map(point))
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLAN: Plan =
        Plan { peers: 4, busy: 4, block_bytes: 32 << 10, gossip_every: 100, warm_up: None };

    #[test]
    fn duplicate_originals_resolve_within_two_rounds_and_one_is_left() {
        let mut space = Space::new(Plan { gossip_every: u64::MAX / 8, ..PLAN }, 1000);
        for (id, peer) in (0..500).flat_map(|id| (0..4).map(move |peer| (id, peer))) {
            assert!(space.read(peer, id) == Found::Nowhere);
        }
        (0..8).for_each(|turn| space.gossip(turn % 4));
        let originals: Vec<_> = space.queues.iter().map(|it| it.count(Role::Original)).collect();
        assert_eq!(originals, [500, 0, 0, 0]);
    }

    #[test]
    fn a_busy_peer_uses_the_memory_of_idle_ones() {
        let mut space = Space::new(PLAN, 100);
        let mut pass = || (0..350).filter(|&id| space.read(0, id) != Found::Nowhere).count();
        assert_eq!([pass(), pass(), pass()], [0, 350, 350]);
    }
}
