//! A Bloom filter of keys. It goes to other nodes and into snapshots, so its hashing is fixed:
//! a key sets bit `(low + n * high) % bits` for `n` from 0 to 3, where `low` and `high` are the
//! halves of its XXH3-128.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

const BITS_PER_KEY: u64 = 4;

/// It takes no memory until it has a key.
#[derive(Debug)]
pub(crate) struct KeyFilter {
    bytes: usize,
    bits: OnceLock<Box<[AtomicU8]>>,
}

/// A filter's bits in base64. It is empty if the filter is.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct PackedFilter(String);

fn places<'a>(bits: &'a [AtomicU8], key: &[u8]) -> impl Iterator<Item = (&'a AtomicU8, u8)> {
    let hash = xxh3_128(key);
    (0..BITS_PER_KEY).map(move |number| {
        let mixed = (hash as u64).wrapping_add(number.wrapping_mul((hash >> 64) as u64));
        let bit = mixed % (8 * bits.len() as u64);
        (&bits[(bit / 8) as usize], 1 << (bit % 8))
    })
}

impl KeyFilter {
    pub(crate) fn new(bytes: usize) -> Self {
        Self { bytes: bytes.max(1), bits: OnceLock::new() }
    }

    pub(super) fn insert(&self, key: &[u8]) {
        let bits = self.bits.get_or_init(|| (0..self.bytes).map(|_| AtomicU8::new(0)).collect());
        places(bits, key).for_each(|(byte, mask)| _ = byte.fetch_or(mask, Relaxed));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.bits.get().is_none()
    }

    pub(crate) fn may_contain(&self, key: &[u8]) -> bool {
        let is_set = |(byte, mask): (&AtomicU8, u8)| byte.load(Relaxed) & mask != 0;
        self.bits.get().is_some_and(|bits| places(bits, key).all(is_set))
    }

    pub(crate) fn pack(&self) -> PackedFilter {
        let bits = self.bits.get().into_iter().flatten().map(|byte| byte.load(Relaxed));
        PackedFilter(BASE64_STANDARD.encode(bits.collect::<Vec<_>>()))
    }

    /// An empty filter gets the size `bytes`. One that cannot be read contains every key.
    pub(crate) fn unpack(packed: &PackedFilter, bytes: usize) -> Self {
        let bits = BASE64_STANDARD.decode(&packed.0).unwrap_or(vec![u8::MAX]);
        if bits.is_empty() {
            return Self::new(bytes);
        }
        let bits: Box<[_]> = bits.into_iter().map(AtomicU8::new).collect();
        Self { bytes: bits.len(), bits: bits.into() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_filter_that_has_travelled_has_all_its_keys_and_few_others() {
        let (filter, key) = (KeyFilter::new(2048), |n: usize| format!("key{n}").into_bytes());
        assert!(KeyFilter::unpack(&filter.pack(), 9).is_empty());
        (0..1000).for_each(|n| filter.insert(&key(n)));
        let filter = KeyFilter::unpack(&filter.pack(), 9);
        assert!((0..1000).all(|n| filter.may_contain(&key(n))));
        assert!((1000..11_000).filter(|&n| filter.may_contain(&key(n))).count() < 50);
        assert!(KeyFilter::unpack(&PackedFilter("?".to_owned()), 9).may_contain(b"any"));
    }
}
