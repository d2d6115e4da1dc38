//! The store's part in copies: it counts the updates of keys that holders ask about, and refuses to
//! change a key while that is lent.

use foldhash::HashMap;

use super::shard::{Shard, Target};
use super::{Batch, KeyHash};
use crate::base::clock::Seconds;
use crate::base::op::{Contest, Get, Op};
use crate::copies::Recent;

/// A key is no longer watched once nobody has asked about it for this long.
const FORGET_SECONDS: u32 = 20;
/// A shard watches a key for each this much of its memory, which takes under 1% of that.
const BYTES_PER_KEY: usize = 8 << 10;
const MAX_KEYS: usize = 1 << 16;

#[derive(Default)]
struct Watch {
    updates: Recent,
    asked: Seconds,
    is_lent: bool,
    /// When a change was last refused. The key is not lent again until one has been made, or
    /// nobody seems to be trying.
    wanted: Option<Seconds>,
}

#[derive(Default)]
pub(super) struct Watches {
    by_hash: HashMap<u64, Watch>,
    tidied: Seconds,
}

impl Watches {
    pub(super) fn footprint(&self) -> usize {
        self.by_hash.capacity() * (size_of::<(u64, Watch)>() + 4)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.by_hash.is_empty()
    }

    pub(super) fn is_lent(&self, hash: KeyHash) -> bool {
        self.by_hash.get(&hash.0).is_some_and(|it| it.is_lent)
    }

    pub(super) fn tidy(&mut self, now: Seconds) {
        if std::mem::replace(&mut self.tidied, now) != now {
            self.by_hash
                .retain(|_, it| it.is_lent || now.saturating_sub(it.asked) < FORGET_SECONDS);
            self.by_hash.shrink_to(2 * self.by_hash.len());
        }
    }
}

impl Shard {
    /// Whether `op` may run now. If it is an update, it is counted.
    #[inline(always)]
    pub(super) fn admits(&mut self, target: Target<'_>, op: &Op<'_>) -> bool {
        matches!(op, Op::Get(Get { touch: None, contest: None, .. }))
            || self.watches.is_empty()
            || self.admits_watched(target, op)
    }

    #[inline(never)]
    fn admits_watched(&mut self, target: Target<'_>, op: &Op<'_>) -> bool {
        if let Op::Get(Get {
            touch: None,
            contest: Some(Contest { recache: None, vivify, .. }),
            ..
        }) = op
            && (vivify.is_none() || self.find(target).is_some())
        {
            return true;
        }
        let Some(watch) = self.watches.by_hash.get_mut(&target.hash.0) else { return true };
        watch.wanted = watch.is_lent.then_some(target.now);
        if !watch.is_lent {
            watch.updates.add_one(target.now);
        }
        !watch.is_lent
    }
}

impl Batch<'_> {
    /// Counts a key's updates from now on, and returns the recent ones. `None` if too many keys are
    /// watched.
    pub(crate) fn watch(&mut self, hash: KeyHash) -> Option<f32> {
        let (now, shard) = (self.now, self.shard(hash));
        let most = (shard.limit_bytes() / BYTES_PER_KEY).min(MAX_KEYS);
        let watches = &mut shard.watches.by_hash;
        if watches.len() >= most && !watches.contains_key(&hash.0) {
            return None;
        }
        let watch = watches.entry(hash.0).or_default();
        watch.asked = now;
        let updates = watch.updates.at(now);
        shard.settle();
        Some(updates)
    }

    /// Refuses changes of a watched key until [`Self::take_back`]. False if one is waiting.
    pub(crate) fn lend(&mut self, hash: KeyHash) -> bool {
        let now = self.now;
        let watch = self.shard(hash).watches.by_hash.get_mut(&hash.0);
        let watch = watch.filter(|it| it.wanted.is_none_or(|when| now.saturating_sub(when) > 2));
        watch.map(|it| it.is_lent = true).is_some()
    }

    pub(crate) fn take_back(&mut self, hash: KeyHash) {
        self.shard(hash).watches.by_hash.entry(hash.0).and_modify(|it| it.is_lent = false);
    }
}
