//! Each shard's part in copies. It counts the updates of keys that copy holders ask about, and
//! refuses to change a key while that is lent. A shard has it only while some key is watched.

use foldhash::HashMap;

use super::Recent;
use crate::base::{Contest, Get, Op, Seconds};
use crate::store::{Batch, Evictor, Extension, KeyHash, Resident, Review, ShardView, Target};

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
struct Leases {
    by_hash: HashMap<u64, Watch>,
    tidied: Seconds,
}

impl Extension for Leases {
    /// An update that is admitted is counted.
    fn admits(
        &mut self,
        Target { key, hash, now }: Target<'_>,
        op: &Op<'_>,
        shard: ShardView<'_>,
    ) -> bool {
        let Some(watch) = self.by_hash.get_mut(&hash.0) else { return true };
        let is_here =
            || shard.find(hash, |it| it == key).is_some_and(|it| !it.meta.expiry.has_passed(now));
        if let Op::Get(Get {
            touch: None,
            contest: Some(Contest { recache: None, vivify, .. }),
            ..
        }) = op
            && (vivify.is_none() || is_here())
        {
            return true;
        }
        watch.wanted = watch.is_lent.then_some(now);
        if !watch.is_lent {
            watch.updates.add_one(now);
        }
        !watch.is_lent
    }

    fn tidy(&mut self, now: Seconds) -> bool {
        if std::mem::replace(&mut self.tidied, now) != now {
            self.by_hash
                .retain(|_, it| it.is_lent || now.saturating_sub(it.asked) < FORGET_SECONDS);
            self.by_hash.shrink_to(2 * self.by_hash.len());
        }
        !self.by_hash.is_empty()
    }

    fn footprint(&self, _: ShardView<'_>) -> usize {
        self.by_hash.capacity() * (size_of::<(u64, Watch)>() + 4)
    }
}

impl Evictor for Leases {
    /// The policy does not see the reads of a lent key, so it goes only if little else is left.
    fn review(&mut self, victim: Resident, shard: ShardView<'_>) -> Option<Review> {
        let watch = || self.by_hash.get(&shard.hash(shard.item(victim).key).0);
        (!self.by_hash.is_empty() && watch()?.is_lent).then_some(Review::Spare)
    }
}

/// Counts a key's updates from now on, and returns the recent ones. `None` if too many keys are
/// watched.
pub(super) fn watch(store: &mut Batch<'_>, hash: KeyHash) -> Option<f32> {
    let now = store.now;
    store.extend::<Leases>(hash);
    store.with(hash, |Leases { by_hash, .. }, shard| {
        let most = (shard.share_bytes() / BYTES_PER_KEY).min(MAX_KEYS);
        (by_hash.len() < most || by_hash.contains_key(&hash.0)).then(|| {
            let watch = by_hash.entry(hash.0).or_default();
            watch.asked = now;
            watch.updates.at(now)
        })
    })?
}

/// Refuses changes of a watched key until [`take_back`]. False if one is waiting.
pub(super) fn lend(store: &mut Batch<'_>, hash: KeyHash) -> bool {
    let now = store.now;
    let is_free = |it: &&mut Watch| it.wanted.is_none_or(|when| now.saturating_sub(when) > 2);
    let lend =
        |it: &mut Leases| it.by_hash.get_mut(&hash.0).filter(is_free).map(|it| it.is_lent = true);
    store.with(hash, |it, _| lend(it)).flatten().is_some()
}

pub(super) fn take_back(store: &mut Batch<'_>, hash: KeyHash) {
    store.with(hash, |it: &mut Leases, _| it.by_hash.get_mut(&hash.0).map(|it| it.is_lent = false));
}
