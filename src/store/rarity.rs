//! Which kinds of write are rare.
//!
//! A session is often read, in vain, just before it is first written, and then looks like a refill.
//! But its size or lifetime usually differs from that of the bulk of the refills, which is why
//! memcached's slab classes keep it. Protecting the rarest kinds of write costs little, so the store
//! gives them the benefit of the doubt.

/// Kinds of lifetime: none, then one for each doubling of the seconds.
const LIFETIMES: usize = 24;
/// One for each doubling of the bytes.
const SIZES: usize = 22;
const LEAST_SIZE_LOG: u32 = 5;
/// The rare kinds together make up at most one in this many of the bytes written.
const RARE_SHARE: u64 = 8;
/// The kinds are ranked this often in a cache-full of writes, and the counts fade by one such part.
const RANKINGS_PER_FILL: u64 = 16;

pub(super) struct Rarity {
    bytes: Box<[u64; LIFETIMES * SIZES]>,
    is_common: Box<[bool; LIFETIMES * SIZES]>,
    unranked_bytes: u64,
}

impl Default for Rarity {
    fn default() -> Self {
        Self { bytes: Box::new([0; _]), is_common: Box::new([false; _]), unranked_bytes: 0 }
    }
}

impl Rarity {
    /// Counts a new item in a shard that holds `held` bytes. True if it is of a rare kind.
    #[inline]
    pub(super) fn note(&mut self, bytes: u32, seconds: Option<u32>, held: usize) -> bool {
        let lifetime = seconds.map_or(0, |it| 1 + it.max(1).ilog2() as usize).min(LIFETIMES - 1);
        let size = (bytes.max(1).ilog2().saturating_sub(LEAST_SIZE_LOG) as usize).min(SIZES - 1);
        let kind = lifetime * SIZES + size;
        let is_rare = !self.is_common[kind];
        self.bytes[kind] += u64::from(bytes);
        self.unranked_bytes += u64::from(bytes);
        if self.unranked_bytes > held as u64 / RANKINGS_PER_FILL {
            self.rank();
        }
        is_rare
    }

    #[cold]
    fn rank(&mut self) {
        let mut kinds: Vec<_> = (0..self.bytes.len()).filter(|&it| self.bytes[it] > 0).collect();
        kinds.sort_by_key(|&kind| self.bytes[kind]);
        let (most, mut sum) = (self.bytes.iter().sum::<u64>() / RARE_SHARE, 0);
        for kind in kinds {
            sum += self.bytes[kind];
            self.is_common[kind] = sum > most;
            self.bytes[kind] -= self.bytes[kind].div_ceil(RANKINGS_PER_FILL);
        }
        self.unranked_bytes = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn of_many_equal_kinds_only_a_few_count_as_rare() {
        let mut rarity = Rarity::default();
        let mut round = || (0..20).filter(|it| rarity.note(100, Some(1 << it), 1 << 20)).count();
        assert_eq!((0..1000).map(|_| round()).last(), Some(2));
    }
}
