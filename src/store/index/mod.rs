//! The map from key hashes to items: extendible hashing over small cuckoo tables.
//!
//! A directory sends the leading bits of a hash to a [`Table`] of 1 to 16 pages. A table that is
//! 90% full is rebuilt a page or two larger, and splits in two at 16 pages. One that falls below
//! 45% is rebuilt smaller or merged with its sibling. So no step rehashes more than about 13,000
//! keys, and a growing index stays between about 70% and 90% full, where doubling would let it fall
//! to 45%.
//!
//! An entry costs 10 to 14 bytes, because tables hold no keys. The price is that rebuilding a table
//! reads each of its items, to hash the key again through [`Keys`].

pub(crate) mod table;

use arrayvec::ArrayVec;

use self::table::{BUCKET_SLOTS, Entry, Location, PAGE_SLOTS, Table};
use super::hash::KeyHash;
use crate::memory::PAGE_BYTES;
use crate::policy::State;

const MAX_TABLE_PAGES: usize = 16;
const MAX_DEPTH: u32 = 27;
const GROW_PERCENT: usize = 90;
const SHRINK_PERCENT: usize = 45;
const REBUILT_PERCENT: usize = 78;
/// Two halves that together hold fewer entries than this become one table.
const MERGE_ENTRIES: usize = 4 * PAGE_SLOTS;

/// The least number of items in an eviction sample.
const SAMPLE_ITEMS: usize = 32;
const MAX_SAMPLE: usize = SAMPLE_ITEMS + BUCKET_SLOTS - 1;

pub(super) type Sample<T> = ArrayVec<T, MAX_SAMPLE>;

/// Whoever keeps the items that the index points at.
pub(crate) trait Keys {
    fn hash_at(&self, location: Location) -> KeyHash;

    /// A hash that need be right only in the bits that place a key within its table.
    fn table_hash_at(&self, location: Location) -> KeyHash {
        self.hash_at(location)
    }

    /// Says that `hash_at` will soon be asked about this location.
    fn prefetch(&self, location: Location);
}

/// An entry's place, valid until the index next gains or loses one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Position {
    table: u32,
    bucket: u16,
    slot: u16,
}

impl Position {
    #[inline(always)]
    fn new(table: usize, bucket: usize, slot: usize) -> Self {
        Self { table: table as u32, bucket: bucket as u16, slot: slot as u16 }
    }
}

/// The hashes that start with the first `depth` bits of `start`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct HashRange {
    start: u64,
    depth: u32,
}

impl HashRange {
    fn last(self) -> u64 {
        self.start | u64::MAX >> self.depth
    }

    fn halves(self) -> [Self; 2] {
        [0, 1 << (63 - self.depth)]
            .map(|bit| Self { start: self.start | bit, depth: self.depth + 1 })
    }

    fn parent(self) -> Option<Self> {
        let depth = self.depth.checked_sub(1)?;
        Some(Self { start: self.start & !(u64::MAX >> depth), depth })
    }
}

pub(super) struct Index {
    directory: Vec<u32>,
    depth: u32,
    tables: Vec<Table>,
    ranges: Vec<HashRange>,
    len: usize,
    pages: usize,
    /// The table and bucket at which the next sample starts.
    hand: (usize, usize),
    /// While set, no table is merged with another, so a boundary between tables stays one.
    pub keeps_boundaries: bool,
    /// Whether the cache has been full. Tables then grow only by chance, and seldom again.
    has_sampled: bool,
}

