//! Item memory: records and cells in slots, and the blobs that large values refer to.

pub(crate) mod record;
pub(super) mod slots;

use std::sync::Arc;

use arrayvec::ArrayVec;
use slab::Slab;

use self::record::{CELL_DATA_BYTES, CELL_HEADER_BYTES, Layout, set_word, word};
use self::slots::{CELL_BYTES, Class, Slots};
use super::hash::{KeyHash, KeyHasher};
use super::index::Keys;
use super::index::table::Location;
use crate::base::{MAX_PIECES, Meta, Payload, Seconds, Value};
use crate::memory::{Blob, PAGE_BYTES, prefetch};

pub(super) struct Items {
    slots: Slots,
    blobs: Slab<Arc<Blob>>,
    blob_bytes: usize,
    hasher: KeyHasher,
}

impl Keys for Items {
    #[inline]
    fn hash_at(&self, location: Location) -> KeyHash {
        self.hasher.hash(self.key(location))
    }

    #[inline]
    fn table_hash_at(&self, location: Location) -> KeyHash {
        self.hasher.within_table(self.key(location))
    }

    #[inline]
    fn prefetch(&self, location: Location) {
        prefetch(self.slots.get(location), [0, 40]);
    }
}

impl Items {
    pub(super) fn new(hasher: KeyHasher) -> Self {
        Self { slots: Slots::new(), blobs: Slab::new(), blob_bytes: 0, hasher }
    }

    pub(super) fn hasher(&self) -> &KeyHasher {
        &self.hasher
    }

    /// Memory in slots. Each blob charges the budget for its own pages.
    pub(super) fn slot_bytes(&self) -> usize {
        self.slots.bytes()
    }

    /// See [`Slots::gaps`].
    pub(super) fn gaps(&self) -> (usize, usize) {
        self.slots.gaps()
    }

    pub(super) fn blob_bytes(&self) -> usize {
        self.blob_bytes
    }

    /// Starts loading the header, a typical key and the start of the value.
    #[inline]
    pub(super) fn prefetch_record(&self, location: Location) {
        prefetch(self.slots.get(location), [0, 64, 128, 192]);
    }

    #[inline]
    pub(super) fn prefetch_victim(&self, location: Location) {
        self.prefetch_record(location);
        self.slots.prefetch_use(location);
    }

    pub(super) fn prefetch_cells(&self, location: Location) {
        let record = self.slots.get(location);
        for cell in Layout::read(record).0.cell_locations(record) {
            prefetch(self.slots.get(cell), [0, 64]);
            self.slots.prefetch_use(cell);
        }
    }

    #[inline]
    pub(super) fn key(&self, location: Location) -> &[u8] {
        record::key(self.slots.get(location))
    }

    #[inline(always)]
    pub(super) fn header(&self, location: Location) -> (Layout, Meta) {
        Layout::read(self.slots.get(location))
    }

