//! How long [OUR](super::our) keeps items that clients could not fetch again from a database.
//!
//! A login, a lock or a cart exists only in the cache, so losing it costs far more than one miss.
//! Time is counted in steps, of which [`STEPS`] pass while as many bytes are inserted as the cache
//! holds. Such an item is safe from eviction for [`ASSURED_STEPS`] after each use, however large or
//! unpopular it is, and for up to all the steps while that takes little memory.
//!
//! The share of memory is bounded, or items that are rewritten often would push out all others. When
//! more is wanted, it is divided evenly among classes of size and popularity, and a class that wants
//! more than its part keeps its most recently used items. So, as with memcached's slab classes, heavy
//! traffic of one kind does not shorten the lives of another.
//!
//! No item is listed here. There are only sums of bytes, by class and by the step of the last use,
//! from which a review works out up to what age each class is safe.

use super::SizeCode;

/// Ages are counted in steps, and this many make a fill of the cache.
pub(super) const STEPS: usize = 32;
/// At least three eighths of a fill, since the newest step is only partly over.
pub(super) const ASSURED_STEPS: usize = 13;
/// The most of the items' memory that those steps may take.
const ASSURED_SHARE: f32 = 0.6;
/// Later steps are granted until all together take this share.
const EXTENDED_SHARE: f32 = 0.4;
/// They may always take this much, which is enough for classes that hold little.
const LEAST_EXTENSION: f32 = 0.05;
/// The limits are worked out again at each step, and whenever this part of the memory has been used.
const REVIEWS_PER_TURNOVER: u64 = 32;

/// One for each doubling of size.
const SIZES: usize = 32;
/// Never read, seldom read, and popular.
const POPULARITIES: usize = 3;
const CLASSES: usize = SIZES * POPULARITIES;

/// Items that share a part of the protected memory.
#[derive(Clone, Copy)]
pub(super) struct Class(usize);

impl Class {
    #[inline]
    pub(super) fn new(size: SizeCode, is_read: bool, is_popular: bool) -> Self {
        let doubling = (size.0 as usize * SIZES) >> SizeCode::BITS;
        Self(doubling * POPULARITIES + usize::from(is_read) + usize::from(is_popular))
    }
}

pub(super) struct Protection {
    /// For each recent step, as a ring, the bytes in each class that were last used in it.
    bytes: Box<[[u64; CLASSES]; STEPS]>,
    /// The place in the ring of the present step.
    newest: usize,
    /// For each class, how many of the latest steps are safe.
    safe_steps: [u8; CLASSES],
    /// Since the last review.
    added_bytes: u64,
    has_aged: bool,
}

impl Default for Protection {
    fn default() -> Self {
        Self {
            bytes: Box::new([[0; CLASSES]; STEPS]),
            newest: 0,
            safe_steps: [STEPS as u8; CLASSES],
            added_bytes: 0,
            has_aged: false,
        }
    }
}

impl Protection {
    #[inline]
    fn place(&self, age: usize) -> usize {
        (self.newest + STEPS - age) % STEPS
    }

    /// Counts in an item that was last used `age` steps ago.
    #[inline]
    pub(super) fn add(&mut self, class: Class, age: usize, bytes: u64) {
        if age < STEPS {
            self.bytes[self.place(age)][class.0] += bytes;
            self.added_bytes += bytes;
        }
    }

    /// Counts it out again. The age of a very old item can have wrapped round, and then it is not here.
    #[inline]
    pub(super) fn remove(&mut self, class: Class, age: usize, bytes: u64) {
        if age < STEPS {
            let sum = &mut self.bytes[self.place(age)][class.0];
            *sum = sum.saturating_sub(bytes);
        }
    }

    pub(super) fn elapse(&mut self, steps: usize) {
        for _ in 0..steps.min(STEPS) {
            self.newest = (self.newest + 1) % STEPS;
            self.bytes[self.newest].fill(0);
            self.has_aged = true;
        }
    }

    #[inline]
    pub(super) fn covers(&self, class: Class, age: usize) -> bool {
        age < self.safe_steps[class.0].into()
    }

    /// Brings the limits up to date for a cache whose items take `resident_bytes`.
    #[inline]
    pub(super) fn review_if_due(&mut self, resident_bytes: u64) {
        if self.has_aged || self.added_bytes > resident_bytes / REVIEWS_PER_TURNOVER {
            self.review(resident_bytes as f32);
        }
    }

    fn review(&mut self, resident_bytes: f32) {
        (self.has_aged, self.added_bytes) = (false, 0);
        self.safe_steps.fill(0);
        let assured = self.grant(0..ASSURED_STEPS, (resident_bytes * ASSURED_SHARE) as u64);
        let left = resident_bytes * EXTENDED_SHARE - assured as f32;
        self.grant(ASSURED_STEPS..STEPS, left.max(resident_bytes * LEAST_EXTENSION) as u64);
    }

    /// Shares `budget` bytes among the classes that are safe up to `ages`, and returns how many were
    /// taken. The classes that want least are served first, and what they leave goes to the others.
    fn grant(&mut self, ages: std::ops::Range<usize>, budget: u64) -> u64 {
        let mut wishes = Vec::new();
        for class in 0..CLASSES {
            if usize::from(self.safe_steps[class]) == ages.start {
                match ages.clone().map(|age| self.bytes[self.place(age)][class]).sum::<u64>() {
                    0 => self.safe_steps[class] = ages.end as u8,
                    bytes => wishes.push((bytes, class)),
                }
            }
        }
        wishes.sort_unstable();
        let mut taken = 0;
        for (served, &(_, class)) in wishes.iter().enumerate() {
            let limit = taken + (budget - taken) / (wishes.len() - served) as u64;
            for age in ages.clone() {
                let bytes = self.bytes[self.place(age)][class];
                if taken + bytes > limit {
                    break;
                }
                taken += bytes;
                self.safe_steps[class] += 1;
            }
        }
        taken
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_class_that_wants_too_much_shortens_only_its_own_lives() {
        let [light, heavy] = [100, 5000].map(|size| Class::new(SizeCode::of(size), false, false));
        let mut protection = Protection::default();
        for _ in 0..2 * STEPS {
            protection.elapse(1);
            protection.add(light, 0, 10);
            protection.add(heavy, 0, 1000);
        }
        protection.review_if_due(10_000);
        assert!(protection.covers(light, STEPS - 1) && !protection.covers(light, STEPS));
        assert!(protection.covers(heavy, 4) && !protection.covers(heavy, 5));
    }
}
