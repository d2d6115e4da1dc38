//! Optimal Update-based Replacement: evict the lowest `reads² / (reads + updates)`, per byte.

use super::{Departure, Field, FillClock, Memo, Policy, SizeCode, State};

const TOUCHED: Field = Field::first(12);
const SIZE: Field = TOUCHED.then(SizeCode::BITS);
/// In eighths.
const READS: Field = SIZE.then(9);
const UPDATES: Field = READS.then(4);

const TICKS_PER_FILL: u32 = 128;
const HALF_LIFE_TICKS: f32 = 8.0 * TICKS_PER_FILL as f32;
const PROBATION_TICKS: u32 = TICKS_PER_FILL / 10;
const BURST_TICKS: u32 = TICKS_PER_FILL / 50;
const MAX_AGE: u32 = 3000;
const RECENT_MISSES: usize = 4096;

pub(super) struct Our {
    clock: FillClock,
    /// Fingerprints of keys that reads have missed, to tell a refill from an update.
    misses: Box<[u16; RECENT_MISSES]>,
}

impl Default for Our {
    fn default() -> Self {
        Self { clock: FillClock::default(), misses: Box::new([0; RECENT_MISSES]) }
    }
}

impl Our {
    fn decay(&self, state: State) -> f32 {
        (-(TOUCHED.age(state, self.clock.now()) as f32) / HALF_LIFE_TICKS).exp2()
    }

    fn touch(&self, state: State, reads: u32, updates: u32) -> State {
        let decay = self.decay(state);
        let add = |field: Field, state, more: u32| {
            let kept = (field.get(state) as f32 * decay).round() as u32;
            field.set(state, (kept + more).min(field.max()))
        };
        TOUCHED.set(add(UPDATES, add(READS, state, reads), updates), self.clock.now())
    }

    fn score(&self, state: State) -> f32 {
        let reads = READS.get(state) as f32 / 8.0 + 0.01;
        let score = reads * reads / (reads + UPDATES.get(state) as f32);
        score * self.decay(state) / SizeCode(SIZE.get(state)).size()
    }
}

impl Policy for Our {
    fn resize(&mut self, capacity: u64) {
        self.clock.resize(capacity, TICKS_PER_FILL);
    }

    fn history_ratio(&self) -> f32 {
        4.0
    }

    fn missed(&mut self, key: u64) {
        self.misses[key as usize % RECENT_MISSES] = (key >> 32) as u16;
    }

    fn inserted(&mut self, key: u64, size: u32, memo: Option<Memo>) -> State {
        self.clock.advance(size);
        let refill =
            std::mem::take(&mut self.misses[key as usize % RECENT_MISSES]) == (key >> 32) as u16;
        let state = READS.set(SIZE.set(0, SizeCode::of(size).0), u32::from(memo.unwrap_or(0)) * 2);
        let state = TOUCHED.set(state, self.clock.now());
        if refill { self.touch(state, 8, 0) } else { self.touch(state, 0, 1) }
    }

    fn read(&mut self, state: State) -> State {
        let burst = TOUCHED.age(state, self.clock.now()) <= BURST_TICKS;
        self.touch(state, if burst { 1 } else { 8 }, 0)
    }

    fn updated(&mut self, state: State, size: u32) -> State {
        SIZE.set(self.touch(state, 0, 1), SizeCode::of(size).0)
    }

    fn removed(&mut self, state: State, _why: Departure) -> Option<Memo> {
        Some((READS.get(self.touch(state, 0, 0)) / 2).min(63) as Memo)
    }

    fn choose(&mut self, sample: &mut [State]) -> Option<usize> {
        let now = self.clock.now();
        for state in sample.iter_mut() {
            *state = TOUCHED.set(*state, now.wrapping_sub(TOUCHED.age(*state, now).min(MAX_AGE)));
        }
        let age = |at: usize| TOUCHED.age(sample[at], now);
        (0..sample.len())
            .filter(|&at| age(at) > PROBATION_TICKS)
            .map(|at| (at, self.score(sample[at])))
            .min_by(|a, b| a.1.total_cmp(&b.1))
            .map(|(at, _)| at)
            .or_else(|| (0..sample.len()).max_by_key(|&at| age(at)))
    }
}
