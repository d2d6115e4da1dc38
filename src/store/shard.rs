//! One shard's items and how they come and go. It is single-threaded: the store locks it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrayvec::ArrayVec;

use super::catalog::Catalog;
use super::chunks::{Chunks, CodedOptions};
use super::hash::{KeyHash, KeyHasher};
use super::hot_keys::HotKeys;
use super::index::{Keys, Position};
use super::items::Items;
use super::partitions::Partitions;
use super::record::Layout;
use super::shelved::Shelved;
use super::stats::{Census, Events, StoreStats};
use super::table::Location;
use super::watch::Watches;
use super::{BATCH_KEYS, Shared};
use crate::clock::Seconds;
use crate::cooperation::id_of;
use crate::memory::{Blob, Charge, PAGE_BYTES};
use crate::op::{Expiry, Item, Marks, Meta, Payload, Refusal};
use crate::policy::Departure;

/// What an item costs in the index, which the policy counts as part of its size.
const INDEX_BYTES_PER_ITEM: usize = 12;
/// History takes at most this part of the memory. It only binds for items under about 120 bytes.
pub(crate) const HISTORY_SHARE: usize = 16;
/// The ledger remembers uncached items only while it takes less than this part of the memory.
const LEDGER_SHARE: usize = 8;
/// Pages searched in vain for expired items before a write evicts a live one instead.
const EXPIRY_PATIENCE: usize = 256;
/// Victims passed over for being lent, in one eviction.
const SPARED_LOANS: usize = 8;

/// A live item that a lookup found. It is valid until the shard next gains or loses an item.
#[derive(Clone, Copy)]
pub(super) struct Resident {
    pub position: Position,
    pub location: Location,
    pub layout: Layout,
    pub meta: Meta,
}

/// A key and the time at which something is done to it.
#[derive(Clone, Copy)]
pub(super) struct Target<'a> {
    pub key: &'a [u8],
    pub hash: KeyHash,
    pub now: Seconds,
}

/// The search for expired items, which passes over the pages once a second.
#[derive(Default)]
struct Sweep {
    next_page: usize,
    started: Seconds,
    finished: Seconds,
    found: Vec<Location>,
}

pub(super) struct Shard {
    pub shared: Arc<Shared>,
    pub catalog: Catalog,
    pub items: Items,
    /// Only in a cluster.
    pub partitions: Option<Box<Partitions>>,
    /// Only under the `samplex` policy.
    pub chunks: Option<Box<Chunks>>,
    /// Only with cooperative prefixes.
    pub shelved: Option<Box<Shelved>>,
    pub watches: Watches,
    pub hot_keys: HotKeys,
    number: usize,
    census: Census,
    events: Events,
    sweep: Sweep,
    flush_at: Expiry,
    /// Flushed items whose memory is still being given back, each with its progress.
    flushed: Vec<(Items, usize)>,
    charge: Charge,
    /// All the memory held, blobs included, as last told to the other shards.
    weight: usize,
}

