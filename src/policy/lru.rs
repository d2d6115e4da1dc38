//! Least recently used, where a write counts as a use, as it does in memcached.

use super::{Departure, Memo, Policy, State};

/// Stamps older than this are brought up to it, so that they never wrap round and look new.
const MAX_AGE: u32 = 1 << 30;

/// An item's state is the number of its last use.
#[derive(Default)]
pub(super) struct Lru {
    uses: u32,
}

impl Lru {
    fn stamp(&mut self) -> State {
        self.uses = self.uses.wrapping_add(1);
        self.uses
    }
}

impl Policy for Lru {
    fn resize(&mut self, _capacity: u64) {}

    fn inserted(&mut self, _key: u64, _size: u32, _memo: Option<Memo>) -> State {
        self.stamp()
    }

    fn read(&mut self, _state: State) -> State {
        self.stamp()
    }

    fn updated(&mut self, _state: State, _size: u32) -> State {
        self.stamp()
    }

    fn removed(&mut self, _state: State, _why: Departure) -> Option<Memo> {
        None
    }

    fn choose(&mut self, sample: &mut [State]) -> Option<usize> {
        let oldest = (0..sample.len()).max_by_key(|&at| self.uses.wrapping_sub(sample[at]));
        for state in sample {
            *state = self.uses.wrapping_sub(self.uses.wrapping_sub(*state).min(MAX_AGE));
        }
        oldest
    }
}
