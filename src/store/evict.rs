//! Choosing the item that goes next. The policy chooses, and each [`Evictor`] may have a say.

use super::extension::ShardView;
use super::index::Keys;
use super::shard::{Resident, Shard};
use crate::base::Seconds;
use crate::policy::Departure;

/// Victims that evictors may spare in one eviction.
const MAX_SPARED: usize = 8;

/// A feature's part in eviction. A [`Policy`](crate::policy::Policy) sees only the state of a few
/// items, while an evictor sees keys and may keep an order of its own.
///
/// To evict, a shard asks for an [`Unwanted`](Need::Unwanted) item, and then whose
/// [`Turn`](Need::Turn) it is. Unless that names an item or another shard, the policy chooses, and
/// the evictors [`review`](Self::review) its choice. The shard evicts any item that it is given.
#[allow(unused_variables, reason = "the defaults ignore their arguments")]
pub(crate) trait Evictor {
    fn nominate(&mut self, need: Need, shard: ShardView<'_>) -> Option<Nominee> {
        None
    }

    /// Whether it ranks the item itself, so that [`Nominee::Unranked`] leaves it out.
    fn ranks(&self, key: &[u8]) -> bool {
        false
    }

    /// `None` accepts the policy's choice.
    fn review(&mut self, victim: Resident, shard: ShardView<'_>) -> Option<Review> {
        None
    }

    /// The number and the bytes of the items that it would give up for [`Need::Migration`].
    fn expendable(&self, shard: ShardView<'_>) -> (u64, u64) {
        (0, 0)
    }

    /// Whether it came with the policy, and so goes when that is switched.
    fn belongs_to_policy(&self) -> bool {
        false
    }
}

/// What a shard asks its evictors for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Need {
    /// An item that is worth less than any other.
    Unwanted,
    /// What should go next. It may be asked again before anything is evicted.
    Turn,
    /// Any item, since the policy has found none.
    Anything,
    /// A claimed item, to make way for a partition that is arriving.
    Migration,
}

pub(crate) enum Nominee {
    Item(Resident),
    /// The policy's choice among the items that no evictor ranks.
    Unranked,
    /// It is this other shard's turn. A shard never locks another: it goes over the limit, and
    /// refers the store there.
    Shard(usize),
}

pub(crate) enum Review {
    /// It counts as a read of the item, and the policy chooses again.
    Spare,
    Instead(Resident),
}

impl Shard {
    fn nominate(&mut self, need: Need) -> Option<Nominee> {
        self.extensions.iter_mut().find_map(|it| it.nominate(need, view!(self)))
    }

    pub(super) fn nominated_item(&mut self, need: Need) -> Option<Resident> {
        let Nominee::Item(item) = self.nominate(need)? else { return None };
        Some(item)
    }

    /// The other shard that should evict next, if it is not this one's turn.
    pub(super) fn referral(&mut self) -> Option<usize> {
        match self.shared.evictions.then(|| self.nominate(Need::Turn))?? {
            Nominee::Shard(other) => Some(other),
            _ => None,
        }
    }

    /// False if it is another shard's turn, or nothing can go.
    pub(super) fn evict(&mut self, now: Seconds) -> bool {
        if !self.extensions.is_empty() {
            return self.choose_with_evictors().map(|it| self.evict_item(it, now)).is_some();
        }
        let Some((at, location)) = self.catalog.victim() else { return false };
        let victim = self.resident(at, location);
        self.evict_item(victim, now);
        // A small item makes room for about one more, so the next eviction is near.
        if victim.layout.is_whole() {
            self.catalog
                .choose_ahead()
                .iter()
                .for_each(|it| self.items.prefetch_victim(it.1.location));
        }
        true
    }

    fn choose_with_evictors(&mut self) -> Option<Resident> {
        let only_unranked =
            match self.nominate(Need::Unwanted).or_else(|| self.nominate(Need::Turn)) {
                Some(Nominee::Item(item)) => return Some(item),
                Some(Nominee::Shard(_)) => return None,
                nominee => nominee.is_some(),
            };
        let mut spared = 0;
        loop {
            let is_unranked = |at| !self.extensions.iter().any(|it| it.ranks(self.items.key(at)));
            let chosen = match only_unranked {
                true => self.catalog.victim_among(is_unranked),
                false => self.catalog.victim(),
            };
            let Some((at, location)) = chosen else { return self.nominated_item(Need::Anything) };
            let victim = self.resident(at, location);
            match self.extensions.iter_mut().find_map(|it| it.review(victim, view!(self))) {
                Some(Review::Spare) if spared < MAX_SPARED => self.catalog.hit(at),
                Some(Review::Instead(other)) => return Some(other),
                _ => return Some(victim),
            }
            spared += 1;
        }
    }

    pub(super) fn evict_item(&mut self, victim: Resident, now: Seconds) {
        let location = victim.location;
        let why = if victim.meta.expiry.has_passed(now) {
            Departure::Expired
        } else {
            Departure::Evicted
        };
        self.events.evicted_idle_seconds = now.saturating_sub(victim.meta.accessed).into();
        self.remove(&victim, self.items.hash_at(location), why);
    }
}
