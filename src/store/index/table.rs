//! One piece of the index: a cuckoo hash table of a few pages.
//!
//! A bucket is one cache line of seven slots. Each has a tag (8 bits of the hash, or 0 if the slot
//! is empty), the item's location and its policy state:
//!
//! ```text
//!  0        7       8                 36             64
//! | 7 tags | spare | 7 × u32 location | 7 × u32 state |
//! ```
//!
//! A key may live in either of two buckets of one page. The second follows from the first and the
//! tag, so an entry can be pushed aside without reading its key.

use bytemuck::{Pod, Zeroable};

use crate::memory::{PAGE_BYTES, Page, prefetch};
use crate::policy::State;
use crate::store::hash::KeyHash;

pub(super) const BUCKET_SLOTS: usize = 7;
const PAGE_BUCKETS: usize = PAGE_BYTES / size_of::<Bucket>();
pub(super) const PAGE_SLOTS: usize = PAGE_BUCKETS * BUCKET_SLOTS;

/// Entries pushed aside before a page counts as full.
const MAX_KICKS: usize = 96;

/// Where the index's user keeps an item.
pub(crate) type Location = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub location: Location,
    pub state: State,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Bucket {
    tags: [u8; 8],
    pub locations: [Location; BUCKET_SLOTS],
    pub states: [State; BUCKET_SLOTS],
}

const _: () = assert!(size_of::<Bucket>() == 64 && PAGE_BUCKETS == 128);

/// A set of a bucket's slots, as the top bit of each tag's byte.
#[derive(Clone, Copy)]
pub(crate) struct SlotSet(u64);

const ALL_SLOTS: u64 = 0x0080_8080_8080_8080;

impl Iterator for SlotSet {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let lowest = self.0.trailing_zeros() as usize / 8;
        self.0 &= self.0.wrapping_sub(1);
        (lowest < BUCKET_SLOTS).then_some(lowest)
    }
}

impl Bucket {
    #[inline]
    fn tagged(&self, tag: u8) -> SlotSet {
        const LOW_BITS: u64 = u64::from_ne_bytes([0x7f; 8]);
        let difference = u64::from_le_bytes(self.tags) ^ u64::from_ne_bytes([tag; 8]);
        SlotSet(!(((difference & LOW_BITS) + LOW_BITS) | difference) & ALL_SLOTS)
    }

    #[inline]
    pub(super) fn occupied(&self) -> SlotSet {
        SlotSet(self.tagged(0).0 ^ ALL_SLOTS)
    }

    #[inline]
    pub(super) fn is_occupied(&self, slot: usize) -> bool {
        self.tags[slot] != 0
    }

    #[inline]
    pub(crate) fn entry(&self, slot: usize) -> Entry {
        Entry { location: self.locations[slot], state: self.states[slot] }
    }

    #[inline]
    fn replace(&mut self, slot: usize, tag: u8, entry: Entry) -> (u8, Entry) {
        let old = (self.tags[slot], self.entry(slot));
        self.tags[slot] = tag;
        self.locations[slot] = entry.location;
        self.states[slot] = entry.state;
        old
    }

    #[inline]
    fn try_add(&mut self, tag: u8, entry: Entry) -> bool {
        self.tagged(0).next().map(|slot| self.replace(slot, tag, entry)).is_some()
    }
}

#[inline]
fn other_bucket(bucket: usize, tag: u8) -> usize {
    bucket ^ (usize::from(tag) % PAGE_BUCKETS).max(1)
}

#[inline]
fn buckets(page: &Page) -> &[Bucket; PAGE_BUCKETS] {
    bytemuck::cast_ref(&**page)
}

#[inline]
fn buckets_mut(page: &mut Page) -> &mut [Bucket; PAGE_BUCKETS] {
    bytemuck::cast_mut(&mut **page)
}

pub(crate) struct Table {
    pages: Box<[Page]>,
    len: usize,
}

impl Table {
    pub(super) fn with_pages(pages: usize) -> Self {
        Self { pages: (0..pages.max(1)).map(|_| Page::zeroed()).collect(), len: 0 }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn pages(&self) -> usize {
        self.pages.len()
    }

    pub(super) fn bucket_count(&self) -> usize {
        self.pages.len() * PAGE_BUCKETS
    }

    #[inline]
    pub(crate) fn bucket(&self, number: usize) -> &Bucket {
        &buckets(&self.pages[number / PAGE_BUCKETS])[number % PAGE_BUCKETS]
    }

    #[inline]
    pub(super) fn bucket_mut(&mut self, number: usize) -> &mut Bucket {
        &mut buckets_mut(&mut self.pages[number / PAGE_BUCKETS])[number % PAGE_BUCKETS]
    }

    #[inline]
    pub(crate) fn prefetch(&self, hash: KeyHash) {
        let numbers = [hash.bucket(), other_bucket(hash.bucket(), hash.tag())];
        let page = &self.pages[hash.page(self.pages.len())];
        prefetch(&page[..], numbers.map(|it| it * size_of::<Bucket>()));
    }

    /// The bucket, slot and entry of the first location with this hash's tag that `is_it` accepts.
    #[inline(always)]
    pub(crate) fn find(
        &self,
        hash: KeyHash,
        mut is_it: impl FnMut(Location) -> bool,
    ) -> Option<(usize, usize, Entry)> {
        let page_number = hash.page(self.pages.len());
        let page = buckets(&self.pages[page_number]);
        let numbers = [hash.bucket(), other_bucket(hash.bucket(), hash.tag())];
        // One set for both buckets, because which of them holds the key cannot be predicted.
        let mut matches =
            page[numbers[0]].tagged(hash.tag()).0 >> 7 | page[numbers[1]].tagged(hash.tag()).0 >> 6;
        while matches != 0 {
            let bit = matches.trailing_zeros() as usize;
            let (number, slot) = (numbers[bit & 1], bit / 8);
            let entry = page[number].entry(slot);
            if is_it(entry.location) {
                return Some((page_number * PAGE_BUCKETS + number, slot, entry));
            }
            matches &= matches - 1;
        }
        None
    }

    /// Adds an entry. If its page is full, some entry of that page is left over and returned.
    #[inline]
    pub(crate) fn insert(&mut self, hash: KeyHash, mut entry: Entry) -> Result<(), Entry> {
        let page = buckets_mut(&mut self.pages[hash.page(self.pages.len())]);
        let (mut number, mut tag) = (hash.bucket(), hash.tag());
        if !page[number].try_add(tag, entry) {
            for kicks in 1.. {
                number = other_bucket(number, tag);
                if page[number].try_add(tag, entry) {
                    break;
                }
                if kicks == MAX_KICKS {
                    return Err(entry);
                }
                (tag, entry) =
                    page[number].replace((usize::from(tag) + kicks) % BUCKET_SLOTS, tag, entry);
            }
        }
        self.len += 1;
        Ok(())
    }

    #[inline]
    pub(crate) fn remove(&mut self, bucket: usize, slot: usize) {
        self.bucket_mut(bucket).tags[slot] = 0;
        self.len -= 1;
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = Entry> {
        let buckets = self.pages.iter().flat_map(buckets);
        buckets.flat_map(|bucket| bucket.occupied().map(|slot| bucket.entry(slot)))
    }
}
