//! The change feed: what each shard reports about its items.
//!
//! Every change goes through [`Shard::report`]. An [`Extension`](super::Extension) sees it at once,
//! under the shard's lock. A reader that works at its own pace holds a [`Cursor`], which collects
//! the keys that have changed. The reader then looks up their present state, so a hot key takes
//! one entry however often it is written. A [journal](super::journal) is a cursor that replies wait for.

use std::collections::HashSet;
use std::sync::Arc;

use super::hash::KeyHash;
use super::items::record::Layout;
use super::partitions::HashedKey;
use super::shard::{Shard, Target, policy_size};
use super::stats::Census;
use super::{Location, Partition, Store};
use crate::base::Seconds;
use crate::policy::Departure;

/// The changed keys that one shard keeps for a cursor before it gives up on it.
const MAX_UNREAD_KEYS: usize = 1 << 18;

#[derive(Clone, Copy)]
pub(crate) struct Change<'a> {
    pub kind: ChangeKind,
    pub hash: KeyHash,
    pub key: &'a [u8],
    /// The item's size as the policy counts it.
    pub bytes: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ChangeKind {
    Stored,
    /// Its lifetime, token or marks changed in place.
    Amended,
    /// Its value is about to be replaced. `Stored` follows.
    Replaced,
    /// It was evicted, expired, deleted or moved to another node.
    Removed(Departure),
}

impl ChangeKind {
    /// What it adds to a count of items.
    #[inline]
    pub(super) fn items(self) -> i64 {
        match self {
            Self::Stored => 1,
            Self::Amended => 0,
            Self::Replaced | Self::Removed(_) => -1,
        }
    }
}

/// Why a cursor cannot name every key that has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Gap {
    Flushed,
    Overflowed,
}

/// What one shard has yet to tell one cursor.
pub(super) struct Unread {
    /// Whether each partition is followed. The cursor is known by this allocation.
    follows: Arc<[bool]>,
    keys: Result<HashSet<Box<[u8]>>, Gap>,
}

impl Unread {
    fn note(&mut self, hash: KeyHash, key: &[u8]) {
        if let Ok(keys) = &mut self.keys
            && self.follows[usize::from(hash.partition(self.follows.len()))]
            && !keys.contains(key)
        {
            keys.insert(key.into());
            if keys.len() > MAX_UNREAD_KEYS {
                self.keys = Err(Gap::Overflowed);
            }
        }
    }
}

impl Shard {
    #[inline]
    pub(super) fn report(&mut self, kind: ChangeKind, hash: KeyHash, at: Location, layout: Layout) {
        self.census.count(layout.bytes(), kind.items());
        if self.partitions.is_some() || !self.extensions.is_empty() || !self.cursors.is_empty() {
            self.tell_readers(kind, hash, at, policy_size(layout));
        }
    }

    fn tell_readers(&mut self, kind: ChangeKind, hash: KeyHash, at: Location, bytes: u32) {
        let (shard, key) = (view!(self), self.items.key(at));
        let change = Change { kind, hash, key, bytes };
        if let Some(claimant) = self.extensions.iter_mut().find(|it| it.claims(key)) {
            return claimant.changed(change, shard);
        }
        self.partitions.iter_mut().for_each(|it| it.count(change));
        self.cursors.iter_mut().for_each(|it| it.note(hash, key));
        self.extensions.iter_mut().for_each(|it| it.changed(change, shard));
    }

    /// A client has tried to change a key that is not here. An older value of it that lies
    /// elsewhere must not come back.
    pub(super) fn report_missed_write(&mut self, Target { key, hash, .. }: Target<'_>) {
        if !self.is_claimed(key) {
            self.partitions.iter_mut().for_each(|it| it.note_missed_write(hash, key));
            self.cursors.iter_mut().for_each(|it| it.note(hash, key));
        }
    }

    pub(super) fn report_flush(&mut self) {
        self.census = Census::default();
        self.partitions.iter_mut().for_each(|it| it.count_flush());
        self.cursors.iter_mut().for_each(|it| it.keys = Err(Gap::Flushed));
        self.extensions.iter_mut().for_each(|it| it.flushed(view!(self)));
    }
}

/// A reader's place in the feed. Drop it only while no shard is locked.
pub(crate) struct Cursor<'a> {
    store: &'a Store,
    follows: Arc<[bool]>,
}

impl Store {
    /// Follows `partitions`, out of `count`, from now on.
    pub(crate) fn follow(
        &self,
        partitions: &[Partition],
        count: usize,
        now: Seconds,
    ) -> Cursor<'_> {
        let follows: Arc<[_]> = (0..count).map(|it| partitions.contains(&(it as _))).collect();
        for mut shard in self.each_locked(now) {
            shard.cursors.push(Unread { follows: Arc::clone(&follows), keys: Ok(HashSet::new()) });
        }
        Cursor { store: self, follows }
    }
}

impl Cursor<'_> {
    /// The keys that have changed since the last call. After a gap the cursor is of no more use.
    pub(crate) fn read(&self, now: Seconds) -> Result<Vec<HashedKey>, Gap> {
        let mut sets = Vec::new();
        for mut shard in self.store.each_locked(now) {
            for it in shard.cursors.iter_mut().filter(|it| Arc::ptr_eq(&it.follows, &self.follows))
            {
                sets.push(std::mem::take(it.keys.as_mut().map_err(|gap| *gap)?));
            }
        }
        let hashed = sets.into_iter().flatten().map(|key| (self.store.hash(&key), key));
        let mut keys: Vec<_> = hashed.collect();
        // The order of a set differs from run to run, and a simulation must not.
        keys.sort_unstable_by_key(|(hash, _)| *hash);
        Ok(keys)
    }
}

impl Drop for Cursor<'_> {
    fn drop(&mut self) {
        for shard in &self.store.shards {
            shard.lock().cursors.retain(|it| !Arc::ptr_eq(&it.follows, &self.follows));
        }
    }
}
