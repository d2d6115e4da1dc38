//! What a shard holds and what has become of its items.

use std::ops::AddAssign;

/// Sizes are counted in steps of 32 bytes up to 512, then in 16 steps for each doubling.
const STEP_BYTES: usize = 32;
const STEPS: usize = 16;
const SIZE_BUCKETS: usize = STEPS * 24;

/// Counts since the start.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Events {
    pub stored: u64,
    pub evicted: u64,
    pub evicted_unfetched: u64,
    pub evicted_with_ttl: u64,
    /// How long the last victim had gone unused.
    pub evicted_idle_seconds: u64,
    pub expired: u64,
    pub expired_unfetched: u64,
    /// Requests that came upon an expired item.
    pub met_expired: u64,
}

/// The items held now.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Census {
    pub items: u64,
    pub bytes: u64,
    sizes: Box<[u64; SIZE_BUCKETS]>,
}

impl Default for Census {
    fn default() -> Self {
        Self { items: 0, bytes: 0, sizes: Box::new([0; SIZE_BUCKETS]) }
    }
}

impl Census {
    /// Counts an item in, with `change` 1, or out, with -1.
    #[inline]
    pub(super) fn count(&mut self, item_bytes: usize, change: i64) {
        let steps = (item_bytes - 1) / STEP_BYTES;
        let doublings = (steps / STEPS).max(1).ilog2() as usize;
        let bucket = &mut self.sizes[doublings * STEPS + (steps >> doublings)];
        *bucket = bucket.wrapping_add_signed(change);
        self.items = self.items.wrapping_add_signed(change);
        self.bytes = self.bytes.wrapping_add_signed(change * item_bytes as i64);
    }

    /// The upper size and the item count of each bucket that is not empty.
    pub(crate) fn sizes(&self) -> impl Iterator<Item = (usize, u64)> {
        self.sizes.iter().enumerate().filter(|(_, count)| **count > 0).map(|(bucket, &count)| {
            let doublings = (bucket / STEPS).saturating_sub(1);
            (((bucket - doublings * STEPS + 1) << doublings) * STEP_BYTES, count)
        })
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct StoreStats {
    pub census: Census,
    pub events: Events,
    pub index_bytes: u64,
    pub history_bytes: u64,
    /// The longest that an item has gone unused, among a sample of each shard's.
    pub oldest_idle_seconds: u64,
}

impl AddAssign<&Self> for StoreStats {
    fn add_assign(&mut self, other: &Self) {
        self.census.items += other.census.items;
        self.census.bytes += other.census.bytes;
        for (sum, count) in self.census.sizes.iter_mut().zip(other.census.sizes.iter()) {
            *sum += count;
        }
        let (sum, events) = (&mut self.events, other.events);
        sum.stored += events.stored;
        sum.evicted += events.evicted;
        sum.evicted_unfetched += events.evicted_unfetched;
        sum.evicted_with_ttl += events.evicted_with_ttl;
        sum.evicted_idle_seconds = sum.evicted_idle_seconds.max(events.evicted_idle_seconds);
        sum.expired += events.expired;
        sum.expired_unfetched += events.expired_unfetched;
        sum.met_expired += events.met_expired;
        self.oldest_idle_seconds = self.oldest_idle_seconds.max(other.oldest_idle_seconds);
        self.index_bytes += other.index_bytes;
        self.history_bytes += other.history_bytes;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_item_is_listed_under_a_size_just_above_its_own() {
        for bytes in [13, 32, 33, 512, 513, 1024, 1025, 5000, 1 << 20, (1 << 30) + (1 << 21)] {
            let mut census = Census::default();
            census.count(bytes, 1);
            let [(size, 1)] = census.sizes().collect::<Vec<_>>()[..] else { panic!("one bucket") };
            assert!(size >= bytes && size < bytes + 32 + bytes / 16, "{bytes} under {size}");
        }
    }
}
