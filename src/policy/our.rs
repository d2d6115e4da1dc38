//! OUR (Optimal Update-based Replacement): evict the item with the lowest score per byte, where
//!
//! ```text
//! score = reads² / (reads + updates)
//! ```
//!
//! That is the item's reads, times the chance that a read finds it unchanged since the last one. So
//! of two items that are read equally often, the one that is updated more often goes first.
//!
//! Where updates are rare that is LFU, which on real traces misses far more than LRU. These
//! additions make it fit for a server:
//!
//! - Time is measured in fills. One fill has passed when as many bytes have been inserted as the
//!   cache holds, and a tick is 1/128 of that. An item's reads fade as fills pass.
//! - The store remembers an evicted key's reads, in a [`Memo`], and they count again if it returns.
//! - Reads in one burst count little.
//! - The write that follows a miss is a refill: the client stores what it fetched from its
//!   database. That is not an update.
//! - The paper may refuse a new item, but a server may not. An item that was just written or read
//!   is on probation, which keeps it from eviction for a sixteenth of a fill.
//! - An item that was written with no miss before it, or rewritten, may exist nowhere else. It is
//!   safe for much longer, within the share of memory that [`Protection`] allows.
//! - The score is not compared directly. With the item's [`Past`] and the time since its last use,
//!   it puts the item in a group, and the [`Forecast`] learns how many hits each group earns. At
//!   first a higher score wins; where recency proves to predict more, the policy leans on recency.

use super::forecast::{Forecast, Group, MAX_AGE};
use super::protection::{self, Class, Protection};
use super::search::{Search, Tier};
use super::{Departure, Field, FillClock, MEMO_BITS, MEMO_MASK, Memo, Policy, SizeCode, State};

/// When the item was last read or written.
const TOUCHED: Field = Field::first(12);
const SIZE: Field = TOUCHED.then(SizeCode::BITS);
/// In units of [`ONE_READ`].
const READS: Field = SIZE.then(7);
/// How many of about the last seven accesses were updates. Once above 0 it stays so, which marks
/// the items that cannot be refilled.
const UPDATES: Field = READS.then(3);
/// A [`Past`].
const PAST: Field = UPDATES.then(3);

const ONE_READ: u32 = 4;
const TICKS_PER_FILL: u32 = 128;
const HALF_LIFE_TICKS: u32 = 16 * TICKS_PER_FILL;
const PROBATION_TICKS: u32 = TICKS_PER_FILL / 16;
const BURST_TICKS: u32 = TICKS_PER_FILL / 20;
const BURST_READ: f32 = 0.1;
const QUICK_READS: u32 = 7;
const POPULAR_READS: u32 = 3 * ONE_READ;
const TICKS_PER_STEP: u32 = TICKS_PER_FILL / protection::STEPS as u32;
/// Above its reads, the memo of a protected item has its age in these units, from 1 to 3.
const MEMO_AGE_TICKS: u32 = protection::ASSURED_STEPS as u32 * TICKS_PER_STEP / 3;
const RECENT_MISSES: usize = 4096;

/// What led up to an item's last access.
#[derive(Clone, Copy)]
enum Past {
    /// A miss on a key that was not remembered.
    New,
    /// That, then more reads at once.
    Burst,
    /// A hit after a gap of under 0.1, 0.4 or 1.6 fills, or more.
    ShortGap,
    MediumGap,
    LongGap,
    VeryLongGap,
    /// A write that no miss asked for.
    Written,
    /// A miss on a key that was remembered.
    Returned,
}

pub(super) struct Our {
    clock: FillClock,
    forecast: Forecast,
    protection: Protection,
    search: Search,
    /// By the items' size codes.
    resident_bytes: u64,
    /// Room that items gave back soon after taking it, as locks do. Filling it again ages nothing.
    returned_bytes: u32,
    most_returned_bytes: u32,
    /// Fingerprints of keys that reads have missed, to tell a refill from an update.
    misses: Box<[u32; RECENT_MISSES]>,
    /// For rounding small counts up or down without bias. It need not be unpredictable.
    random: fastrand::Rng,
    quick_reads: u32,
}

impl Default for Our {
    fn default() -> Self {
        Self {
            clock: FillClock::default(),
            forecast: Forecast::new(TICKS_PER_FILL, PROBATION_TICKS),
            protection: Protection::default(),
            search: Search::default(),
            resident_bytes: 0,
            returned_bytes: 0,
            most_returned_bytes: 0,
            misses: Box::new([0; RECENT_MISSES]),
            random: fastrand::Rng::with_seed(0),
            quick_reads: 0,
        }
    }
}

