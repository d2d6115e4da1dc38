//! S3-FIFO, from "FIFO queues are all you need for cache eviction".
//!
//! New keys enter a small queue, which holds a tenth of the cache. One that is read twice there
//! moves to the main queue; any other is evicted and remembered, and goes straight to the main queue
//! if it returns. The main queue gives an item one more round for each read, up to three.
//!
//! The queues are implicit: an item carries the time at which it joined one, and the oldest member
//! of a sample stands in for the queue's head.

use super::{Departure, Field, FillClock, Memo, Policy, SizeCode, State};

const JOINED: Field = Field::first(22);
const SIZE: Field = JOINED.then(SizeCode::BITS);
const READS: Field = SIZE.then(2);
const QUEUE: Field = READS.then(1);

const SMALL: usize = 0;
const MAIN: usize = 1;
const TICKS_PER_FILL: u32 = 1 << 16;
const READS_TO_PROMOTE: u32 = 2;
/// Only the oldest quarter of the small queue may leave it.
const SMALL_DUE_TICKS: u32 = TICKS_PER_FILL / 10 * 3 / 4;
/// Samples without a due item after which any item of either queue will do.
const PATIENCE: u32 = 32;

#[derive(Default)]
pub(super) struct S3Fifo {
    /// Each queue's clock advances with the bytes that join it.
    clocks: [FillClock; 2],
    bytes: [u64; 2],
    fruitless_samples: u32,
}

fn queue_of(state: State) -> usize {
    QUEUE.get(state) as usize
}

fn size_of(state: State) -> u64 {
    SizeCode(SIZE.get(state)).size() as u64
}

impl S3Fifo {
    fn join(&mut self, state: State, queue: usize, reads: u32) -> State {
        self.bytes[queue] += size_of(state);
        self.clocks[queue].advance(size_of(state) as u32);
        let state = QUEUE.set(READS.set(state, reads), queue as u32);
        JOINED.set(state, self.clocks[queue].now())
    }

    fn leave(&mut self, state: State) {
        self.bytes[queue_of(state)] -= size_of(state);
    }

    fn age(&self, state: State) -> u32 {
        JOINED.age(state, self.clocks[queue_of(state)].now())
    }

    /// The sample's stand-in for the head of the queue that is over its share.
    fn head(&self, sample: &[State]) -> Option<usize> {
        let queue = if self.bytes[SMALL] * 9 >= self.bytes[MAIN] { SMALL } else { MAIN };
        let due = |state: State| {
            queue_of(state) == queue && (queue == MAIN || self.age(state) >= SMALL_DUE_TICKS)
        };
        (0..sample.len())
            .filter(|&at| self.fruitless_samples >= PATIENCE || due(sample[at]))
            .max_by_key(|&at| self.age(sample[at]))
    }
}

impl Policy for S3Fifo {
    fn resize(&mut self, capacity: u64) {
        for clock in &mut self.clocks {
            clock.resize(capacity, TICKS_PER_FILL);
        }
    }

    fn history_ratio(&self) -> f32 {
        0.9
    }

    fn inserted(&mut self, _key: u64, size: u32, memo: Option<Memo>) -> State {
        let queue = if memo.is_some() { MAIN } else { SMALL };
        self.join(SIZE.set(0, SizeCode::of(size).0), queue, 0)
    }

    fn read(&mut self, state: State) -> State {
        READS.set(state, (READS.get(state) + 1).min(READS.max()))
    }

    /// A rewritten item goes to the back of its queue, so that it can be read back.
    fn updated(&mut self, state: State, size: u32) -> State {
        let queue = queue_of(state);
        self.leave(state);
        let state = SIZE.set(state, SizeCode::of(size).0);
        self.bytes[queue] += size_of(state);
        JOINED.set(state, self.clocks[queue].now())
    }

    fn removed(&mut self, state: State, why: Departure) -> Option<Memo> {
        self.leave(state);
        (why != Departure::Evicted || queue_of(state) == SMALL).then_some(0)
    }

    fn popularity(&self, state: State) -> Option<Memo> {
        (queue_of(state) == MAIN || READS.get(state) >= READS_TO_PROMOTE).then_some(0)
    }

    fn choose(&mut self, sample: &mut [State]) -> Option<usize> {
        let Some(at) = self.head(sample) else {
            self.fruitless_samples += 1;
            return None;
        };
        let state = sample[at];
        let reads_left = match (queue_of(state), READS.get(state)) {
            (SMALL, READS_TO_PROMOTE..) => 0,
            (MAIN, reads @ 1..) => reads - 1,
            _ => {
                self.fruitless_samples = 0;
                return Some(at);
            }
        };
        self.leave(state);
        sample[at] = self.join(state, MAIN, reads_left);
        None
    }
}