    #[inline(always)]
    pub(super) fn value(&self, location: Location, layout: Layout) -> Value<'_> {
        let record = self.slots.get(location);
        let mut value =
            Value { len: layout.value_len(), tail: layout.tail(record), ..Value::default() };
        if !layout.is_whole() {
            self.add_parts(record, layout, &mut value);
        }
        value
    }

    #[inline(never)]
    fn add_parts<'a>(&'a self, record: &[u8], layout: Layout, value: &mut Value<'a>) {
        value.blob = layout.blob_link().map(|at| &self.blobs[word(record, at) as usize]);
        for cell in layout.cell_locations(record) {
            let data = &self.slots.get(cell)[CELL_HEADER_BYTES..CELL_BYTES];
            prefetch(data, [0]);
            value.pieces.push(data);
        }
    }

    #[inline]
    pub(super) fn mark_read(&mut self, location: Location, now: Seconds) {
        record::mark_read(self.slots.get_mut(location), now);
    }

    /// Changes an item's meta, which its layout must be able to hold.
    pub(super) fn set_meta(&mut self, location: Location, layout: Layout, meta: &Meta) {
        layout.write_meta(self.slots.get_mut(location), meta);
        self.slots.note_expiry(location, meta.expiry);
    }

    /// The bytes of new pages that storing an item's record and cells would take.
    #[inline]
    pub(super) fn shortfall(&self, layout: Layout) -> usize {
        let lacks = |class, count| usize::from(!self.slots.has_free(class, count));
        (lacks(layout.class(), 1) + lacks(Class::CELL, layout.cells())) * PAGE_BYTES
    }

    /// Replaces one whole record with another of the same class.
    #[inline]
    pub(super) fn overwrite(
        &mut self,
        location: Location,
        layout: Layout,
        key: &[u8],
        meta: &Meta,
        value: &[u8],
    ) {
        layout.write(self.slots.get_mut(location), key, meta, value);
        self.slots.note_expiry(location, meta.expiry);
    }

    /// Stores an item. All of the value's whole pages must be in its blob.
    pub(super) fn add(
        &mut self,
        layout: Layout,
        key: &[u8],
        meta: &Meta,
        value: Payload<'_>,
    ) -> Location {
        let location = self.slots.allocate(layout.class());
        let (pieces, tail) = value.tail.as_chunks::<CELL_DATA_BYTES>();
        self.overwrite(location, layout, key, meta, tail);
        if let (Some(at), Some(blob)) = (layout.blob_link(), value.blob) {
            self.blob_bytes += Blob::cost(layout.pages());
            let number = self.blobs.insert(Arc::clone(blob));
            set_word(self.slots.get_mut(location), at, number as u32);
        }
        for (number, piece) in pieces.iter().enumerate() {
            let cell = self.slots.allocate(Class::CELL);
            let memory = self.slots.get_mut(cell);
            set_owner(memory, location);
            memory[CELL_HEADER_BYTES..CELL_BYTES].copy_from_slice(piece);
            set_word(self.slots.get_mut(location), layout.cell_link(number), cell);
        }
        location
    }

    pub(super) fn remove(&mut self, location: Location, layout: Layout) {
        if !layout.is_whole() {
            if let Some(at) = layout.blob_link() {
                self.blob_bytes -= Blob::cost(layout.pages());
                self.blobs.remove(word(self.slots.get(location), at) as usize);
            }
            // In reverse, so that the next item gets them in order.
            for cell in cells_of(&self.slots, location, layout).into_iter().rev() {
                self.slots.free(cell);
            }
        }
        self.slots.free(location);
    }

    /// Frees a page by packing, if one can be. `moved` is told of each record that moves.
    pub(super) fn pack(&mut self, mut moved: impl FnMut(KeyHash, Location, Location)) -> bool {
        self.slots.evacuate(|slots, class, from, to| {
            if class == Class::CELL {
                let owner = word(slots.get(to), 1);
                let (layout, _) = Layout::read(slots.get(owner));
                let number = layout.cell_locations(slots.get(owner)).position(|cell| cell == from);
                let link = layout.cell_link(number.expect("a cell's owner links to it"));
                return set_word(slots.get_mut(owner), link, to);
            }
            let (layout, meta) = Layout::read(slots.get(to));
            for cell in cells_of(slots, to, layout) {
                set_owner(slots.get_mut(cell), to);
            }
            slots.note_expiry(to, meta.expiry);
            moved(self.hasher.hash(record::key(slots.get(to))), from, to);
        })
    }

    /// Finds the first page from `from` up that is due, and lists its expired items in `expired`.
    pub(super) fn next_expired(
        &mut self,
        from: usize,
        now: Seconds,
        expired: &mut Vec<Location>,
    ) -> Option<usize> {
        let page = self.slots.take_due_page(from, now)?;
        expired.clear();
        expired.extend(self.slots.live_on(page));
        expired.retain(|&location| {
            let expiry = self.header(location).1.expiry;
            if !expiry.has_passed(now) {
                self.slots.note_expiry(location, expiry);
            }
            expiry.has_passed(now)
        });
        Some(page)
    }

    /// Gives back the memory of flushed items, a little at each call. True if any remains.
    pub(super) fn dismantle(&mut self, next_blob: &mut usize) -> bool {
        const STEP_PAGES: usize = 512;
        let mut work = 0;
        while !self.blobs.is_empty() && work < STEP_PAGES {
            let pages = self.blobs.try_remove(*next_blob).map_or(0, |blob| blob.pages());
            self.blob_bytes -= Blob::cost(pages);
            *next_blob += 1;
            work += 1 + pages;
        }
        self.slots.dismantle(STEP_PAGES) || !self.blobs.is_empty()
    }

    /// Checks every invariant, and returns the location of each record.
    #[cfg(test)]
    pub(super) fn validate(&self) -> Vec<Location> {
        let (cells, records): (Vec<_>, Vec<_>) =
            self.slots.validate().into_iter().partition(|(_, class, _)| *class == Class::CELL);
        let (mut linked_cells, mut blobs, mut blob_bytes) = (0, 0, 0);
        for &(location, class, earliest) in &records {
            let (layout, meta) = self.header(location);
            assert_eq!(layout.class(), class);
            assert!(earliest <= meta.expiry);
            let value_len: usize = self.value(location, layout).chunks().map(<[u8]>::len).sum();
            assert_eq!(value_len, layout.value_len());
            for cell in cells_of(&self.slots, location, layout) {
                assert_eq!(word(self.slots.get(cell), 1), location);
                linked_cells += 1;
            }
            blobs += usize::from(layout.pages() > 0);
            blob_bytes += Blob::cost(layout.pages());
        }
        assert_eq!(linked_cells, cells.len());
        assert_eq!((blobs, blob_bytes), (self.blobs.len(), self.blob_bytes));
        records.iter().map(|(location, ..)| *location).collect()
    }
}

fn cells_of(slots: &Slots, location: Location, layout: Layout) -> ArrayVec<Location, MAX_PIECES> {
    layout.cell_locations(slots.get(location)).collect()
}

fn set_owner(cell: &mut [u8], owner: Location) {
    cell[0] = 1;
    set_word(cell, 1, owner);
}