/// `reads² / (reads + updates)`, in units of [`ONE_READ`]: the reads times their share of all accesses.
#[inline]
fn score(state: State) -> u32 {
    // The last update never fades, so it may be long past.
    let updates = UPDATES.get(state) - u32::from(UPDATES.get(state) == 1);
    READS.get(state) * (UPDATES.max() + 1 - updates) / (UPDATES.max() + 1)
}

/// The group of an item that was last touched `age` ticks ago.
#[inline]
fn group(state: State, age: u32) -> Group {
    Group::new(score(state), PAST.get(state), age)
}

/// Reads as they count `age` ticks later. The curve is within 3% of exponential decay.
#[inline]
fn faded(reads: u32, age: u32) -> f32 {
    let half_lives = age as f32 / HALF_LIFE_TICKS as f32;
    reads as f32 / (1.0 + half_lives * (0.66 + 0.36 * half_lives))
}

#[inline]
fn bytes_of(state: State) -> u32 {
    SizeCode(SIZE.get(state)).size() as u32
}

#[inline]
fn class_of(state: State) -> Class {
    let reads = READS.get(state);
    Class::new(SizeCode(SIZE.get(state)), reads > 0, reads >= POPULAR_READS)
}

/// For an item that cannot be refilled, how many of the protection's steps ago it was touched.
#[inline]
fn steps_since(state: State, now: u32) -> Option<usize> {
    let ticks = TOUCHED.age(state, now) + TOUCHED.get(state) % TICKS_PER_STEP;
    (UPDATES.get(state) > 0).then_some((ticks / TICKS_PER_STEP) as usize)
}

impl Our {
    #[inline]
    fn age(&self, state: State) -> u32 {
        TOUCHED.age(state, self.clock.now())
    }

    fn advance(&mut self, size: u32) {
        let reused = size.min(self.returned_bytes);
        self.returned_bytes -= reused;
        let before = self.clock.now();
        self.forecast.elapse(self.clock.ticks_for(size - reused));
        self.clock.advance(size - reused);
        let ticks = self.clock.now().wrapping_sub(before);
        if ticks > 0 {
            let steps = ticks.saturating_add(before % TICKS_PER_STEP) / TICKS_PER_STEP;
            self.protection.elapse(steps as usize);
            self.search.renew_patience();
        }
    }

    /// An item has given up `bytes` of its room.
    fn give_back(&mut self, state: State, bytes: u32) {
        if self.age(state) < PROBATION_TICKS {
            self.returned_bytes =
                self.returned_bytes.saturating_add(bytes).min(self.most_returned_bytes);
        }
    }

    /// Adds a state to the sums of memory. Any change of a state is a `count_out`, then this.
    #[inline]
    fn count_in(&mut self, state: State) -> State {
        self.resident_bytes += u64::from(bytes_of(state));
        if let Some(steps) = steps_since(state, self.clock.now()) {
            self.protection.add(class_of(state), steps, bytes_of(state).into());
        }
        state
    }

    #[inline]
    fn count_out(&mut self, state: State) {
        self.resident_bytes -= u64::from(bytes_of(state));
        if let Some(steps) = steps_since(state, self.clock.now()) {
            self.protection.remove(class_of(state), steps, bytes_of(state).into());
        }
    }

    #[inline]
    fn is_protected(&self, state: State) -> bool {
        let steps = steps_since(state, self.clock.now()).unwrap_or(protection::STEPS);
        self.protection.covers(class_of(state), steps)
    }

    /// The state of an item that was last touched `age` ticks ago, with the reads of its memo.
    fn first_state(&self, past: Past, size: u32, memo: Option<Memo>, age: u32) -> State {
        let state = SIZE.set(PAST.set(0, past as u32), SizeCode::of(size).0);
        let state = READS.set(state, (memo.unwrap_or(0) & MEMO_MASK).into());
        TOUCHED.set(state, self.clock.now().wrapping_sub(age))
    }

    fn remembered_reads(&self, state: State) -> Memo {
        let reads = (faded(READS.get(state), self.age(state)) + 0.5) as u32;
        reads.min(MEMO_MASK.into()) as Memo
    }

    /// Records a read that counts as `reads` reads, and what led up to it.
    #[inline]
    fn note_read(&mut self, state: State, reads: f32, past: u32) -> State {
        let touched = PAST.set(self.touch(state, reads), past);
        if UPDATES.get(state) > 0 {
            self.count_out(state);
            self.count_in(touched);
        }
        touched
    }