impl Index {
    pub(super) fn new() -> Self {
        Self {
            directory: vec![0],
            depth: 0,
            tables: vec![Table::with_pages(1)],
            ranges: vec![HashRange { start: 0, depth: 0 }],
            len: 0,
            pages: 1,
            hand: (0, 0),
            keeps_boundaries: false,
            has_sampled: false,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn bytes(&self) -> usize {
        self.pages * (PAGE_BYTES + 16) + self.directory.len() * 4
    }

    #[inline]
    fn directory_slot(&self, hash: u64) -> usize {
        (hash >> 32 >> (32 - self.depth)) as usize
    }

    #[inline]
    fn table_of(&self, hash: KeyHash) -> usize {
        self.directory[self.directory_slot(hash.0)] as usize
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: KeyHash) {
        self.tables[self.table_of(hash)].prefetch(hash);
    }

    #[inline(always)]
    pub(super) fn find(
        &self,
        hash: KeyHash,
        is_it: impl FnMut(Location) -> bool,
    ) -> Option<(Position, Entry)> {
        let table = self.table_of(hash);
        let (bucket, slot, entry) = self.tables[table].find(hash, is_it)?;
        Some((Position::new(table, bucket, slot), entry))
    }

    #[inline]
    pub(super) fn entry(&self, at: Position) -> Entry {
        self.tables[at.table as usize].bucket(at.bucket.into()).entry(at.slot.into())
    }

    /// What is now at a position that may no longer be valid.
    #[inline]
    pub(super) fn get(&self, at: Position) -> Option<Entry> {
        let (number, slot) = (usize::from(at.bucket), usize::from(at.slot));
        let table = self.tables.get(at.table as usize).filter(|it| number < it.bucket_count())?;
        Some(table.bucket(number)).filter(|it| it.is_occupied(slot)).map(|it| it.entry(slot))
    }

    #[inline]
    pub(super) fn state_mut(&mut self, at: Position) -> &mut State {
        &mut self.tables[at.table as usize].bucket_mut(at.bucket.into()).states
            [usize::from(at.slot)]
    }

    pub(super) fn set_location(&mut self, at: Position, location: Location) {
        let bucket = self.tables[at.table as usize].bucket_mut(at.bucket.into());
        bucket.locations[usize::from(at.slot)] = location;
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = Entry> {
        self.tables.iter().flat_map(Table::entries)
    }

    /// Each table with its lowest hash.
    pub(super) fn tables_in_order(&self) -> impl Iterator<Item = (KeyHash, &Table)> {
        let numbers = self.directory.chunk_by(|a, b| a == b).map(|run| run[0] as usize);
        numbers.map(|number| (KeyHash(self.ranges[number].start), &self.tables[number]))
    }

    /// The lowest hash of an entry's table.
    pub(super) fn table_start(&self, at: Position) -> KeyHash {
        KeyHash(self.ranges[at.table as usize].start)
    }

    /// Rewrites the states of the table that holds `from`, and returns where the next table starts.
    pub(super) fn convert_table(
        &mut self,
        from: KeyHash,
        mut convert: impl FnMut(Entry) -> State,
    ) -> Option<KeyHash> {
        let number = self.table_of(from);
        for bucket in 0..self.tables[number].bucket_count() {
            let bucket = self.tables[number].bucket_mut(bucket);
            for slot in bucket.occupied() {
                bucket.states[slot] = convert(bucket.entry(slot));
            }
        }
        self.ranges[number].last().checked_add(1).map(KeyHash)
    }

    /// Adds an entry for a key that has none.
    pub(super) fn insert(&mut self, hash: KeyHash, entry: Entry, keys: &impl Keys) {
        self.len += 1;
        let number = self.table_of(hash);
        let table = &mut self.tables[number];
        let left_over = table.insert(hash, entry).err();
        if left_over.is_some() || table.len() * 100 > table.pages() * PAGE_SLOTS * GROW_PERCENT {
            self.grow(number, left_over, keys);
        }
    }

    pub(super) fn remove(&mut self, at: Position, keys: &impl Keys) {
        self.len -= 1;
        let number = at.table as usize;
        let table = &mut self.tables[number];
        table.remove(at.bucket.into(), at.slot.into());
        if table.len() * 100 < table.pages() * PAGE_SLOTS * SHRINK_PERCENT {
            self.shrink(number, keys);
        }
    }

    #[cold]
    fn grow(&mut self, number: usize, left_over: Option<Entry>, keys: &impl Keys) {
        let table = &self.tables[number];
        let pages = table.pages() + if table.pages() < 6 || self.has_sampled { 1 } else { 2 };
        let (entries, range) = (table.entries().chain(left_over), self.ranges[number]);
        if pages < MAX_TABLE_PAGES || range.depth == MAX_DEPTH {
            let rebuilt = rebuild(entries, pages, keys);
            return self.install(number, range, rebuilt);
        }
        let mut entries = hashed(entries, keys, Keys::hash_at);
        if range.depth == self.depth {
            self.directory = self.directory.iter().flat_map(|&table| [table; 2]).collect();
            self.depth += 1;
        }
        let [low, high] = range.halves();
        let upper: Vec<_> = entries.extract_if(.., |(hash, _)| hash.0 >= high.start).collect();
        // Rounding to the nearest page keeps even halves at half the size.
        let share = |len: usize| (2 * pages * len / (entries.len() + upper.len())).div_ceil(2);
        self.install(number, low, build(&entries, share(entries.len())));
        self.install(self.tables.len(), high, build(&upper, share(upper.len())));
    }

    /// Makes the table that holds `hash` no larger than its entries need.
    pub(super) fn trim(&mut self, hash: KeyHash, keys: &impl Keys) {
        self.shrink(self.table_of(hash), keys);
    }

    fn shrink(&mut self, number: usize, keys: &impl Keys) {
        let (table, range) = (&self.tables[number], self.ranges[number]);
        let fitting = |len: usize| (len * 100).div_ceil(PAGE_SLOTS * REBUILT_PERCENT).max(1);
        if let Some(parent) = range.parent().filter(|_| !self.keeps_boundaries) {
            let sibling =
                self.table_of(KeyHash(range.start ^ parent.halves()[1].start ^ parent.start));
            let len = table.len() + self.tables[sibling].len();
            // Two dense tables can be smaller than their merger, for which a full cache would evict.
            let grows = fitting(len) > table.pages() + self.tables[sibling].pages();
            if self.ranges[sibling].depth == range.depth && len < MERGE_ENTRIES && !grows {
                let entries = table.entries().chain(self.tables[sibling].entries());
                let merged = rebuild(entries, fitting(len), keys);
                self.install(number.min(sibling), parent, merged);
                return self.discard(number.max(sibling));
            }
        }
        if fitting(table.len()) < table.pages() {
            let rebuilt = rebuild(table.entries(), fitting(table.len()), keys);
            self.install(number, range, rebuilt);
        }
    }

    /// Makes `table` serve `range`, as table `number`, which may be one past the last.
    fn install(&mut self, number: usize, range: HashRange, table: Table) {
        self.pages += table.pages();
        if number == self.tables.len() {
            self.tables.push(table);
            self.ranges.push(range);
        } else {
            self.pages -= std::mem::replace(&mut self.tables[number], table).pages();
            self.ranges[number] = range;
        }
        self.point_at(number);
    }

    fn discard(&mut self, number: usize) {
        self.pages -= self.tables.swap_remove(number).pages();
        self.ranges.swap_remove(number);
        if number < self.tables.len() {
            self.point_at(number);
        }
    }

    fn point_at(&mut self, number: usize) {
        let slots = self.directory_slots(self.ranges[number]);
        self.directory[slots].fill(number as u32);
    }

    fn directory_slots(&self, range: HashRange) -> std::ops::RangeInclusive<usize> {
        self.directory_slot(range.start)..=self.directory_slot(range.last())
    }

    /// The entries of the next few buckets. Successive samples sweep the whole index, so they read
    /// memory in order and every item is seen at regular intervals.
    pub(super) fn sample(&mut self, positions: &mut Sample<Position>, states: &mut Sample<State>) {
        self.has_sampled = true;
        let (mut table, mut number) = self.hand;
        let (mut places, mut seen) = ([Position::new(0, 0, 0); MAX_SAMPLE], [0; MAX_SAMPLE]);
        let mut count = 0;
        while count < SAMPLE_ITEMS.min(self.len) {
            let Some(current) = self.tables.get(table).filter(|it| number < it.bucket_count())
            else {
                (table, number) = ((table + 1) % self.tables.len(), 0);
                continue;
            };
            // An empty slot is written too, and then overwritten. That saves an unpredictable branch.
            let bucket = current.bucket(number);
            for slot in 0..BUCKET_SLOTS {
                places[count] = Position::new(table, number, slot);
                seen[count] = bucket.states[slot];
                count += usize::from(bucket.is_occupied(slot));
            }
            number += 1;
        }
        self.hand = (table, number);
        (*positions, *states) = (places.into(), seen.into());
        positions.truncate(count);
        states.truncate(count);
    }

    /// About `most` entries with the lowest hashes from `from` up, and where to go on. An entry
    /// that stays in the index is seen exactly once, however the tables change between calls.
    pub(super) fn scan(
        &self,
        from: KeyHash,
        most: usize,
        keys: &impl Keys,
    ) -> (Vec<(KeyHash, Entry)>, Option<KeyHash>) {
        let number = self.table_of(from);
        let mut entries = hashed(self.tables[number].entries(), keys, Keys::hash_at);
        entries.retain(|(hash, _)| *hash >= from);
        let mut last = KeyHash(self.ranges[number].last());
        if entries.len() > most {
            last = entries.select_nth_unstable_by_key(most, |(hash, _)| *hash).1.0;
            entries.retain(|(hash, _)| *hash <= last);
        }
        (entries, last.0.checked_add(1).map(KeyHash))
    }

    /// Checks every invariant, and returns all entries.
    #[cfg(test)]
    pub(super) fn validate(&self, keys: &impl Keys) -> Vec<Entry> {
        for (slot, &table) in self.directory.iter().enumerate() {
            assert!(self.directory_slots(self.ranges[table as usize]).contains(&slot));
        }
        for table in &self.tables {
            assert_eq!(table.entries().count(), table.len());
        }
        assert_eq!(self.pages, self.tables.iter().map(Table::pages).sum::<usize>());
        let entries: Vec<_> = self.entries().collect();
        assert_eq!(entries.len(), self.len);
        for entry in &entries {
            let found = self.find(keys.hash_at(entry.location), |it| it == entry.location);
            assert_eq!(found.map(|(_, entry)| entry), Some(*entry));
        }
        entries
    }
}

fn rebuild(entries: impl Iterator<Item = Entry>, pages: usize, keys: &impl Keys) -> Table {
    build(&hashed(entries, keys, Keys::table_hash_at), pages)
}

fn hashed<K: Keys>(
    entries: impl Iterator<Item = Entry>,
    keys: &K,
    hash: impl Fn(&K, Location) -> KeyHash,
) -> Vec<(KeyHash, Entry)> {
    const LOOK_AHEAD: usize = 24;
    let mut hashed = Vec::with_capacity(MAX_TABLE_PAGES * PAGE_SLOTS);
    entries.for_each(|entry| hashed.push((KeyHash(0), entry)));
    for at in 0..hashed.len() {
        if let Some((_, ahead)) = hashed.get(at + LOOK_AHEAD) {
            keys.prefetch(ahead.location);
        }
        hashed[at].0 = hash(keys, hashed[at].1.location);
    }
    hashed
}

/// A table of `pages` pages, or more if the entries do not fit.
fn build(entries: &[(KeyHash, Entry)], mut pages: usize) -> Table {
    loop {
        let mut table = Table::with_pages(pages);
        if entries.iter().all(|&(hash, entry)| table.insert(hash, entry).is_ok()) {
            return table;
        }
        pages = table.pages() + 1;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::super::hash::KeyHasher;
    use super::*;

    /// Item `n` is at location `n`. With `one_partition`, all hashes share their fixed bits.
    struct Numbered {
        hasher: KeyHasher,
        one_partition: bool,
    }

    impl Keys for Numbered {
        fn hash_at(&self, location: Location) -> KeyHash {
            let hash = self.hasher.hash(&location.to_le_bytes());
            if self.one_partition { KeyHash(hash.0 & u64::MAX >> 14) } else { hash }
        }

        fn prefetch(&self, _location: Location) {}
    }

    fn add(index: &mut Index, keys: &Numbered, location: Location) {
        index.insert(keys.hash_at(location), Entry { location, state: !location }, keys);
    }

    fn remove(index: &mut Index, keys: &Numbered, location: Location) {
        let (at, entry) = index.find(keys.hash_at(location), |it| it == location).unwrap();
        assert_eq!(entry.state, !location);
        index.remove(at, keys);
    }

    #[test]
    fn grows_densely_in_small_pieces_and_shrinks_back() {
        for one_partition in [false, true] {
            let keys = Numbered { hasher: KeyHasher::new(7), one_partition };
            let mut index = Index::new();
            for location in 0..300_000 {
                add(&mut index, &keys, location);
                if location > 100_000 {
                    // Keys of one partition make the directory as deep as all partitions would.
                    assert!(index.bytes() < index.len() * if one_partition { 28 } else { 14 });
                }
            }
            assert!(index.tables.iter().all(|table| table.pages() <= MAX_TABLE_PAGES + 1));
            assert_eq!(index.validate(&keys).len(), 300_000);
            for location in 10..300_000 {
                remove(&mut index, &keys, location);
            }
            assert_eq!(index.validate(&keys).len(), 10);
            assert_eq!(index.pages, 1);
        }
    }

    #[test]
    fn trimming_takes_no_more_memory() {
        let keys = Numbered { hasher: KeyHasher::new(7), one_partition: false };
        let (low, high): (Vec<_>, Vec<_>) =
            (0..15_000).partition(|&it| keys.hash_at(it).0 >> 63 == 0);
        let mut index = Index::new();
        (0..15_000).for_each(|location| add(&mut index, &keys, location));
        let remove_and_trim = |index: &mut Index, locations: &[Location]| {
            locations.iter().for_each(|&location| remove(index, &keys, location));
            let before = index.bytes();
            index.trim(keys.hash_at(locations[0]), &keys);
            assert!(index.bytes() <= before, "from {before} to {}", index.bytes());
        };
        // This leaves two dense tables of five pages together, whose merger would have six.
        remove_and_trim(&mut index, &low[1_300..]);
        low[1_300..1_550].iter().for_each(|&location| add(&mut index, &keys, location));
        remove_and_trim(&mut index, &high[2_090..]);
        assert_eq!((index.tables.len(), index.pages), (2, 5));
        remove_and_trim(&mut index, &high[2_000..2_090]);
        assert_eq!(index.validate(&keys).len(), 3_550);
    }

    #[test]
    fn a_scan_sees_each_lasting_entry_once_while_tables_split_and_merge() {
        let keys = Numbered { hasher: KeyHasher::new(9), one_partition: false };
        let mut index = Index::new();
        (0..3_000).for_each(|location| add(&mut index, &keys, location));
        let (mut seen, mut from, mut crowded) = (HashSet::new(), Some(KeyHash(0)), false);
        while let Some(start) = from {
            let (entries, next) = index.scan(start, 300, &keys);
            for (_, entry) in entries.iter().filter(|(_, entry)| entry.location < 3_000) {
                assert!(seen.insert(entry.location));
            }
            from = next;
            let change = if crowded { remove } else { add };
            (3_000..30_000).for_each(|location| change(&mut index, &keys, location));
            crowded = !crowded;
        }
        assert_eq!(seen.len(), 3_000);
    }
}
