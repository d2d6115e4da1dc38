//! One shard's items and how they come and go. It is single-threaded: the store locks it.

use std::sync::Arc;

use arrayvec::ArrayVec;

use super::catalog::{Arrival, Catalog};
use super::extension::Extension;
use super::feed::{ChangeKind, Unread};
use super::hash::{KeyHash, KeyHasher};
use super::index::Position;
use super::index::table::Location;
use super::items::Items;
use super::items::record::Layout;
use super::partitions::Partitions;
use super::rarity::Rarity;
use super::reclaim::Sweep;
use super::stats::{Census, Events, StoreStats};
use super::{BATCH_KEYS, Shared};
use crate::base::{Expiry, Item, Marks, Meta, Payload, Refusal, Seconds};
use crate::memory::{Blob, Charge, PAGE_BYTES};
use crate::policy::Departure;
use crate::telemetry::HotKeys;

/// What an item costs in the index, which the policy counts as part of its size.
pub(super) const INDEX_BYTES_PER_ITEM: usize = 12;
/// History takes at most this part of the memory. It only binds for items under about 120 bytes.
pub(crate) const HISTORY_SHARE: usize = 16;
/// Items looked at to find the oldest. In a larger shard, about 1% are older than the one found.
const AGE_SAMPLE: usize = 128;

/// A live item that a lookup found. It is valid until the shard next gains or loses an item.
#[derive(Clone, Copy)]
pub(crate) struct Resident {
    pub(super) position: Position,
    pub(super) location: Location,
    pub(super) layout: Layout,
    pub meta: Meta,
}

/// A key and the time at which something is done to it.
#[derive(Clone, Copy)]
pub(crate) struct Target<'a> {
    pub key: &'a [u8],
    pub hash: KeyHash,
    pub now: Seconds,
}

pub(super) struct Shard {
    pub shared: Arc<Shared>,
    pub catalog: Catalog,
    pub items: Items,
    /// Only in a cluster.
    pub partitions: Option<Box<Partitions>>,
    /// The readers of the change feed.
    pub cursors: Vec<Unread>,
    pub extensions: Vec<Box<dyn Extension>>,
    pub hot_keys: HotKeys,
    rarity: Rarity,
    pub number: usize,
    pub census: Census,
    pub events: Events,
    pub sweep: Sweep,
    /// When every item written before then is to be removed.
    pub flush_at: Expiry,
    /// Flushed items whose memory is still being given back, each with its progress.
    pub flushed: Vec<(Items, usize)>,
    charge: Charge,
    /// All the memory held, blobs included, as last told to the other shards.
    pub weight: usize,
}

impl Shard {
    pub(super) fn new(shared: &Arc<Shared>, number: usize, hasher: KeyHasher) -> Self {
        let mut shard = Self {
            shared: Arc::clone(shared),
            catalog: Catalog::new((*shared.policy.lock())()),
            items: Items::new(hasher),
            partitions: None,
            cursors: Vec::new(),
            extensions: Vec::new(),
            hot_keys: HotKeys::default(),
            rarity: Rarity::default(),
            number,
            census: Census::default(),
            events: Events::default(),
            sweep: Sweep::default(),
            flush_at: Expiry::NEVER,
            flushed: Vec::new(),
            charge: Charge::new(&shared.budget),
            weight: 0,
        };
        shard.resize();
        shard
    }

    /// Follows a change of the memory limit.
    pub(super) fn resize(&mut self) {
        let share = view!(self).share_bytes();
        self.catalog.resize(share as u64, share / HISTORY_SHARE);
        self.extensions.iter_mut().for_each(|it| it.resized(view!(self)));
        self.settle();
    }

    /// Reports the memory held to the budget and the other shards.
    #[inline]
    pub(super) fn settle(&mut self) {
        let mut own =
            self.items.slot_bytes() + self.catalog.index_bytes() + self.catalog.history_bytes();
        own += self.extensions.iter().map(|it| it.footprint(view!(self))).sum::<usize>();
        let mut blobs = self.items.blob_bytes();
        for (items, _) in &self.flushed {
            own += items.slot_bytes();
            blobs += items.blob_bytes();
        }
        self.charge.set(own);
        if own + blobs != self.weight {
            self.shared.weights.change(self.number, self.weight, own + blobs);
            self.weight = own + blobs;
        }
    }

    #[inline]
    pub(super) fn flush_if_due(&mut self, now: Seconds) {
        if self.flush_at.has_passed(now) {
            self.flush();
        }
    }

    #[cold]
    pub(super) fn flush(&mut self) {
        self.flush_at = Expiry::NEVER;
        let empty = Items::new(self.items.hasher().clone());
        self.flushed.push((std::mem::replace(&mut self.items, empty), 0));
        self.catalog = Catalog::new((*self.shared.policy.lock())());
        self.report_flush();
        self.release_flushed();
        self.resize();
    }

