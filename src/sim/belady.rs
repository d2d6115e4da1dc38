//! The fewest misses that any policy could have, given the whole trace in advance.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;

use super::{Action, Request, Unit};

const NEVER: u32 = u32::MAX;
/// A key's entry in a hash table that is half full.
const KEY_BYTES: u64 = 40;

/// What the bound needs to know of a trace. A step is a read or a write.
pub(super) struct Future {
    reuse: Reuse,
    /// Each key's last step, and the least size with which it can have been cached since.
    last: HashMap<u64, (u32, u32)>,
    steps: u32,
    reads: u64,
    memory_limit: u64,
}

enum Reuse {
    /// For each step, the step that next reads what it left in the cache.
    Steps(Vec<u32>),
    /// How many possible hits have each cost: the item's size times the steps that it must wait.
    Costs(BTreeMap<u64, u64>),
}

impl Future {
    pub(super) fn new(unit: Unit, memory_limit: u64) -> Self {
        let reuse = match unit {
            Unit::Items => Reuse::Steps(Vec::new()),
            Unit::Bytes => Reuse::Costs(BTreeMap::new()),
        };
        Self { reuse, last: HashMap::default(), steps: 0, reads: 0, memory_limit }
    }

    /// True once the trace has outgrown the limits. Nothing more may then be recorded.
    pub(super) fn is_full(&self) -> bool {
        let steps = if let Reuse::Steps(steps) = &self.reuse { size_of_val(&steps[..]) } else { 0 };
        self.steps == NEVER || steps as u64 + self.last.len() as u64 * KEY_BYTES > self.memory_limit
    }

    pub(super) fn record(&mut self, request: &Request, size: u32) {
        if request.action == Action::Delete {
            self.last.remove(&request.key);
            return;
        }
        let (now, is_read) = (self.steps, request.action == Action::Read);
        let earlier = self.last.get(&request.key).copied().filter(|_| is_read);
        self.last.insert(request.key, (now, earlier.map_or(size, |(_, held)| held.min(size))));
        self.steps += 1;
        self.reads += u64::from(is_read);
        match (&mut self.reuse, earlier) {
            (Reuse::Steps(steps), _) => {
                if let Some((then, _)) = earlier {
                    steps[then as usize] = now;
                }
                steps.push(NEVER);
            }
            (Reuse::Costs(costs), Some((then, held))) => {
                let cost = u64::from(held) * u64::from(now - then);
                // Rounding down to nine bits keeps the table small and the bound true.
                let dropped = cost.ilog2().saturating_sub(8);
                *costs.entry(cost >> dropped << dropped).or_default() += 1;
            }
            (Reuse::Costs(_), None) => {}
        }
    }

    pub(super) fn misses(&self, capacity: u64) -> u64 {
        let room = u128::from(capacity) * u128::from(self.steps);
        self.reads
            - match &self.reuse {
                Reuse::Steps(steps) => optimal_hits(steps, capacity),
                Reuse::Costs(costs) => cheapest_hits(costs, room),
            }
    }
}

/// Belady's rule: evict the item whose next read is furthest away. An item is known by that read.
fn optimal_hits(steps: &[u32], capacity: u64) -> u64 {
    let (mut awaited, mut hits) = (BTreeSet::new(), 0);
    for (now, &step) in (0..).zip(steps) {
        if awaited.first() == Some(&now) {
            awaited.pop_first();
            hits += 1;
        } else if awaited.len() as u64 >= capacity {
            awaited.pop_last();
        }
        if step != NEVER {
            awaited.insert(step);
        }
    }
    hits
}

/// The most hits if the capacity had to hold only on average over the trace. `room` is in
/// byte-steps.
fn cheapest_hits(costs: &BTreeMap<u64, u64>, mut room: u128) -> u64 {
    let take = |(&cost, &count): (&u64, &u64)| {
        let taken = (room / u128::from(cost)).min(count.into());
        room -= taken * u128::from(cost);
        taken as u64
    };
    costs.iter().map(take).sum()
}
