//! What the policy remembers about keys that have left: a few bits for each, called its memo.
//!
//! ```text
//! set:    | newest entry | ... | oldest entry |    8 entries of 16 bits
//! entry:  | fingerprint: 10 bits | memo: 6 bits |  0 if empty
//! ```
//!
//! The table grows by linear hashing, one set at a time. Entries cannot be rehashed, so a new set
//! starts as a copy of the one that it splits from, and entries in the wrong half age out.

use super::hash::KeyHash;
use crate::memory::{PAGE_BYTES, Page, prefetch};
use crate::policy::{MEMO_BITS, Memo};

const WAYS: usize = 8;
type Set = [u16; WAYS];
const PAGE_SETS: usize = PAGE_BYTES / size_of::<Set>();
const STEP_SETS: usize = 8;
const MEMO_MASK: u16 = (1 << MEMO_BITS) - 1;

pub(super) const ENTRY_BYTES: usize = size_of::<u16>();

#[derive(Default)]
pub(super) struct History {
    pages: Vec<Page>,
    sets: usize,
}

impl History {
    pub(super) fn bytes(&self) -> usize {
        self.pages.len() * PAGE_BYTES
    }

    /// Raises the capacity by a step, if it is below `entries`.
    #[inline]
    pub(super) fn grow_towards(&mut self, entries: usize) {
        for _ in 0..entries.div_ceil(WAYS).saturating_sub(self.sets).min(STEP_SETS) {
            self.add_set();
        }
    }

    /// Lowers the capacity by a step, if it is well above `entries`.
    #[inline]
    pub(super) fn shrink_towards(&mut self, entries: usize) {
        let wanted = entries.div_ceil(WAYS);
        if self.sets > wanted + wanted / 8 + STEP_SETS {
            self.sets -= STEP_SETS;
            self.pages.truncate(self.sets.div_ceil(PAGE_SETS));
        }
    }

    fn add_set(&mut self) {
        if self.sets == self.pages.len() * PAGE_SETS {
            self.pages.push(Page::dirty());
        }
        let copy = match self.sets.checked_ilog2() {
            Some(level) => *self.set_mut(self.sets - (1 << level)),
            None => Set::default(),
        };
        *self.set_mut(self.sets) = copy;
        self.sets += 1;
    }

    #[inline]
    fn set_mut(&mut self, number: usize) -> &mut Set {
        let sets: &mut [Set; PAGE_SETS] = bytemuck::cast_mut(&mut *self.pages[number / PAGE_SETS]);
        &mut sets[number % PAGE_SETS]
    }

    /// The number of the key's set and its fingerprint, which is never 0.
    #[inline]
    fn locate(&self, hash: KeyHash) -> Option<(usize, u16)> {
        let bits = hash.remixed();
        let mask = (2 << self.sets.checked_ilog2()?) - 1;
        let number = bits as usize & mask;
        let number = if number < self.sets { number } else { number & mask >> 1 };
        Some((number, ((bits >> 36) as u16 & !MEMO_MASK).max(MEMO_MASK + 1)))
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: KeyHash) {
        if let Some((number, _)) = self.locate(hash) {
            prefetch(&self.pages[number / PAGE_SETS][..], [number % PAGE_SETS * size_of::<Set>()]);
        }
    }

    pub(super) fn remember(&mut self, hash: KeyHash, memo: Memo) {
        if let Some((number, fingerprint)) = self.locate(hash) {
            let set = self.set_mut(number);
            set.copy_within(..WAYS - 1, 1);
            set[0] = fingerprint | u16::from(memo) & MEMO_MASK;
        }
    }

    /// Returns the key's memo, and forgets it.
    pub(super) fn recall(&mut self, hash: KeyHash) -> Option<Memo> {
        let (number, fingerprint) = self.locate(hash)?;
        let set = self.set_mut(number);
        let way = set.iter().position(|entry| entry & !MEMO_MASK == fingerprint)?;
        let memo = (set[way] & MEMO_MASK) as Memo;
        set.copy_within(way + 1.., way);
        set[WAYS - 1] = 0;
        Some(memo)
    }
}

#[cfg(test)]
mod tests {
    use super::super::hash::KeyHasher;
    use super::*;

    #[test]
    fn recent_keys_survive_growth_and_strangers_are_rarely_recalled() {
        let hasher = KeyHasher::new(3);
        let hash = |number: u32| hasher.hash(&number.to_le_bytes());
        let mut history = History::default();
        (0..5_000).for_each(|_| history.grow_towards(40_000));
        (0..100_000).for_each(|number| history.remember(hash(number), (number % 64) as Memo));
        (0..5_000).for_each(|_| history.grow_towards(80_000));

        let recalled =
            (95_000..100_000).filter(|&n| history.recall(hash(n)) == Some((n % 64) as Memo));
        assert!(recalled.count() > 4_950);
        let mistaken = (200_000..210_000).filter(|&n| history.recall(hash(n)).is_some());
        assert!(mistaken.count() < 150);

        (0..10_000).for_each(|_| history.shrink_towards(0));
        assert!(history.bytes() <= PAGE_BYTES);
    }
}