    #[inline]
    pub(super) fn prefetch_items(&self, hashes: &[KeyHash]) {
        let mut locations = ArrayVec::<Location, BATCH_KEYS>::new();
        for &hash in hashes {
            match self.catalog.find(hash, |_| true) {
                Some((_, location)) => locations.push(location),
                None => self.catalog.prefetch_history(hash),
            }
        }
        // In a loop of its own, the processor has many of these address translations going at once.
        locations.into_iter().for_each(|location| self.items.prefetch_record(location));
    }

    #[inline(always)]
    pub(super) fn find(&mut self, target: Target<'_>) -> Option<Resident> {
        let (position, location) =
            self.catalog.find(target.hash, |it| self.items.key(it) == target.key)?;
        let resident = self.resident(position, location);
        if resident.meta.expiry.has_passed(target.now) {
            self.events.met_expired += 1;
            self.remove(&resident, target.hash, Departure::Expired);
            return None;
        }
        Some(resident)
    }

    /// Finds the item at a location, even if it has expired.
    pub(super) fn find_at(&self, hash: KeyHash, location: Location) -> Resident {
        let (position, _) =
            self.catalog.find(hash, |it| it == location).expect("every stored item is indexed");
        self.resident(position, location)
    }

    #[inline(always)]
    pub(super) fn resident(&self, position: Position, location: Location) -> Resident {
        let (layout, meta) = self.items.header(location);
        Resident { position, location, layout, meta }
    }

    pub(super) fn remove(&mut self, item: &Resident, hash: KeyHash, why: Departure) {
        let unfetched = u64::from(!item.meta.marks.has(Marks::FETCHED));
        match why {
            Departure::Evicted => {
                self.events.evicted += 1;
                self.events.evicted_unfetched += unfetched;
                self.events.evicted_with_ttl += u64::from(item.meta.expiry != Expiry::NEVER);
            }
            Departure::Expired => {
                self.events.expired += 1;
                self.events.expired_unfetched += unfetched;
            }
            Departure::Deleted | Departure::Moved => {}
        }
        self.catalog.remove(item.position, hash, why, &self.items);
        self.discard(ChangeKind::Removed(why), item, hash);
    }

    fn discard(&mut self, kind: ChangeKind, item: &Resident, hash: KeyHash) {
        self.report(kind, hash, item.location, item.layout);
        self.items.remove(item.location, item.layout);
        self.settle();
    }

    /// Stores a client's value in place of `old`. If that is refused, `old` is no longer valid but
    /// its item is still there. Locks, counters and lists are made this way, so a new item is not
    /// taken for a refill.
    #[inline]
    pub(super) fn store(
        &mut self,
        target: Target<'_>,
        old: Option<Resident>,
        meta: &Meta,
        value: Payload<'_>,
    ) -> Result<(), Refusal> {
        self.store_as(Arrival::Protected, target, old, meta, value)
    }

    /// As [`Self::store`], where the caller knows how a new item came.
    #[inline]
    pub(super) fn store_as(
        &mut self,
        mut arrival: Arrival,
        target: Target<'_>,
        mut old: Option<Resident>,
        meta: &Meta,
        value: Payload<'_>,
    ) -> Result<(), Refusal> {
        let layout = Layout::new(target.key.len(), meta, value.len());
        if !self.shared.evictions && old.is_none_or(|old| old.layout.bytes() < layout.bytes()) {
            let unpaid = if value.blob.is_some() { 0 } else { Blob::cost(layout.pages()) };
            if !self.make_room(layout, unpaid, target.now) {
                return Err(Refusal::NoMemory);
            }
            old = self.find(target);
        }
        self.events.stored += 1;
        let size = policy_size(layout);
        if let Some(old) = &old {
            self.catalog.updated(old.position, size);
        } else if !matches!(arrival, Arrival::Adopted(_))
            && self.rarity.note(size, meta.expiry.remaining(target.now), self.weight)
        {
            arrival = Arrival::Protected;
        }
        self.place(arrival, target, old, layout, meta, value);
        Ok(())
    }

    /// Tells the policy that an item has been invalidated.
    pub(super) fn note_update(&mut self, item: &Resident) {
        self.catalog.updated(item.position, policy_size(item.layout));
    }

    /// Changes an item's meta, moving it if that takes more room.
    pub(super) fn amend(&mut self, target: Target<'_>, item: Resident, meta: Meta) -> Resident {
        if item.layout.can_hold(&meta) {
            self.items.set_meta(item.location, item.layout, &meta);
            self.report(ChangeKind::Amended, target.hash, item.location, item.layout);
            return Resident { meta, ..item };
        }
        let value = self.items.value(item.location, item.layout);
        let blob = value.blob.cloned();
        let tail = [&value.pieces.concat(), value.tail].concat();
        let layout = Layout::new(target.key.len(), &meta, value.len);
        drop(value);
        let location = self.place(
            Arrival::Set,
            target,
            Some(item),
            layout,
            &meta,
            Payload { blob: blob.as_ref(), tail: &tail },
        );
        self.find_at(target.hash, location)
    }

