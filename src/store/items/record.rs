//! The bytes of an item.
//!
//! ```text
//!  0        1        2           4          8          12
//! | key len | layout | value len | accessed | CAS low  | key | extras | tail of the value |
//!           | +marks |           |          |          |
//! ```
//!
//! The extras are 4 bytes each, in this order, and present only when needed: expiry, client flags,
//! high half of the CAS token, high half of the value's length, number of the blob, and the
//! location of each cell.
//!
//! A value is split by its length alone. Whole pages go to a blob, then whole cells of about 1 KiB,
//! and what remains stays in the record. So a record never exceeds 1.4 KiB, and no size of value
//! wastes more than its record's rounding. A cell points back, so that it can be moved:
//!
//! ```text
//!  0   1                       5      1024
//! | 1 | its record's location | data |
//! ```

use super::slots::{CELL_BYTES, Class, MAX_SLOT_BYTES};
use crate::base::{Expiry, MAX_KEY_BYTES, MAX_PIECES, Marks, Meta, Seconds};
use crate::memory::{Blob, PAGE_BYTES};
use crate::store::index::table::Location;

const HEADER_BYTES: usize = 12;
const WORD: usize = 4;

pub(super) const CELL_HEADER_BYTES: usize = 1 + WORD;
pub(super) const CELL_DATA_BYTES: usize = CELL_BYTES - CELL_HEADER_BYTES;

const MARK_BITS: u8 = Marks::ALL.0;
const HAS_EXPIRY: u8 = 0x10;
const HAS_FLAGS: u8 = 0x20;
const HAS_WIDE_CAS: u8 = 0x40;
const HAS_WIDE_LEN: u8 = 0x80;

const _: () = assert!((PAGE_BYTES - 1) / CELL_DATA_BYTES == MAX_PIECES);
const _: () = assert!(
    HEADER_BYTES + MAX_KEY_BYTES + (5 + MAX_PIECES) * WORD + CELL_DATA_BYTES <= MAX_SLOT_BYTES
);

#[inline]
pub(crate) fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(*bytes[at..].first_chunk().expect("a record holds its own fields"))
}

#[inline]
pub(super) fn set_word(bytes: &mut [u8], at: usize, value: u32) {
    bytes[at..at + WORD].copy_from_slice(&value.to_le_bytes());
}

#[inline]
pub(crate) fn key(record: &[u8]) -> &[u8] {
    &record[HEADER_BYTES..][..record[0].into()]
}

/// Records a read. Most reads change nothing, and then leave the cache line clean.
#[inline]
pub(crate) fn mark_read(record: &mut [u8], now: Seconds) {
    if word(record, 4) != now || record[1] & Marks::FETCHED.0 == 0 {
        set_word(record, 4, now);
        record[1] |= Marks::FETCHED.0;
    }
}

#[inline]
fn optional_fields(meta: &Meta) -> u8 {
    let when = |present: bool, bit: u8| if present { bit } else { 0 };
    when(meta.expiry != Expiry::NEVER, HAS_EXPIRY)
        | when(meta.flags != 0, HAS_FLAGS)
        | when(meta.cas > u64::from(u32::MAX), HAS_WIDE_CAS)
}

/// Where the parts of one record lie.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Layout {
    key_len: u8,
    fields: u8,
    /// Where the blob's number or the first cell's location starts.
    links_at: u16,
    value_len: u32,
}

impl Layout {
    #[inline]
    pub(crate) fn new(key_len: usize, meta: &Meta, value_len: usize) -> Self {
        let fields =
            optional_fields(meta) | if value_len > u16::MAX.into() { HAS_WIDE_LEN } else { 0 };
        let links_at = HEADER_BYTES + key_len + fields.count_ones() as usize * WORD;
        let (key_len, value_len) = (key_len as u8, value_len as u32);
        Self { key_len, fields, links_at: links_at as u16, value_len }
    }

