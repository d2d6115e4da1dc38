//! Journals: readers of the change feed that acknowledge what they have read.
//!
//! A journal collects the keys that change in the partitions that it follows. Its reader takes them
//! in numbered *rounds*, passes their present state on, and acknowledges the round. Until then, a
//! reply that would reveal such a key's state must wait: see [`Unacknowledged`].
//!
//! Evictions and expiries are not noted, since they change no value. A write that finds no item is,
//! because its client now counts on the key being absent.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use foldhash::HashMap;
use tokio::sync::Notify;

use super::hash::KeyHash;
use super::{Batch, Store};
use crate::base::Seconds;

/// The keys that were read which a shard keeps for one round. Further reads go unnoted.
const MAX_READ_KEYS: usize = 1 << 14;
/// Room for more keys than this is given back after a round.
const KEPT_KEYS: usize = 1 << 12;

#[derive(Default)]
pub(crate) struct Journal {
    /// Wakes the reader when a key has been noted.
    pub noted: Notify,
    /// While this is set, operations that would wait for the journal are not run.
    pub is_stalled: AtomicBool,
    /// Whether the reader also wants to know which keys are read.
    pub wants_reads: AtomicBool,
    acknowledged: AtomicU64,
    /// Rises when replies that are waiting must never be sent.
    generation: AtomicU64,
    progress: Notify,
}

impl Journal {
    pub(crate) fn acknowledge(&self, round: u64) {
        self.acknowledged.fetch_max(round, SeqCst);
        self.progress.notify_waiters();
    }

    /// Fails every reply that is waiting for this journal now.
    pub(crate) fn abandon(&self) {
        self.generation.fetch_add(1, SeqCst);
        self.progress.notify_waiters();
    }
}

/// The rounds that some replies are waiting for, each with its journal's generation.
#[derive(Default)]
pub(crate) struct Unacknowledged(Vec<(Arc<Journal>, u64, u64)>);

impl Unacknowledged {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn add(&mut self, journal: &Arc<Journal>, round: u64) {
        match self.0.iter_mut().find(|(it, ..)| Arc::ptr_eq(it, journal)) {
            Some((_, latest, _)) => *latest = round.max(*latest),
            None => self.0.push((Arc::clone(journal), round, journal.generation.load(SeqCst))),
        }
    }

    /// Waits for them all. False if the replies must not be sent.
    pub(crate) async fn wait(&mut self) -> bool {
        for (journal, round, generation) in self.0.drain(..) {
            loop {
                let progress = journal.progress.notified();
                let is_acknowledged = journal.acknowledged.load(SeqCst) >= round;
                if journal.generation.load(SeqCst) != generation {
                    return false;
                } else if is_acknowledged {
                    break;
                }
                progress.await;
            }
        }
        true
    }
}

/// Keys with their hashes, in one buffer.
#[derive(Default)]
pub(crate) struct KeyList(Vec<u8>);

impl KeyList {
    pub(crate) fn push(&mut self, hash: KeyHash, key: &[u8]) {
        self.0.extend_from_slice(&hash.0.to_le_bytes());
        self.0.push(key.len() as u8);
        self.0.extend_from_slice(key);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (KeyHash, &[u8])> {
        self.starting_at(0)
    }

    fn starting_at(&self, offset: usize) -> impl Iterator<Item = (KeyHash, &[u8])> {
        let mut rest = &self.0[offset..];
        std::iter::from_fn(move || {
            let (hash, after) = rest.split_first_chunk()?;
            let key;
            (key, rest) = after[1..].split_at(after[0].into());
            Some((KeyHash(u64::from_le_bytes(*hash)), key))
        })
    }
}

/// Keys in the order in which they first came.
#[derive(Default)]
struct KeySet {
    list: KeyList,
    offsets: HashMap<KeyHash, usize>,
}

impl KeySet {
    fn insert(&mut self, hash: KeyHash, key: &[u8]) {
        let end = self.list.0.len();
        let at = *self.offsets.entry(hash).or_insert(end);
        if at == end || self.list.starting_at(at).next() != Some((hash, key)) {
            self.list.push(hash, key);
        }
    }

    fn clear(&mut self) {
        match self.offsets.capacity() > KEPT_KEYS {
            true => *self = Self::default(),
            false => (self.list.0.clear(), self.offsets.clear()).0,
        }
    }
}

/// One shard's part of a journal.
struct Queue {
    journal: Arc<Journal>,
    /// The last round that was taken, and its keys.
    round: u64,
    taken: KeySet,
    changed: KeySet,
    read: KeySet,
}

impl Queue {
    /// The round that has yet to acknowledge the key's last change.
    #[inline]
    fn round_of(&self, hash: KeyHash) -> Option<u64> {
        if self.changed.offsets.contains_key(&hash) {
            return Some(self.round + 1);
        }
        let is_open = self.journal.acknowledged.load(SeqCst) < self.round;
        (is_open && self.taken.offsets.contains_key(&hash)).then_some(self.round)
    }
}

/// One shard's part of all the journals.
#[derive(Default)]
pub(super) struct Journals {
    queues: Vec<Queue>,
    /// For each partition, the queues that follow it. It is empty while there are none.
    followers: Arc<[Box<[usize]>]>,
}

#[inline]
fn followers_of(followers: &[Box<[usize]>], hash: KeyHash) -> &[usize] {
    match followers.len() {
        0 => &[],
        count => &followers[usize::from(hash.partition(count))],
    }
}

impl Journals {
    #[inline]
    fn of(&self, hash: KeyHash) -> impl Iterator<Item = &Queue> {
        followers_of(&self.followers, hash).iter().map(|&at| &self.queues[at])
    }

