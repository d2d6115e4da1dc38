//! A Bloom filter of a node's blocks. Its layout is part of the peer protocol, which is why it is
//! not a library's.

use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::BlockId;

const BITS_PER_BLOCK: usize = 16;
const HASHES: u64 = 10;

/// An original and a duplicate of one block set different bits.
#[derive(Clone, Debug, Default)]
pub(crate) struct Digest(pub Vec<u8>);

/// Where a block would be in any digest.
#[derive(Clone, Copy)]
pub(super) struct Probe(u128);

impl Probe {
    pub(super) fn new(id: BlockId, original: bool) -> Self {
        Self(xxh3_128_with_seed(&id.to_le_bytes(), original.into()))
    }

    /// Each byte's number, and a bit of it.
    fn places(self, bytes: usize) -> impl Iterator<Item = (usize, u8)> {
        let (first, step) = (self.0 as u64, (self.0 >> 64) as u64);
        (0..HASHES).map(move |nth| {
            let hash = first.wrapping_add(nth.wrapping_mul(step));
            let bit = ((u128::from(hash) * (bytes as u128 * 8)) >> 64) as usize;
            (bit / 8, 1 << (bit % 8))
        })
    }
}

impl Digest {
    pub(super) fn for_blocks(blocks: usize) -> Self {
        Self(vec![0; blocks.max(32) * BITS_PER_BLOCK / 8])
    }

    pub(crate) fn insert(&mut self, id: BlockId, original: bool) {
        Probe::new(id, original).places(self.0.len()).for_each(|(at, bit)| self.0[at] |= bit);
    }

    pub(super) fn contains(&self, probe: Probe) -> bool {
        !self.0.is_empty() && probe.places(self.0.len()).all(|(at, bit)| self.0[at] & bit != 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_finds_what_it_holds_and_mistakes_about_one_in_two_thousand() {
        let mut digest = Digest::for_blocks(10_000);
        (0..10_000).for_each(|id| digest.insert(id, true));
        assert!((0..10_000).all(|id| digest.contains(Probe::new(id, true))));
        let mistakes = (0..200_000).filter(|&id| digest.contains(Probe::new(id, false))).count();
        assert!((50..150).contains(&mistakes), "{mistakes}");
    }
}
