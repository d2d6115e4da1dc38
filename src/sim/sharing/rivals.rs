//! What SPACE is compared with. Each keeps its blocks on [`BlockQueue`]s as originals, which is plain LRU.

use foldhash::HashMap;

use super::peers::{Found, Scheme};
use crate::cooperation::{BlockId, BlockQueue, Peer};

/// How often N-chance passes a block on before it drops it. Its authors found 2 to be enough.
const CHANCES: u64 = 2;

pub(super) struct Lru {
    queue: BlockQueue,
    capacity: u64,
}

impl Lru {
    pub(super) fn new(capacity: u64) -> Self {
        Self { queue: BlockQueue::default(), capacity }
    }

    /// Makes a block the newest, with a number beside it. Returns the block that fell out, with its.
    fn put(&mut self, id: BlockId, number: u64) -> Option<(BlockId, u64)> {
        self.queue.insert(id, number, 1);
        let (victim, number, _) =
            self.queue.victim().filter(|_| self.queue.bytes() > self.capacity)?;
        self.queue.remove(victim);
        Some((victim, number))
    }

    fn holds(&self, id: BlockId) -> bool {
        self.queue.role(id).is_some()
    }
}

/// As a scheme, it is one cache that all the peers share.
impl Scheme for Lru {
    fn read(&mut self, _: Peer, id: BlockId) -> Found {
        let found = if self.holds(id) { Found::Here } else { Found::Nowhere };
        self.put(id, 0);
        found
    }
}

/// No cooperation.
pub(super) struct Alone(Vec<Lru>);

impl Alone {
    pub(super) fn new(peers: usize, capacity: u64) -> Self {
        Self((0..peers).map(|_| Lru::new(capacity)).collect())
    }
}

impl Scheme for Alone {
    fn read(&mut self, peer: Peer, id: BlockId) -> Found {
        self.0[peer as usize].read(peer, id)
    }
}

/// A central directory knows every copy. A block's last copy is passed to a random peer when it is
/// evicted, a few times over until it is read again. What it displaces there is not passed on.
pub(super) struct NChance {
    caches: Vec<Lru>,
    copies: HashMap<BlockId, u32>,
    rng: fastrand::Rng,
}

impl NChance {
    pub(super) fn new(peers: usize, capacity: u64) -> Self {
        Self {
            caches: Alone::new(peers, capacity).0,
            copies: HashMap::default(),
            rng: fastrand::Rng::with_seed(0),
        }
    }

    /// Returns a last copy that fell out, and how often that has been passed on.
    fn put(&mut self, peer: usize, id: BlockId, passes: u64) -> Option<(BlockId, u64)> {
        *self.copies.entry(id).or_default() += u32::from(!self.caches[peer].holds(id));
        let (victim, passes) = self.caches[peer].put(id, passes)?;
        self.copies.entry(victim).and_modify(|copies| *copies -= 1);
        (self.copies[&victim] == 0).then(|| self.copies.remove(&victim)).map(|_| (victim, passes))
    }
}

impl Scheme for NChance {
    fn read(&mut self, peer: Peer, id: BlockId) -> Found {
        let (peer, peers) = (peer as usize, self.caches.len());
        let found = match (self.caches[peer].holds(id), self.copies.contains_key(&id)) {
            (true, _) => Found::Here,
            (_, true) => Found::Elsewhere,
            _ => Found::Nowhere,
        };
        if let Some((last, passes @ ..CHANCES)) = self.put(peer, id, 0).filter(|_| peers > 1) {
            let other = (peer + self.rng.usize(1..peers)) % peers;
            self.put(other, last, passes + 1);
        }
        found
    }
}
