//! Copies of hot keys, kept away from their owners. No I/O: nodes, the client and the simulator
//! all use this.
//!
//! A holder counts its own reads of each key, and the owner tells it the key's updates. A [`Table`]
//! keeps the copies with the highest reads² / (reads + updates) per byte, which is OUR's rule as
//! published: a copy may be refused, since its item is safe elsewhere.
//!
//! A copy is served only when the owner has just said that it stands (poll-each-read), or under a
//! lease during which the owner changes nothing without recalling it (call-back).

pub(crate) mod holder;
pub(crate) mod owner;
mod table;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3Default;

pub(crate) use self::table::{Read, Rules, Table, Ticket};
use crate::base::clock::Seconds;

const HALF_LIFE_SECONDS: f32 = 4.0;

/// A count of events in which the old ones fade.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Recent {
    count: f32,
    as_of: Seconds,
}

impl Recent {
    pub(crate) fn at(self, now: Seconds) -> f32 {
        match now.saturating_sub(self.as_of) {
            0 => self.count,
            seconds => self.count * (-(seconds as f32) / HALF_LIFE_SECONDS).exp2(),
        }
    }

    pub(crate) fn add_one(&mut self, now: Seconds) {
        *self = Self { count: self.at(now) + 1.0, as_of: self.as_of.max(now) };
    }
}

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

/// What a holder sends with a read.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Borrow {
    /// The holder, if it wants a lease.
    pub lease_to: Option<u64>,
    /// Of the copy that it has.
    pub stamp: Option<Stamp>,
}

/// What the owner sends with the outcome.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Loan {
    /// The key's [`Recent`] updates.
    pub updates: f32,
    /// Counted from when the holder asked. 0 is no lease.
    pub lease_millis: u16,
    /// The holder's copy stands, and the value is left out.
    pub unchanged: bool,
}