    #[inline]
    fn place(
        &mut self,
        arrival: Arrival,
        target: Target<'_>,
        old: Option<Resident>,
        layout: Layout,
        meta: &Meta,
        value: Payload<'_>,
    ) -> Location {
        if let Some(old) = old.filter(|old| {
            layout.is_whole() && old.layout.is_whole() && old.layout.class() == layout.class()
        }) {
            self.report(ChangeKind::Replaced, target.hash, old.location, old.layout);
            self.items.overwrite(old.location, layout, target.key, meta, value.tail);
            self.report(ChangeKind::Stored, target.hash, old.location, layout);
            if !self.extensions.is_empty() {
                self.settle();
            }
            return old.location;
        }
        let detached = old.map(|old| {
            let detached = self.catalog.detach(old.position, &self.items);
            self.discard(ChangeKind::Replaced, &old, target.hash);
            detached
        });
        let copied;
        let value = if value.tail.len() < PAGE_BYTES {
            self.make_room(layout, 0, target.now);
            value
        } else {
            self.make_room(layout, Blob::cost(layout.pages()), target.now);
            copied = Gathered::new(&self.shared, value.chunks());
            copied.payload()
        };
        let location = self.items.add(layout, target.key, meta, value);
        self.report(ChangeKind::Stored, target.hash, location, layout);
        match detached {
            Some(item) => self.catalog.reattach(item, target.hash, location, &self.items),
            None => self.catalog.insert_as(
                arrival,
                target.hash,
                location,
                policy_size(layout),
                &self.items,
            ),
        }
        self.settle();
        location
    }

    #[inline]
    pub(super) fn serves(&self, hash: KeyHash) -> bool {
        self.partitions.as_ref().is_none_or(|partitions| partitions.gate(hash).is_open())
    }

    pub(super) fn item(&self, location: Location) -> Item<'_> {
        let (layout, meta) = self.items.header(location);
        let value = self.items.value(location, layout);
        Item { key: self.items.key(location), meta, value, bytes: layout.bytes() }
    }

    pub(super) fn stats(&self, now: Seconds) -> StoreStats {
        let sample = self.catalog.locations().take(AGE_SAMPLE).map(|it| self.items.header(it).1);
        let oldest = sample.filter(|it| !it.expiry.has_passed(now)).map(|it| it.accessed).min();
        StoreStats {
            oldest_idle_seconds: oldest.map_or(0, |accessed| now.saturating_sub(accessed).into()),
            census: self.census.clone(),
            events: self.events,

            index_bytes: self.catalog.index_bytes() as u64,
            history_bytes: self.catalog.history_bytes() as u64,
        }
    }

    /// Checks every invariant, and returns the memory held.
    #[cfg(test)]
    pub(super) fn validate(&mut self) -> usize {
        let (mut indexed, mut stored) = (self.catalog.validate(&self.items), self.items.validate());
        indexed.sort_unstable();
        stored.sort_unstable();
        assert_eq!(indexed, stored);
        let mut census = Census::default();
        stored.iter().for_each(|&location| census.count(self.items.header(location).0.bytes(), 1));
        assert_eq!(census, self.census);
        let reported = self.weight;
        self.settle();
        assert_eq!(reported, self.weight);
        reported
    }
}

#[inline]
pub(super) fn policy_size(layout: Layout) -> u32 {
    (layout.bytes() + INDEX_BYTES_PER_ITEM) as u32
}

/// A value copied together from chunks, in the form that items are stored from.
pub(super) struct Gathered {
    blob: Option<Arc<Blob>>,
    tail: Vec<u8>,
}

impl Gathered {
    pub(super) fn new<'a>(shared: &Shared, chunks: impl Iterator<Item = &'a [u8]>) -> Self {
        let (mut blob, mut tail) = (Blob::new(&shared.budget), Vec::new());
        for mut chunk in chunks {
            if !tail.is_empty() {
                let (first, rest) = chunk.split_at(chunk.len().min(PAGE_BYTES - tail.len()));
                tail.extend_from_slice(first);
                if blob.absorb(&tail).is_empty() {
                    tail.clear();
                }
                chunk = rest;
            }
            tail.extend_from_slice(blob.absorb(chunk));
        }
        Self { blob: (blob.len() > 0).then(|| Arc::new(blob)), tail }
    }

    pub(super) fn payload(&self) -> Payload<'_> {
        Payload { blob: self.blob.as_ref(), tail: &self.tail }
    }
}