    /// Records an access that counts as `reads` reads, or as an update if that is none.
    #[inline]
    fn touch(&mut self, state: State, reads: f32) -> State {
        let dice = self.random.u32(..);
        let exact = faded(READS.get(state), self.age(state)) + reads * ONE_READ as f32;
        let rounded = (exact + f32::from(dice as u16) / 65536.0) as u32;
        // This access takes the place of one of the last seven, picked at random.
        let replaced_an_update = ((dice >> 16) * UPDATES.max()) >> 16 < UPDATES.get(state);
        let updates = UPDATES.get(state) + u32::from(reads == 0.0) - u32::from(replaced_an_update);
        let updates = updates.max(UPDATES.get(state).min(1));
        let state = UPDATES.set(READS.set(state, rounded.min(READS.max())), updates);
        TOUCHED.set(state, self.clock.now())
    }

    #[inline]
    fn miss_slot(&mut self, key: u64) -> (&mut u32, u32) {
        (&mut self.misses[key as usize % RECENT_MISSES], (key >> 32) as u32 | 1)
    }
}

impl Policy for Our {
    fn resize(&mut self, capacity: u64) {
        self.clock.resize(capacity, TICKS_PER_FILL);
        let probation_bytes = capacity / u64::from(TICKS_PER_FILL / PROBATION_TICKS);
        self.most_returned_bytes = probation_bytes.try_into().unwrap_or(u32::MAX);
    }

    fn history_ratio(&self) -> f32 {
        3.0
    }

    fn missed(&mut self, key: u64) {
        let (slot, fingerprint) = self.miss_slot(key);
        *slot = fingerprint;
    }

    fn inserted(&mut self, key: u64, size: u32, memo: Option<Memo>) -> State {
        self.forecast.arrived();
        self.advance(size);
        let (slot, fingerprint) = self.miss_slot(key);
        let refill = *slot == fingerprint;
        if refill {
            *slot = 0;
        }
        let (past, reads) = match memo {
            _ if !refill => (Past::Written, 0.0),
            None => (Past::New, 1.0),
            Some(_) => (Past::Returned, 1.0),
        };
        let state = self.touch(self.first_state(past, size, memo, 0), reads);
        self.count_in(state)
    }

    /// The clock stands still, or the items that came first would be old when the last had come.
    fn adopted(&mut self, _key: u64, size: u32, memo: Option<Memo>) -> State {
        self.forecast.arrived();
        let protected_age = u32::from(memo.unwrap_or(0) >> MEMO_BITS).checked_sub(1);
        let age = protected_age.map_or(PROBATION_TICKS, |age| age * MEMO_AGE_TICKS);
        let state = self.first_state(Past::Written, size, memo, age);
        self.count_in(UPDATES.set(state, protected_age.is_some().into()))
    }

    fn protect(&mut self, state: State) -> State {
        self.count_out(state);
        self.count_in(UPDATES.set(state, UPDATES.get(state).max(1)))
    }

    fn read(&mut self, state: State) -> State {
        let (age, past) = (self.age(state), PAST.get(state));
        // Most hits are on items that were read in this same tick. One in a few stands for them all.
        if age == 0 && past != Past::New as u32 && past != Past::Written as u32 {
            self.quick_reads = self.quick_reads.wrapping_add(1);
            return match self.quick_reads.is_multiple_of(QUICK_READS) {
                true => self.note_read(state, BURST_READ * QUICK_READS as f32, past),
                false => state,
            };
        }
        self.forecast.hit(group(state, age), SizeCode(SIZE.get(state)));
        if age <= BURST_TICKS && past != Past::Written as u32 {
            let past = if past == Past::New as u32 { Past::Burst as u32 } else { past };
            return self.note_read(state, BURST_READ, past);
        }
        let past = match age * 10 / TICKS_PER_FILL {
            0 => Past::ShortGap,
            1..4 => Past::MediumGap,
            4..16 => Past::LongGap,
            16.. => Past::VeryLongGap,
        };
        self.note_read(state, 1.0, past as u32)
    }

    fn updated(&mut self, state: State, size: u32) -> State {
        self.count_out(state);
        let resized = SIZE.set(state, SizeCode::of(size).0);
        match bytes_of(resized).checked_sub(bytes_of(state)) {
            Some(0) => {}
            Some(growth) => self.advance(growth),
            None => self.give_back(state, bytes_of(state) - bytes_of(resized)),
        }
        let state = PAST.set(self.touch(resized, 0.0), Past::Written as u32);
        self.count_in(state)
    }

    fn removed(&mut self, state: State, why: Departure) -> Option<Memo> {
        self.forecast.departed();
        self.count_out(state);
        if matches!(why, Departure::Deleted | Departure::Expired) {
            self.give_back(state, bytes_of(state));
        }
        Some(self.remembered_reads(state)).filter(|&reads| reads > 0)
    }

