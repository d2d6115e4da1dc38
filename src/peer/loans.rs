//! What a copy holder and a key's owner add to a read.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3Default;

/// How long a key is lent for, which is the longest that a silent copy holder delays a write.
/// Whoever takes over from a lost owner waits this long too.
pub(crate) const COPY_LEASE: Duration = Duration::from_secs(1);

/// Tells one value of a key from another. The token alone would not: a client may choose it, and
/// a server may keep none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stamp {
    cas: u64,
    checksum: u64,
}

impl Stamp {
    pub(crate) fn new<'a>(cas: u64, value: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut hasher = Xxh3Default::new();
        value.for_each(|chunk| hasher.update(chunk));
        Self { cas, checksum: hasher.digest() }
    }

    pub(crate) fn is_of<'a>(self, cas: u64, value: impl Iterator<Item = &'a [u8]>) -> bool {
        self.cas == cas && self == Self::new(cas, value)
    }
}

/// What a copy holder sends with a read.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Borrow {
    /// The copy holder, if it wants a lease.
    pub lease_to: Option<u64>,
    /// Of the copy that it has.
    pub stamp: Option<Stamp>,
}

/// What the owner sends with the outcome.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Loan {
    /// A count of the key's updates, in which the old ones fade.
    pub updates: f32,
    /// Counted from when the holder asked. 0 is no lease.
    pub lease_millis: u16,
    /// The copy holder's copy stands, and the value is left out.
    pub unchanged: bool,
}
