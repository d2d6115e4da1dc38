//! OUR: evict the item with the lowest `reads² / (reads + updates)`, per byte.
//!
//! Taken literally that is LFU, which on real traces misses far more than LRU. These additions make
//! it fit for a server:
//!
//! - Time is measured in cache-fulls of insertions, and reads fade with it.
//! - Reads outlive eviction, in the store's history.
//! - Reads in one burst count little.
//! - The write that follows a miss is a refill, not an update.
//! - Nothing is refused. An item that was just written or read is safe for a short while.
//! - The score, the gap before the last read and the time since then put an item in a group, and
//!   the [`Forecast`] learns how many hits each group earns. So where recency predicts more than
//!   frequency, the policy leans on recency.

use super::forecast::{Forecast, Group, MAX_AGE};
use super::{Departure, Field, FillClock, MEMO_BITS, Memo, Policy, SizeCode, State};

/// When the item was last read or written.
const TOUCHED: Field = Field::first(12);
const SIZE: Field = TOUCHED.then(SizeCode::BITS);
/// In units of [`ONE_READ`].
const READS: Field = SIZE.then(7);
/// How many of about the last seven accesses were updates.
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
/// Samples in which every item is on probation before the oldest is taken anyway.
const PATIENCE: u32 = 8;
const RECENT_MISSES: usize = 4096;

/// What led up to an item's last access.
#[derive(Clone, Copy)]
enum Past {
    /// A miss on a key that was not remembered.
    New,
    /// That, then more reads at once.
    Burst,
    /// A hit after a gap of under 0.1, 0.4 or 1.6 cache-fulls, or more.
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
    /// Fingerprints of keys that reads have missed, to tell a refill from an update.
    misses: Box<[u16; RECENT_MISSES]>,
    /// For rounding small counts up or down without bias. It need not be unpredictable.
    random: fastrand::Rng,
    protected_samples: u32,
    quick_reads: u32,
}

impl Default for Our {
    fn default() -> Self {
        Self {
            clock: FillClock::default(),
            forecast: Forecast::new(TICKS_PER_FILL, PROBATION_TICKS),
            misses: Box::new([0; RECENT_MISSES]),
            random: fastrand::Rng::with_seed(0),
            protected_samples: 0,
            quick_reads: 0,
        }
    }
}

/// The group of an item that was last touched `age` ticks ago.
#[inline]
fn group(state: State, age: u32) -> Group {
    // reads² / (reads + updates) is the reads times their share of all accesses.
    let score = READS.get(state) * (UPDATES.max() + 1 - UPDATES.get(state)) / (UPDATES.max() + 1);
    Group::new(score, PAST.get(state), age)
}

/// Reads as they count `age` ticks later. The curve is within 3% of exponential decay.
#[inline]
fn faded(reads: u32, age: u32) -> f32 {
    let half_lives = age as f32 / HALF_LIFE_TICKS as f32;
    reads as f32 / (1.0 + half_lives * (0.66 + 0.36 * half_lives))
}

impl Our {
    #[inline]
    fn age(&self, state: State) -> u32 {
        TOUCHED.age(state, self.clock.now())
    }

    fn advance(&mut self, size: u32) {
        self.forecast.elapse(self.clock.ticks_for(size));
        self.clock.advance(size);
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
        let state = UPDATES.set(READS.set(state, rounded.min(READS.max())), updates);
        TOUCHED.set(state, self.clock.now())
    }

    #[inline]
    fn miss_slot(&mut self, key: u64) -> (&mut u16, u16) {
        (&mut self.misses[key as usize % RECENT_MISSES], (key >> 24) as u16 | 1)
    }
}

impl Policy for Our {
    fn resize(&mut self, capacity: u64) {
        self.clock.resize(capacity, TICKS_PER_FILL);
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
        let state = SIZE.set(PAST.set(0, past as u32), SizeCode::of(size).0);
        let state = READS.set(state, memo.unwrap_or(0).into());
        self.touch(TOUCHED.set(state, self.clock.now()), reads)
    }

    fn read(&mut self, state: State) -> State {
        let (age, past) = (self.age(state), PAST.get(state));
        // Most hits are on items that were read in this same tick. One in a few stands for them all.
        if age == 0 && past != Past::New as u32 && past != Past::Written as u32 {
            self.quick_reads = self.quick_reads.wrapping_add(1);
            return match self.quick_reads.is_multiple_of(QUICK_READS) {
                true => self.touch(state, BURST_READ * QUICK_READS as f32),
                false => state,
            };
        }
        self.forecast.hit(group(state, age), SizeCode(SIZE.get(state)));
        if age <= BURST_TICKS && past != Past::Written as u32 {
            let past = if past == Past::New as u32 { Past::Burst as u32 } else { past };
            return PAST.set(self.touch(state, BURST_READ), past);
        }
        let past = match age * 10 / TICKS_PER_FILL {
            0 => Past::ShortGap,
            1..4 => Past::MediumGap,
            4..16 => Past::LongGap,
            16.. => Past::VeryLongGap,
        };
        PAST.set(self.touch(state, 1.0), past as u32)
    }

    fn updated(&mut self, state: State, size: u32) -> State {
        let (old, new) = (SizeCode(SIZE.get(state)), SizeCode::of(size));
        if new.0 > old.0 {
            self.advance((new.size() - old.size()) as u32);
        }
        SIZE.set(PAST.set(self.touch(state, 0.0), Past::Written as u32), new.0)
    }

    fn removed(&mut self, state: State, _why: Departure) -> Option<Memo> {
        self.forecast.departed();
        self.popularity(state)
    }

    fn popularity(&self, state: State) -> Option<Memo> {
        let reads = (faded(READS.get(state), self.age(state)) + 0.5) as u32;
        (reads > 0).then_some(reads.min((1 << MEMO_BITS) - 1) as Memo)
    }

    fn choose(&mut self, sample: &mut [State]) -> Option<usize> {
        let now = self.clock.now();
        // Worth is a positive float, so its bits sort as it does. Among equals the oldest goes.
        let mut lowest = u64::MAX;
        for (at, state) in sample.iter_mut().enumerate() {
            let age = TOUCHED.age(*state, now).min(MAX_AGE);
            *state = TOUCHED.set(*state, now.wrapping_sub(age));
            let worth = self.forecast.observe(group(*state, age), SizeCode(SIZE.get(*state)));
            let worth = if age < PROBATION_TICKS { u32::MAX } else { worth.to_bits() };
            lowest = lowest.min(u64::from(worth) << 32 | u64::from(MAX_AGE - age) << 8 | at as u64);
        }
        self.forecast.learn_if_due();
        if lowest >> 32 == u64::from(u32::MAX) && self.protected_samples < PATIENCE {
            self.protected_samples += 1;
            return None;
        }
        self.protected_samples = 0;
        Some(usize::from(lowest as u8))
    }
}