    fn popularity(&self, state: State) -> Option<Memo> {
        let age = (self.age(state) / MEMO_AGE_TICKS).min(2) as Memo;
        let protected_age = if self.is_protected(state) { age + 1 } else { 0 };
        Some(protected_age << MEMO_BITS | self.remembered_reads(state)).filter(|&memo| memo > 0)
    }

    fn choose(&mut self, sample: &mut [State]) -> Option<usize> {
        self.protection.review_if_due(self.resident_bytes);
        let now = self.clock.now();
        for state in &mut *sample {
            *state = TOUCHED.set(*state, now.wrapping_sub(TOUCHED.age(*state, now).min(MAX_AGE)));
        }
        let weight = self.forecast.sample_weight();
        if weight > 0 {
            for &state in &*sample {
                let group = group(state, TOUCHED.age(state, now));
                self.forecast.observe(group, SizeCode(SIZE.get(state)), weight);
            }
        }
        // This loop is most of an eviction's time. It has no branch that depends on an item.
        let (mut lowest, mut counts) = (u64::MAX, 0u32);
        for (at, &state) in sample.iter().enumerate() {
            let age = TOUCHED.age(state, now);
            let worth = self.forecast.worth_per_byte(group(state, age), SizeCode(SIZE.get(state)));
            let tier = Tier::of(self.is_protected(state), age < PROBATION_TICKS);
            counts += 1 << (8 * tier.0);
            // Among equals the oldest goes.
            let rank = u64::from(tier.rank(worth)) << 32 | u64::from(MAX_AGE - age) << 8;
            lowest = lowest.min(rank | at as u64);
        }
        let counts = std::array::from_fn(|tier| counts >> (8 * tier) & 0xff);
        self.forecast.learn_if_due();
        let is_taken = self.search.accepts((lowest >> 32) as u32, counts, self.forecast.items());
        is_taken.then_some(usize::from(lowest as u8))
    }

    fn max_samples(&self) -> usize {
        Search::MAX_SAMPLES
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CAPACITY: u32 = 1 << 24;

    /// An item's reads, updates and size.
    type Usage = (u32, u32, u32);

    /// Uses two items side by side, until neither is protected any more, and returns the victim.
    fn victim(items: [Usage; 2]) -> Usage {
        const ROUNDS: u32 = 24;
        let mut our = Our::default();
        our.resize(CAPACITY.into());
        let mut states = items.map(|(.., size)| our.inserted(0, size, None));
        for round in 0..ROUNDS {
            // Far enough apart not to be a burst.
            our.advance(CAPACITY / 16);
            let due = |total| total * (round + 1) / ROUNDS - total * round / ROUNDS;
            for (state, (reads, updates, size)) in states.iter_mut().zip(items) {
                (0..due(updates)).for_each(|_| *state = our.updated(*state, size));
                (0..due(reads)).for_each(|_| *state = our.read(*state));
            }
        }
        our.advance(2 * CAPACITY);
        items[(0..our.max_samples()).find_map(|_| our.choose(&mut states)).unwrap()]
    }

    #[test]
    fn the_score_is_reads_squared_over_reads_and_updates() {
        for (reads, updates) in [(24, 0), (18, 6), (12, 12), (6, 18), (3, 21), (4, 4)] {
            let state =
                UPDATES.set(READS.set(0, reads * ONE_READ), 8 * updates / (reads + updates));
            assert_eq!(score(state), ONE_READ * reads * reads / (reads + updates));
        }
    }

    #[test]
    fn the_lowest_score_per_byte_goes_first() {
        for (rule, goes, stays) in [
            ("with equal reads and size, the more updated", (12, 96, 100), (12, 0, 100)),
            ("updates outweigh a lead in reads", (20, 240, 100), (12, 0, 100)),
            ("a few updates do not", (4, 0, 100), (24, 3, 100)),
            ("with no updates, the less read", (6, 0, 100), (18, 0, 100)),
            ("with equal scores, the larger", (12, 0, 200), (12, 0, 100)),
            ("twice the score does not pay for four times the size", (16, 0, 400), (8, 0, 100)),
            ("six times the score pays for twice the size", (4, 0, 100), (24, 0, 200)),
        ] {
            assert_eq!([victim([goes, stays]), victim([stays, goes])], [goes; 2], "{rule}");
        }
    }

    #[test]
    fn the_write_after_a_miss_is_a_read_and_any_other_is_an_update() {
        let mut our = Our::default();
        our.missed(7);
        let counts = |state| (READS.get(state), UPDATES.get(state));
        assert_eq!(counts(our.inserted(7, 100, None)), (ONE_READ, 0));
        assert_eq!(counts(our.inserted(8, 100, None)), (0, 1));
    }
}