    #[inline]
    pub(super) fn note(&mut self, hash: KeyHash, key: &[u8]) {
        for &at in followers_of(&self.followers, hash) {
            let queue = &mut self.queues[at];
            if queue.changed.list.is_empty() {
                queue.journal.noted.notify_one();
            }
            queue.changed.insert(hash, key);
        }
    }

    #[inline]
    pub(super) fn note_read(&mut self, hash: KeyHash, key: &[u8]) {
        for &at in followers_of(&self.followers, hash) {
            let Queue { journal, read, .. } = &mut self.queues[at];
            if journal.wants_reads.load(SeqCst) && read.offsets.len() < MAX_READ_KEYS {
                read.insert(hash, key);
            }
        }
    }

    #[inline]
    pub(super) fn is_unacknowledged(&self, hash: KeyHash) -> bool {
        self.of(hash).any(|it| it.round_of(hash).is_some())
    }

    pub(super) fn is_stalled(&self, hash: KeyHash) -> bool {
        self.of(hash).any(|it| it.journal.is_stalled.load(SeqCst))
    }

    /// Adds what a reply about this key must wait for.
    pub(super) fn hold(&self, hash: KeyHash, waiting: &mut Unacknowledged) {
        for queue in self.of(hash) {
            queue.round_of(hash).into_iter().for_each(|round| waiting.add(&queue.journal, round));
        }
    }
}

/// What a journal's reader takes at one time.
#[derive(Default)]
pub(crate) struct Round {
    pub changed: KeyList,
    pub read: KeyList,
}

impl Store {
    /// Says which journals there are, and for each partition which of them follow it. A journal's
    /// reader must not start before this returns, and must acknowledge everything once it is left out.
    pub(crate) fn set_journals(
        &self,
        journals: &[Arc<Journal>],
        followers: &Arc<[Box<[usize]>]>,
        now: Seconds,
    ) {
        self.each_shard(now, |partitions| {
            let mut old = std::mem::take(&mut partitions.journals.queues);
            let queue = |journal: &Arc<Journal>| {
                let kept = old.iter().position(|it| Arc::ptr_eq(&it.journal, journal));
                kept.map(|at| old.swap_remove(at)).unwrap_or_else(|| {
                    let (taken, changed, read) = Default::default();
                    Queue { journal: Arc::clone(journal), round: 0, taken, changed, read }
                })
            };
            let (queues, followers) = (journals.iter().map(queue).collect(), Arc::clone(followers));
            partitions.journals = Journals { queues, followers };
        });
    }

    /// Takes the round with this number. The one before it must have been acknowledged.
    pub(crate) fn take_round(&self, journal: &Arc<Journal>, number: u64, now: Seconds) -> Round {
        let mut round = Round::default();
        self.each_shard(now, |partitions| {
            let mut queues = partitions.journals.queues.iter_mut();
            let Some(queue) = queues.find(|it| Arc::ptr_eq(&it.journal, journal)) else { return };
            round.changed.0.extend_from_slice(&queue.changed.list.0);
            round.read.0.extend_from_slice(&queue.read.list.0);
            std::mem::swap(&mut queue.taken, &mut queue.changed);
            queue.changed.clear();
            queue.read.clear();
            queue.round = number;
        });
        round
    }

    /// The rounds that will acknowledge every change so far.
    pub(crate) fn unacknowledged(&self, now: Seconds) -> Unacknowledged {
        let mut waiting = Unacknowledged::default();
        self.each_shard(now, |partitions| {
            for it in &partitions.journals.queues {
                waiting.add(&it.journal, it.round + u64::from(!it.changed.list.is_empty()));
            }
        });
        waiting
    }
}

impl Batch<'_> {
    /// Has the key's journals pass on its present state.
    pub(crate) fn note_in_journals(&mut self, hash: KeyHash, key: &[u8]) {
        self.shard(hash).partitions.iter_mut().for_each(|it| it.journals.note(hash, key));
    }

    /// Whether every journal of the key but this one has acknowledged its last change.
    pub(crate) fn is_acknowledged_elsewhere(&mut self, hash: KeyHash, own: &Arc<Journal>) -> bool {
        let queues = self.shard(hash).partitions.iter().flat_map(|it| it.journals.of(hash));
        queues.filter(|it| !Arc::ptr_eq(&it.journal, own)).all(|it| it.round_of(hash).is_none())
    }
}
