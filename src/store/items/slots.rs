//! The allocator for small pieces of memory, called slots.
//!
//! Each page is cut into slots of one size class, and classes are about 4% apart. No class keeps
//! what it does not use: once its free slots add up to a page, [`Slots::evacuate`] moves the slots
//! of one page into the gaps of the others, and that page goes back to the pool. So slots move, and
//! their user must update whatever points at them.
//!
//! ```text
//! location:   | page number: 21 bits | offset in the page / 4: 11 bits |
//! free slot:  | 0: u8 | offset of the page's next free slot: u16 | unused |
//! ```
//!
//! Only its first byte tells that a slot is in use, so the user must never let that byte be zero.

use std::sync::LazyLock;

use crate::base::{Expiry, Seconds};
use crate::memory::{PAGE_BYTES, Page, prefetch};
use crate::store::index::table::Location;

const ALIGN: usize = 4;
const MIN_SLOT_BYTES: usize = 16;
pub(super) const MAX_SLOT_BYTES: usize = PAGE_BYTES / 6 / ALIGN * ALIGN;
pub(super) const CELL_BYTES: usize = 1024;

/// A location is a page number and an offset, which bounds one shard's slots at 16 GiB.
const OFFSET_BITS: u32 = (PAGE_BYTES / ALIGN).ilog2();
pub(crate) const MAX_BYTES: u64 = (PAGE_BYTES as u64) << (Location::BITS - OFFSET_BITS);
const NO_SLOT: u16 = u16::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Class(u8);

struct Sizes {
    of_class: Vec<u16>,
    class_for: [Class; MAX_SLOT_BYTES / ALIGN + 1],
}

static SIZES: LazyLock<Sizes> = LazyLock::new(|| {
    let mut sizes = Sizes { of_class: vec![CELL_BYTES as u16], class_for: [Class(1); _] };
    let mut covered = 0;
    while covered < MAX_SLOT_BYTES {
        let wanted = (covered + covered / 48 + 1).max(MIN_SLOT_BYTES).next_multiple_of(ALIGN);
        // Widen the slots until they leave nothing usable at the end of a page.
        let bytes = PAGE_BYTES / (PAGE_BYTES / wanted) / ALIGN * ALIGN;
        sizes.class_for[covered / ALIGN + 1..=bytes / ALIGN]
            .fill(Class(sizes.of_class.len() as u8));
        sizes.of_class.push(bytes as u16);
        covered = bytes;
    }
    assert!(sizes.of_class.len() <= u128::BITS as usize);
    sizes
});

impl Class {
    /// Holds the middle parts of values, and nothing else.
    pub(super) const CELL: Self = Self(0);

    #[inline]
    pub(crate) fn fitting(bytes: usize) -> Self {
        SIZES.class_for[bytes.div_ceil(ALIGN)]
    }

    #[inline]
    pub(crate) fn bytes(self) -> usize {
        SIZES.of_class[usize::from(self.0)].into()
    }
}

#[derive(Clone, Copy)]
struct PageUse {
    class: Class,
    live: u16,
    first_free: u16,
    /// Its place in the class's `open` list, while it has a free slot.
    open_at: u32,
}

#[derive(Clone, Default)]
struct ClassUse {
    open: Vec<u32>,
    free_slots: usize,
    slots_per_page: usize,
}

pub(crate) struct Slots {
    pages: Vec<Option<Page>>,
    uses: Vec<PageUse>,
    /// For each page, a time no later than the first expiry of any item on it.
    earliest: Vec<Expiry>,
    unused_numbers: Vec<u32>,
    classes: Vec<ClassUse>,
    /// One bit for each class whose free slots add up to a page.
    sparse: u128,
    held: usize,
}

#[inline]
fn split(location: Location) -> (usize, usize) {
    ((location >> OFFSET_BITS) as usize, location as usize % (1 << OFFSET_BITS) * ALIGN)
}

fn join(page: usize, offset: usize) -> Location {
    (page << OFFSET_BITS | (offset / ALIGN)) as Location
}