    #[inline(always)]
    pub(crate) fn read(record: &[u8]) -> (Self, Meta) {
        let header: &[u8; HEADER_BYTES] = record.first_chunk().expect("a record has a header");
        let mut at = HEADER_BYTES + usize::from(header[0]);
        let mut extra = |field: u8| {
            (header[1] & field != 0).then(|| {
                at += WORD;
                word(record, at - WORD)
            })
        };
        let meta = Meta {
            expiry: extra(HAS_EXPIRY).map_or(Expiry::NEVER, Expiry),
            flags: extra(HAS_FLAGS).unwrap_or(0),
            cas: u64::from(extra(HAS_WIDE_CAS).unwrap_or(0)) << 32 | u64::from(word(header, 8)),
            accessed: word(header, 4),
            marks: Marks(header[1] & MARK_BITS),
        };
        let value_len = extra(HAS_WIDE_LEN).unwrap_or(0) << 16 | word(header, 0) >> 16;
        let (key_len, fields) = (header[0], header[1] & !MARK_BITS);
        (Self { key_len, fields, links_at: at as u16, value_len }, meta)
    }

    /// Whether `meta` needs no field that this record lacks.
    #[inline]
    pub(crate) fn can_hold(self, meta: &Meta) -> bool {
        optional_fields(meta) & !self.fields == 0
    }

    /// Writes the header and the extras before the links.
    #[inline]
    pub(super) fn write_meta(self, record: &mut [u8], meta: &Meta) {
        let first = u32::from(self.key_len)
            | u32::from(self.fields | meta.marks.0) << 8
            | self.value_len << 16;
        set_word(record, 0, first);
        set_word(record, 4, meta.accessed);
        set_word(record, 8, meta.cas as u32);
        let mut at = HEADER_BYTES + usize::from(self.key_len);
        for (field, value) in [
            (HAS_EXPIRY, meta.expiry.0),
            (HAS_FLAGS, meta.flags),
            (HAS_WIDE_CAS, (meta.cas >> 32) as u32),
            (HAS_WIDE_LEN, self.value_len >> 16),
        ] {
            if self.fields & field != 0 {
                set_word(record, at, value);
                at += WORD;
            }
        }
    }

    /// Writes everything but the links.
    #[inline]
    pub(crate) fn write(self, record: &mut [u8], key: &[u8], meta: &Meta, tail: &[u8]) {
        self.write_meta(record, meta);
        record[HEADER_BYTES..][..key.len()].copy_from_slice(key);
        record[self.tail_at()..][..tail.len()].copy_from_slice(tail);
    }

    #[inline]
    pub(crate) fn value_len(self) -> usize {
        self.value_len as usize
    }

    /// Whether the record holds the whole value.
    #[inline]
    pub(crate) fn is_whole(self) -> bool {
        self.value_len() < CELL_DATA_BYTES
    }

    #[inline]
    pub(crate) fn pages(self) -> usize {
        self.value_len() / PAGE_BYTES
    }

    #[inline]
    pub(crate) fn cells(self) -> usize {
        if self.is_whole() { 0 } else { self.value_len() % PAGE_BYTES / CELL_DATA_BYTES }
    }

    #[inline]
    pub(super) fn blob_link(self) -> Option<usize> {
        (self.pages() > 0).then_some(self.links_at.into())
    }

    /// Where the location of cell `number` is.
    #[inline]
    pub(super) fn cell_link(self, number: usize) -> usize {
        usize::from(self.links_at) + (usize::from(self.pages() > 0) + number) * WORD
    }

    #[inline]
    pub(super) fn cell_locations(self, record: &[u8]) -> impl Iterator<Item = Location> {
        (0..self.cells()).map(move |number| word(record, self.cell_link(number)))
    }

    #[inline]
    fn tail_at(self) -> usize {
        self.cell_link(self.cells())
    }

    #[inline]
    fn tail_len(self) -> usize {
        self.value_len() % PAGE_BYTES - self.cells() * CELL_DATA_BYTES
    }

    #[inline]
    pub(crate) fn tail(self, record: &[u8]) -> &[u8] {
        match self.is_whole() {
            true => &record[self.links_at.into()..][..self.value_len()],
            false => &record[self.tail_at()..][..self.tail_len()],
        }
    }

    #[inline]
    pub(crate) fn class(self) -> Class {
        Class::fitting(self.tail_at() + self.tail_len())
    }

    /// The bytes of the record, cells and blob, without the rounding up to a class.
    #[inline]
    pub(crate) fn bytes(self) -> usize {
        self.tail_at() + self.tail_len() + self.cells() * CELL_BYTES + Blob::cost(self.pages())
    }
}
