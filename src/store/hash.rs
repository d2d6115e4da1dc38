//! How keys are hashed.

use std::hash::Hasher;

use foldhash::SharedSeed;
use foldhash::quality::FoldHasher;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::Partition;
use crate::base::{ChunkKey, MAX_PARTITIONS};

/// How many leading bits of a [`KeyHash`] are the same in every process.
const FIXED_BITS: u32 = MAX_PARTITIONS.ilog2();
const SHARD_SHIFT: u32 = 27;
pub(super) const MAX_SHARDS: usize = 1024;

/// A key's position in the index.
///
/// ```text
///  63        50 49     37 36    27 26  15 14     8 7   0
/// | partition  | table   | shard  | page | bucket | tag |
/// | fixed hash |              seeded hash               |
/// ```
///
/// The top bits are those of XXH3-64, so the keys of one cluster partition lie together. The rest
/// are seeded at random, so that no client can choose keys that collide. The chunks of one item
/// share a partition and a shard.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize,
)]
pub(crate) struct KeyHash(pub u64);

/// The partition of a key among `count`, a power of two: the top bits of its fixed hash. A chunk
/// goes by the name of its item.
#[inline]
pub(crate) fn partition_of(key: &[u8], count: usize) -> Partition {
    partition_of_name(ChunkKey::parse(key).map_or(key, |chunk| chunk.item), count)
}

#[inline]
pub(super) fn partition_of_name(name: &[u8], count: usize) -> Partition {
    KeyHash(xxh3_64(name)).partition(count)
}

impl KeyHash {
    #[inline]
    pub(crate) fn partition(self, count: usize) -> Partition {
        (((self.0 >> 32) * count as u64) >> 32) as Partition
    }

    pub(super) fn first_of(partition: Partition, count: usize) -> Self {
        Self(((u64::from(partition) << 32) / count as u64) << 32)
    }

    /// Never 0, which marks an empty slot.
    #[inline]
    pub(super) fn tag(self) -> u8 {
        (self.0 as u8).max(1)
    }

    #[inline]
    pub(super) fn bucket(self) -> usize {
        (self.0 >> 8) as usize & 127
    }

    #[inline]
    pub(super) fn page(self, pages: usize) -> usize {
        (((self.0 >> 15) as usize & 0xfff) * pages) >> 12
    }

    /// A number below [`MAX_SHARDS`].
    #[inline]
    pub(super) fn shard_bits(self) -> usize {
        (self.0 >> SHARD_SHIFT) as usize % MAX_SHARDS
    }

    /// Its shard among `count`.
    #[inline]
    pub(super) fn shard(self, count: usize) -> usize {
        self.shard_bits() * count / MAX_SHARDS
    }

    /// Bits that are independent of the position in the index.
    #[inline]
    pub(super) fn remixed(self) -> u64 {
        let product = u128::from(self.0) * 0x9e37_79b9_7f4a_7c15;
        product as u64 ^ (product >> 64) as u64
    }
}

#[derive(Clone, Debug)]
pub(crate) struct KeyHasher {
    seed: u64,
    secrets: SharedSeed,
}

impl KeyHasher {
    pub(crate) fn new(seed: u64) -> Self {
        Self { seed, secrets: SharedSeed::from_u64(seed) }
    }

    #[inline(always)]
    pub(crate) fn hash(&self, key: &[u8]) -> KeyHash {
        const FIXED: u64 = !(u64::MAX >> FIXED_BITS);
        const SHARD: u64 = (MAX_SHARDS as u64 - 1) << SHARD_SHIFT;
        let seeded = self.seeded(key);
        KeyHash(match ChunkKey::parse(key) {
            None => xxh3_64(key) & FIXED | seeded & !FIXED,
            Some(chunk) => {
                xxh3_64(chunk.item) & FIXED
                    | self.seeded(chunk.item) & SHARD
                    | seeded & !(FIXED | SHARD)
            }
        })
    }

    /// A cheaper hash that has only the key's page, bucket and tag right.
    #[inline]
    pub(super) fn within_table(&self, key: &[u8]) -> KeyHash {
        KeyHash(self.seeded(key))
    }

    /// A hash that leads to the shard of the item's chunks.
    pub(super) fn of_item(&self, name: &[u8]) -> KeyHash {
        KeyHash(self.seeded(name))
    }

    #[inline]
    fn seeded(&self, bytes: &[u8]) -> u64 {
        let mut hasher = FoldHasher::with_seed(self.seed, &self.secrets);
        hasher.write(bytes);
        hasher.finish()
    }
}
