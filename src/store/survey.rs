//! Passes over all of the items, a short step at a time.

use serde::{Deserialize, Serialize};

use super::hash::KeyHash;
use super::{BATCH_KEYS, HashedKey, Store};
use crate::base::{Item, Seconds};
use crate::policy::{Departure, Memo};

/// Items shown by one step of a listing, which bounds what that step writes.
const LISTED_ITEMS: usize = 1024;

/// How far a pass has come. An item that is there for the whole pass is seen exactly once.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct ScanCursor {
    pub(super) shard: usize,
    pub(super) from: KeyHash,
}

impl Store {
    /// Where a pass goes on: at `next` in the same shard, or else in the following one.
    pub(super) fn after(&self, cursor: ScanCursor, next: Option<KeyHash>) -> Option<ScanCursor> {
        let following = ScanCursor { shard: cursor.shard + 1, from: KeyHash(0) };
        next.map(|from| ScanCursor { from, ..cursor })
            .or((following.shard < self.shards.len()).then_some(following))
    }

    /// Shows `visit` about `most` live items, and whether each is being served. Returns where to go on.
    fn step(
        &self,
        cursor: ScanCursor,
        most: usize,
        now: Seconds,
        mut visit: impl FnMut(KeyHash, &Item<'_>, bool),
    ) -> Option<ScanCursor> {
        let shard = (cursor.shard < self.shards.len()).then(|| self.lock(cursor.shard, now))?;
        let (entries, next) = shard.catalog.scan(cursor.from, most, &shard.items);
        for (hash, location) in entries {
            let item = shard.item(location);
            if !item.meta.expiry.has_passed(now) {
                visit(hash, &item, shard.is_claimed(item.key) || shard.serves(hash));
            }
        }
        self.after(cursor, next)
    }

    /// Shows `visit` the next thousand or so items, and returns where to go on.
    pub(crate) fn scan(
        &self,
        cursor: ScanCursor,
        now: Seconds,
        mut visit: impl FnMut(&Item<'_>),
    ) -> Option<ScanCursor> {
        self.step(cursor, LISTED_ITEMS, now, |_, item, is_served| {
            if is_served {
                visit(item)
            }
        })
    }

    /// Shows `visit` every item of a shard that no extension claims, and its popularity, until it
    /// fails. The shard is locked throughout.
    pub(crate) fn each_item<E>(
        &self,
        shard: usize,
        now: Seconds,
        mut visit: impl FnMut(&Item<'_>, Option<Memo>) -> Result<(), E>,
    ) -> Result<(), E> {
        let shard = self.lock(shard, now);
        let (mut all, mut group) = (shard.catalog.popularities(), Vec::new());
        loop {
            group.extend(all.by_ref().take(BATCH_KEYS));
            if group.is_empty() {
                return Ok(());
            }
            group.iter().for_each(|&(location, _)| shard.items.prefetch_record(location));
            for (location, popularity) in group.drain(..) {
                let item = shard.item(location);
                if !item.meta.expiry.has_passed(now)
                    && !shard.is_claimed(item.key)
                    && (shard.partitions.is_none() || shard.serves(self.hash(item.key)))
                {
                    visit(&item, popularity)?;
                }
            }
        }
    }

    /// The keys of the next few thousand items that start with `prefix`, and where to go on.
    pub(crate) fn keys_with(
        &self,
        prefix: &[u8],
        cursor: ScanCursor,
        now: Seconds,
    ) -> (Vec<HashedKey>, Option<ScanCursor>) {
        let mut keys = Vec::new();
        let next = self.step(cursor, 4 * LISTED_ITEMS, now, |hash, item, is_served| {
            keys.extend(
                (is_served && item.key.starts_with(prefix)).then(|| (hash, item.key.into())),
            );
        });
        (keys, next)
    }

    /// The `most` hottest keys, hottest first, each with a moving average of its requests a second.
    pub(crate) fn hot_keys(&self, most: usize, now: Seconds) -> Vec<(Box<[u8]>, f64)> {
        let mut all: Vec<_> =
            self.each_locked(now).flat_map(|mut it| it.hot_keys.rates(now)).collect();
        all.sort_unstable_by(|a, b| b.1.total_cmp(&a.1));
        all.truncate(most);
        all
    }

    /// Deletes those of the next few thousand items that start with `prefix`, lent or not, served or
    /// not. Returns how many of them were being served, and where to go on.
    pub(crate) fn delete_with(
        &self,
        prefix: &[u8],
        cursor: ScanCursor,
        now: Seconds,
    ) -> (usize, Option<ScanCursor>) {
        let mut keys = Vec::<(KeyHash, Box<[u8]>, bool)>::new();
        let next = self.step(cursor, 4 * LISTED_ITEMS, now, |hash, item, is_served| {
            keys.extend(item.key.starts_with(prefix).then(|| (hash, item.key.into(), is_served)));
        });
        let mut batch = self.batch(now);
        keys.retain(|(hash, key, is_served)| {
            batch.remove(*hash, key, Departure::Deleted) && *is_served
        });
        (keys.len(), next)
    }
}