impl Slots {
    pub(crate) fn new() -> Self {
        let class = |&bytes| ClassUse {
            slots_per_page: PAGE_BYTES / usize::from(bytes),
            ..ClassUse::default()
        };
        Self {
            pages: Vec::new(),
            uses: Vec::new(),
            earliest: Vec::new(),
            unused_numbers: Vec::new(),
            classes: SIZES.of_class.iter().map(class).collect(),
            sparse: 0,
            held: 0,
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        const TABLES: usize = size_of::<Page>() + size_of::<PageUse>() + size_of::<Expiry>();
        self.held * PAGE_BYTES + self.pages.len() * TABLES
    }

    /// The bytes of free slots: those that packing would give back, and those that it would not.
    pub(crate) fn gaps(&self) -> (usize, usize) {
        self.classes.iter().fold((0, 0), |(packable, rest), class| {
            let bytes = class.free_slots * PAGE_BYTES / class.slots_per_page;
            (packable + bytes - bytes % PAGE_BYTES, rest + bytes % PAGE_BYTES)
        })
    }

    /// The bytes from a slot to the end of its page.
    #[inline]
    pub(crate) fn get(&self, location: Location) -> &[u8] {
        let (page, offset) = split(location);
        &self.pages[page].as_ref().expect("a location names a held page")[offset..]
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, location: Location) -> &mut [u8] {
        let (page, offset) = split(location);
        &mut self.pages[page].as_mut().expect("a location names a held page")[offset..]
    }

    /// Starts loading what freeing the slot will change.
    #[inline]
    pub(super) fn prefetch_use(&self, location: Location) {
        prefetch(&self.uses, [split(location).0]);
    }

    /// Whether `count` slots can be had without taking a page.
    #[inline]
    pub(super) fn has_free(&self, class: Class, count: usize) -> bool {
        self.classes[usize::from(class.0)].free_slots >= count
    }

    pub(super) fn allocate(&mut self, class: Class) -> Location {
        let page = match self.classes[usize::from(class.0)].open.last() {
            Some(&page) => page as usize,
            None => self.add_page(class),
        };
        let location = join(page, self.uses[page].first_free.into());
        let next = next_free(self.get(location));
        self.uses[page].first_free = next;
        self.uses[page].live += 1;
        if next == NO_SLOT {
            self.close(page);
        }
        self.count_free(class, -1);
        location
    }

    pub(crate) fn free(&mut self, location: Location) {
        let (page, offset) = split(location);
        let PageUse { class, first_free, .. } = self.uses[page];
        mark_free(self.get_mut(location), first_free);
        self.uses[page].first_free = offset as u16;
        self.uses[page].live -= 1;
        if first_free == NO_SLOT {
            self.open(page);
        }
        self.count_free(class, 1);
        if self.uses[page].live == 0 {
            self.withdraw(page);
            self.drop_page(page);
        }
    }

    #[inline]
    fn count_free(&mut self, class: Class, change: isize) {
        let used = &mut self.classes[usize::from(class.0)];
        used.free_slots = used.free_slots.wrapping_add_signed(change);
        let sparse = used.free_slots >= used.slots_per_page;
        self.sparse = self.sparse & !(1 << class.0) | u128::from(sparse) << class.0;
    }

    fn open(&mut self, page: usize) {
        let open = &mut self.classes[usize::from(self.uses[page].class.0)].open;
        self.uses[page].open_at = open.len() as u32;
        open.push(page as u32);
    }

    fn close(&mut self, page: usize) {
        let PageUse { class, open_at, .. } = self.uses[page];
        let open = &mut self.classes[usize::from(class.0)].open;
        open.swap_remove(open_at as usize);
        if let Some(&moved) = open.get(open_at as usize) {
            self.uses[moved as usize].open_at = open_at;
        }
    }

    /// Stops offering an open page's free slots.
    fn withdraw(&mut self, page: usize) {
        let PageUse { class, live, .. } = self.uses[page];
        self.close(page);
        let slots = self.classes[usize::from(class.0)].slots_per_page;
        self.count_free(class, live as isize - slots as isize);
    }

    fn add_page(&mut self, class: Class) -> usize {
        let slots = self.classes[usize::from(class.0)].slots_per_page;
        let mut memory = Page::dirty();
        let mut first_free = NO_SLOT;
        for offset in (0..slots).rev().map(|slot| slot * class.bytes()) {
            mark_free(&mut memory[offset..], first_free);
            first_free = offset as u16;
        }
        let used = PageUse { class, live: 0, first_free, open_at: 0 };
        let page = self.unused_numbers.pop().map_or(self.pages.len(), |page| page as usize);
        if page == self.pages.len() {
            assert!(
                ((page * PAGE_BYTES) as u64) < MAX_BYTES,
                "the memory limit keeps shards smaller"
            );
            self.pages.push(None);
            self.uses.push(used);
            self.earliest.push(Expiry::NEVER);
        }
        self.pages[page] = Some(memory);
        self.uses[page] = used;
        self.held += 1;
        self.open(page);
        self.count_free(class, slots as isize);
        page
    }

    fn drop_page(&mut self, page: usize) {
        self.pages[page] = None;
        self.earliest[page] = Expiry::NEVER;
        self.unused_numbers.push(page as u32);
        self.held -= 1;
    }

    /// The slots in use on a page.
    pub(super) fn live_on(&self, page: usize) -> impl Iterator<Item = Location> {
        let class = self.uses[page].class;
        let slots = self.pages[page].iter().flat_map(move |memory| live_slots(memory, class));
        slots.map(move |(offset, _)| join(page, offset))
    }

    /// Frees a page by moving its slots into the gaps of its class, if some class has that many.
    /// `moved` is told of each slot, with its class and its old and new location.
    pub(super) fn evacuate(
        &mut self,
        mut moved: impl FnMut(&mut Self, Class, Location, Location),
    ) -> bool {
        if self.sparse == 0 {
            return false;
        }
        let class = Class(self.sparse.trailing_zeros() as u8);
        let candidates = self.classes[usize::from(class.0)].open.iter().rev().take(16);
        let emptiest = candidates.min_by_key(|&&page| self.uses[page as usize].live);
        let page = *emptiest.expect("a class with free slots has an open page") as usize;
        self.withdraw(page);
        let memory = self.pages[page].take().expect("an open page is held");
        for (offset, slot) in live_slots(&memory, class) {
            let to = self.allocate(class);
            self.get_mut(to)[..slot.len()].copy_from_slice(slot);
            moved(self, class, join(page, offset), to);
        }
        self.drop_page(page);
        true
    }

    /// Records that the item at `location` expires at `expiry`.
    #[inline]
    pub(super) fn note_expiry(&mut self, location: Location, expiry: Expiry) {
        if expiry != Expiry::NEVER {
            let earliest = &mut self.earliest[split(location).0];
            *earliest = expiry.min(*earliest);
        }
    }

    /// The first page from `from` up that may hold an expired item. Its record is cleared, so the
    /// caller must note the expiry of each item that stays.
    pub(super) fn take_due_page(&mut self, from: usize, now: Seconds) -> Option<usize> {
        let page = from + self.earliest.get(from..)?.iter().position(|it| it.has_passed(now))?;
        self.earliest[page] = Expiry::NEVER;
        Some(page)
    }

    /// Gives up to `count` pages back, after which only this and dropping are allowed. True if any
    /// remain.
    pub(crate) fn dismantle(&mut self, count: usize) -> bool {
        let kept = self.pages.len().saturating_sub(count);
        self.held -= self.pages.drain(kept..).flatten().count();
        kept > 0
    }

    /// Checks every invariant, and returns each slot in use with its class and its page's expiry.
    #[cfg(test)]
    pub(crate) fn validate(&self) -> Vec<(Location, Class, Expiry)> {
        let mut free_slots = vec![0; self.classes.len()];
        let mut live = Vec::new();
        for page in (0..self.pages.len()).filter(|&page| self.pages[page].is_some()) {
            let used = self.uses[page];
            let class = &self.classes[usize::from(used.class.0)];
            let (mut free, mut offset) = (0, used.first_free);
            while offset != NO_SLOT {
                let slot = self.get(join(page, offset.into()));
                assert_eq!(slot[0], 0);
                (free, offset) = (free + 1, next_free(slot));
            }
            assert!(used.live > 0);
            assert_eq!(self.live_on(page).count(), usize::from(used.live));
            assert_eq!(free + usize::from(used.live), class.slots_per_page);
            assert_eq!(free > 0, class.open.get(used.open_at as usize) == Some(&(page as u32)));
            free_slots[usize::from(used.class.0)] += free;
            live.extend(self.live_on(page).map(|it| (it, used.class, self.earliest[page])));
        }
        for (number, class) in self.classes.iter().enumerate() {
            assert_eq!(class.free_slots, free_slots[number]);
            assert_eq!(self.sparse >> number & 1 == 1, class.free_slots >= class.slots_per_page);
        }
        assert_eq!(self.held, self.pages.iter().flatten().count());
        assert_eq!(self.held + self.unused_numbers.len(), self.pages.len());
        live
    }
}

/// The slots in use on a page, each with its offset.
fn live_slots(memory: &Page, class: Class) -> impl Iterator<Item = (usize, &[u8])> {
    let slots = memory.chunks_exact(class.bytes()).enumerate();
    slots.filter(|(_, slot)| slot[0] != 0).map(|(at, slot)| (at * slot.len(), slot))
}

#[inline]
fn next_free(slot: &[u8]) -> u16 {
    u16::from_le_bytes([slot[1], slot[2]])
}

fn mark_free(slot: &mut [u8], next: u16) {
    let [low, high] = next.to_le_bytes();
    slot[..3].copy_from_slice(&[0, low, high]);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_has_a_close_class() {
        for bytes in MIN_SLOT_BYTES..=MAX_SLOT_BYTES {
            let class = Class::fitting(bytes);
            assert_ne!(class, Class::CELL);
            assert!(class.bytes() >= bytes);
            let most_waste = ALIGN + bytes / if bytes < 400 { 14 } else { 6 };
            assert!(class.bytes() <= bytes + most_waste, "{bytes}");
        }
    }
}
