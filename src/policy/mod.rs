//! Eviction policies.
//!
//! A policy sees events and keeps 32 bits of [`State`] for each item, which the index stores in the
//! item's slot. It never sees keys or values, and keeps no list of items: to evict, the store shows
//! it the states of a few dozen neighbouring slots and it picks one.
//!
//! To add a policy, write one file here and add one line to `POLICIES`. A program that embeds the
//! server gives its own to [`Server::set_policy`](crate::Server::set_policy).

mod forecast;
mod lru;
mod our;
mod protection;
mod s3fifo;
mod search;

/// What a policy knows about one resident item.
pub type State = u32;

/// What a policy remembers about a key that has left, in the low [`MEMO_BITS`] bits.
pub type Memo = u8;

/// How many bits of a [`Memo`] are kept.
pub const MEMO_BITS: u32 = 6;
const MEMO_MASK: Memo = (1 << MEMO_BITS) - 1;

/// Why an item left the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Departure {
    /// The policy chose it.
    Evicted,
    /// Its lifetime ended.
    Expired,
    /// A client deleted it.
    Deleted,
    /// It belongs to another node now.
    Moved,
}

/// Decides what a full cache gives up. Each shard of the store has its own instance, and calls it
/// under the shard's lock.
///
/// The store calls [`inserted`](Self::inserted) or [`adopted`](Self::adopted) once for each item,
/// then any of [`protect`](Self::protect), [`read`](Self::read) and [`updated`](Self::updated), then
/// [`removed`](Self::removed) once. Sizes are the memory that an item takes, in the unit of
/// [`resize`](Self::resize).
///
/// The policy must accept every item, and should not choose one that was written moments ago:
/// clients expect to read back what they stored.
pub trait Policy: Send {
    /// Gives the size of the cache, before any other call and whenever it changes.
    fn resize(&mut self, capacity: u64);

    /// How many departed keys to remember for each resident one. The store may keep fewer.
    fn history_ratio(&self) -> f32 {
        0.0
    }

    /// A read found nothing. `key` is a hash of the key.
    fn missed(&mut self, key: u64) {
        let _ = key;
    }

    /// A key that was absent has been written. `memo` is what [`removed`](Self::removed) returned
    /// for it, if that is still remembered; about once in a hundred it belongs to another key.
    fn inserted(&mut self, key: u64, size: u32, memo: Option<Memo>) -> State;

    /// An item has come from another node, a snapshot or another policy. `memo` is all eight bits of
    /// what [`popularity`](Self::popularity) said there, perhaps under a different policy.
    fn adopted(&mut self, key: u64, size: u32, memo: Option<Memo>) -> State {
        self.inserted(key, size, memo.map(|memo| memo & MEMO_MASK))
    }

    /// The item that was just inserted may be a lock or a login, even if a miss came before it.
    fn protect(&mut self, state: State) -> State {
        state
    }

    /// A read found the item.
    fn read(&mut self, state: State) -> State;

    /// The item has been overwritten or invalidated.
    fn updated(&mut self, state: State, size: u32) -> State;

    /// The item has left. Returns what to remember about its key.
    fn removed(&mut self, state: State, why: Departure) -> Option<Memo>;

    /// What another node should remember about an item that is moving there.
    fn popularity(&self, state: State) -> Option<Memo> {
        let _ = state;
        None
    }

    /// Picks the position of a victim in `sample`, which is never empty, and may rewrite its states.
    /// `None` asks for another sample; after [`max_samples`](Self::max_samples) the store takes any item.
    fn choose(&mut self, sample: &mut [State]) -> Option<usize>;

    /// The most samples that the policy wants to be shown for one eviction.
    fn max_samples(&self) -> usize {
        MAX_SAMPLES
    }
}

/// The most samples shown to a policy for one eviction, unless it asks for more.
pub const MAX_SAMPLES: usize = 256;

/// Makes one instance of a policy.
pub(crate) type Factory = fn() -> Box<dyn Policy>;

pub(crate) const SAMPLEX: &str = "samplex";

const POLICIES: &[(&str, Factory)] = &[
    ("our", boxed::<our::Our>),
    ("lru", boxed::<lru::Lru>),
    ("s3fifo", boxed::<s3fifo::S3Fifo>),
    // For keys that are not chunks. Chunks are weighed as whole items, which takes their keys.
    (SAMPLEX, boxed::<our::Our>),
];

fn boxed<P: Policy + Default + 'static>() -> Box<dyn Policy> {
    Box::new(P::default())
}

pub(crate) fn names() -> impl Iterator<Item = &'static str> {
    POLICIES.iter().map(|(name, _)| *name)
}

pub(crate) fn factory(name: &str) -> Option<Factory> {
    POLICIES.iter().find(|(known, _)| *known == name).map(|(_, factory)| *factory)
}

/// A size in 7 bits, as a floating-point number with four steps to each doubling.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct SizeCode(u32);

impl SizeCode {
    const BITS: u32 = 7;

    fn of(size: u32) -> Self {
        let rounded = (size.max(1) as f32).to_bits() + (1 << 20);
        Self(((rounded >> 21) - (127 << 2)).min((1 << Self::BITS) - 1))
    }

    fn size(self) -> f32 {
        f32::from_bits((self.0 + (127 << 2)) << 21)
    }
}

/// A run of bits in a [`State`].
#[derive(Clone, Copy)]
struct Field {
    shift: u32,
    bits: u32,
}

impl Field {
    const fn first(bits: u32) -> Self {
        Self { shift: 0, bits }
    }

    const fn then(self, bits: u32) -> Self {
        assert!(self.shift + self.bits + bits <= State::BITS);
        Self { shift: self.shift + self.bits, bits }
    }

    const fn max(self) -> u32 {
        (1 << self.bits) - 1
    }

    #[inline]
    const fn get(self, state: State) -> u32 {
        (state >> self.shift) & self.max()
    }

    /// Stores the low bits of `value`.
    #[inline]
    const fn set(self, state: State, value: u32) -> State {
        state & !(self.max() << self.shift) | (value & self.max()) << self.shift
    }

    /// How long ago the field was set to the clock, which now reads `now`.
    #[inline]
    const fn age(self, state: State, now: u32) -> u32 {
        now.wrapping_sub(self.get(state)) & self.max()
    }
}

/// A clock that advances by a fixed number of ticks for each fill: as many bytes as the cache holds.
#[derive(Debug, Default)]
struct FillClock {
    /// Ticks, with 32 fractional bits.
    position: u64,
    step_per_byte: u64,
}

impl FillClock {
    fn resize(&mut self, capacity: u64, ticks_per_fill: u32) {
        self.step_per_byte = ((u64::from(ticks_per_fill) << 32) / capacity.max(1)).max(1);
    }

    fn ticks_for(&self, size: u32) -> f64 {
        self.step_per_byte as f64 * f64::from(size) / (1u64 << 32) as f64
    }

    fn advance(&mut self, size: u32) {
        self.position = self.position.wrapping_add(self.step_per_byte.wrapping_mul(size.into()));
    }

    #[inline]
    fn now(&self) -> u32 {
        (self.position >> 32) as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn size_codes_are_within_an_eighth() {
        for size in (0..31).flat_map(|shift| [1u32, 3, 5, 7].map(|odd| (odd << shift) >> 2)) {
            let ratio = SizeCode::of(size).size() / size.max(1) as f32;
            assert!((0.875..=1.125).contains(&ratio), "{size}: {ratio}");
        }
    }
}