impl Shard {
    pub(super) fn new(
        shared: &Arc<Shared>,
        number: usize,
        hasher: KeyHasher,
        coded: Option<&CodedOptions>,
    ) -> Self {
        let mut shard = Self {
            shared: Arc::clone(shared),
            catalog: Catalog::new((*shared.policy.lock())()),
            items: Items::new(hasher),
            partitions: None,
            shelved: None,
            watches: Watches::default(),
            hot_keys: HotKeys::default(),
            chunks: coded.map(|it| Box::new(Chunks::new(it, number as u64))),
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
        let share = self.limit_bytes();
        self.catalog.resize(share as u64, share / HISTORY_SHARE);
        self.chunks.iter_mut().for_each(|it| it.ledger.limit_footprint(share / LEDGER_SHARE));
        self.settle();
    }

    /// Reports the memory held to the budget and the other shards.
    #[inline]
    pub(super) fn settle(&mut self) {
        let mut own =
            self.items.slot_bytes() + self.catalog.index_bytes() + self.catalog.history_bytes();
        own += self.chunks.as_ref().map_or(0, |chunks| chunks.ledger.footprint());
        own += self.shelf_footprint() + self.watches.footprint();
        let mut blobs = self.items.blob_bytes();
        for (items, _) in &self.flushed {
            own += items.slot_bytes();
            blobs += items.blob_bytes();
        }
        self.charge.set(own);
        if own + blobs != self.weight {
            self.shared.total_weight.fetch_add((own + blobs).wrapping_sub(self.weight), Relaxed);
            self.weight = own + blobs;
            self.shared.weights[self.number].store(self.weight, Relaxed);
        }
    }

    /// Schedules the removal of every item written before `at`, in place of any earlier schedule.
    pub(super) fn schedule_flush(&mut self, at: Expiry) {
        self.flush_at = at;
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
        self.census = Census::default();
        self.partitions.iter_mut().for_each(|it| it.note_flush());
        self.chunks.iter_mut().for_each(|chunks| chunks.ledger.clear());
        self.clear_shelf();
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
    fn find_at(&self, hash: KeyHash, location: Location) -> Resident {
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
        self.discard(item, hash);
    }

    /// Counts the item at `location` in, with `change` 1, or out, with -1, or as amended, with 0.
    #[inline]
    fn count_item(&mut self, hash: KeyHash, location: Location, layout: Layout, change: i64) {
        self.census.count(layout.bytes(), change);
        if self.shelved.is_some() && self.shelf_of(self.items.key(location)).is_some() {
            return self.count_block(hash, location, layout, change);
        }
        if let Some(partitions) = &mut self.partitions {
            partitions.note_change(hash, self.items.key(location), policy_size(layout), change);
        }
        if self.chunks.is_some() {
            self.count_chunk(location, layout, change);
        }
    }

    fn count_block(&mut self, hash: KeyHash, location: Location, layout: Layout, change: i64) {
        let id = id_of(self.items.key(location));
        match (&mut self.shelved, change) {
            (Some(it), 1) => it.shelf.insert(id, hash.0, policy_size(layout)),
            (Some(it), -1) => it.shelf.remove(id),
            _ => {}
        }
    }

    fn count_chunk(&mut self, location: Location, layout: Layout, change: i64) {
        let (key, limit) = (self.items.key(location), self.limit_bytes());
        match (&mut self.chunks, change) {
            (Some(chunks), 1) => chunks.note_stored(key, policy_size(layout), limit, self.weight),
            (Some(chunks), -1) => chunks.note_removed(key),
            _ => {}
        }
    }

    /// Tells the ledger of a read, which may add to it.
    pub(super) fn note_chunk_read(&mut self, key: &[u8], hit: bool) {
        if let Some(chunks) = &mut self.chunks {
            chunks.note_read(key, hit);
            self.settle();
        }
    }

    fn discard(&mut self, item: &Resident, hash: KeyHash) {
        self.count_item(hash, item.location, item.layout, -1);
        self.items.remove(item.location, item.layout);
        self.settle();
    }

    /// Stores a client's value in place of `old`. If that is refused, `old` is no longer valid but
    /// its item is still there.
    #[inline]
    pub(super) fn store(
        &mut self,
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
        if let Some(old) = &old {
            self.catalog.updated(old.position, policy_size(layout));
        }
        self.place(target, old, layout, meta, value);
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
            self.count_item(target.hash, item.location, item.layout, 0);
            return Resident { meta, ..item };
        }
        let value = self.items.value(item.location, item.layout);
        let blob = value.blob.cloned();
        let tail = [&value.pieces.concat(), value.tail].concat();
        let layout = Layout::new(target.key.len(), &meta, value.len);
        drop(value);
        let location = self.place(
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
        target: Target<'_>,
        old: Option<Resident>,
        layout: Layout,
        meta: &Meta,
        value: Payload<'_>,
    ) -> Location {
        if let Some(old) = old.filter(|old| {
            layout.is_whole() && old.layout.is_whole() && old.layout.class() == layout.class()
        }) {
            self.count_item(target.hash, old.location, old.layout, -1);
            self.count_item(target.hash, old.location, layout, 1);
            self.items.overwrite(old.location, layout, target.key, meta, value.tail);
            if self.shelved.is_some() {
                self.settle();
            }
            return old.location;
        }
        let detached = old.map(|old| {
            let detached = self.catalog.detach(old.position, &self.items);
            self.discard(&old, target.hash);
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
        self.count_item(target.hash, location, layout, 1);
        match detached {
            Some(item) => self.catalog.reattach(item, target.hash, location, &self.items),
            None => self.catalog.insert(target.hash, location, policy_size(layout), &self.items),
        }
        self.settle();
        location
    }

    /// Frees memory here until an item and `extra` bytes fit. A shard with less than its share
    /// evicts nothing: it goes over the limit, and the store then evicts from the largest.
    #[inline]
    fn make_room(&mut self, layout: Layout, extra: usize, now: Seconds) -> bool {
        let mut patience = EXPIRY_PATIENCE;
        let share = self.shared.total_weight.load(Relaxed) / self.shared.weights.len();
        let evict = self.shared.evictions && self.weight >= share - share / 32;
        loop {
            let needed = self.items.shortfall(layout) + extra;
            if needed == 0 || self.shared.budget.has_room(needed) {
                return true;
            }
            if !self.free_something(now, evict, &mut patience) {
                return false;
            }
        }
    }

    /// Frees at least a page's worth of memory, unless nothing can go.
    pub(super) fn free_page(&mut self, now: Seconds) -> bool {
        let (before, mut patience) = (self.weight, EXPIRY_PATIENCE);
        while self.weight >= before {
            if !self.free_something(now, self.shared.evictions, &mut patience) {
                return false;
            }
        }
        true
    }

    /// Takes one step towards having more room, losing as little as possible.
    fn free_something(&mut self, now: Seconds, evict: bool, patience: &mut usize) -> bool {
        if self.release_flushed() || self.pack() {
            return true;
        }
        if let Some(found) = (*patience > 0).then(|| self.sweep_page(now)).flatten() {
            *patience -= usize::from(found == 0);
            return true;
        }
        evict && self.evict(now)
    }

    #[inline]
    fn release_flushed(&mut self) -> bool {
        let Some((items, progress)) = self.flushed.last_mut() else {
            return false;
        };
        if !items.dismantle(progress) {
            self.flushed.pop();
        }
        self.settle();
        true
    }

    #[inline]
    fn pack(&mut self) -> bool {
        let packed = self.items.pack(|hash, from, to| self.catalog.moved(hash, from, to));
        if packed {
            self.settle();
        }
        packed
    }

    /// Removes the expired items of the next page that may have some, and says how many there were.
    #[inline]
    fn sweep_page(&mut self, now: Seconds) -> Option<usize> {
        while self.sweep.finished < now {
            if self.sweep.next_page == 0 {
                self.sweep.started = now;
            }
            let Some(page) =
                self.items.next_expired(self.sweep.next_page, now, &mut self.sweep.found)
            else {
                self.sweep.next_page = 0;
                self.sweep.finished = self.sweep.started;
                continue;
            };
            self.sweep.next_page = page + 1;
            let count = self.sweep.found.len();
            for at in 0..count {
                self.catalog.prefetch(self.items.hash_at(self.sweep.found[at]));
            }
            while let Some(location) = self.sweep.found.pop() {
                let hash = self.items.hash_at(location);
                self.remove(&self.find_at(hash, location), hash, Departure::Expired);
            }
            return Some(count);
        }
        None
    }

    fn evict(&mut self, now: Seconds) -> bool {
        if let Some(unwanted) = self.shelf_victim(true) {
            self.evict_item(unwanted, now);
            return true;
        }
        if self.chunks.is_some() {
            return self.evict_beside_chunks(now);
        }
        let mut victim = self.catalog.victim();
        // A lent key's reads are not seen here. Only if little else is left does it go.
        for _ in 0..if self.watches.is_empty() { 0 } else { SPARED_LOANS } {
            let lent = victim.filter(|&(_, it)| self.watches.is_lent(self.items.hash_at(it)));
            let Some((position, _)) = lent else { break };
            self.catalog.hit(position);
            victim = self.catalog.victim();
        }
        victim.map(|(position, location)| self.evict_chosen(position, location, now)).is_some()
    }

    /// Evicts the policy's choice, or if that is a block, the shelf's.
    pub(super) fn evict_chosen(&mut self, position: Position, location: Location, now: Seconds) {
        let mut victim = self.resident(position, location);
        if self.shelved.is_some() && self.shelf_of(self.items.key(location)).is_some() {
            victim = self.shelf_victim(false).unwrap_or(victim);
            self.stick(&victim);
        }
        self.evict_item(victim, now);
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

    /// Does about a tenth of a millisecond of upkeep. True if more is waiting.
    pub(super) fn tidy(&mut self, now: Seconds) -> bool {
        const STEPS: usize = 8;
        self.watches.tidy(now);
        self.settle();
        if self.catalog.is_switching() {
            self.catalog.convert_some(|location| policy_size(self.items.header(location).0));
            return true;
        }
        (0..STEPS).all(|_| {
            self.release_flushed()
                || self.sweep_page(now).is_some()
                // A full cache that may not evict depends on other shards giving up their gaps.
                || (!self.shared.evictions && self.pack())
        })
    }

    #[inline]
    pub(super) fn serves(&self, hash: KeyHash) -> bool {
        self.partitions.as_ref().is_none_or(|partitions| partitions.is_open(hash))
    }

    pub(super) fn item(&self, location: Location) -> Item<'_> {
        let (layout, meta) = self.items.header(location);
        let value = self.items.value(location, layout);
        Item { key: self.items.key(location), meta, value, bytes: layout.bytes() }
    }

    pub(super) fn stats(&self) -> StoreStats {
        StoreStats {
            census: self.census.clone(),
            events: self.events,
            chunks: self
                .chunks
                .as_ref()
                .map(|chunks| (chunks.ledger.totals(), chunks.ledger.held_bytes())),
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
fn policy_size(layout: Layout) -> u32 {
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
