//! What can be done to a key, and what can come of it, whichever protocol asked.
//!
//! These types also travel between nodes, so the order of their fields and variants is fixed.

use std::sync::Arc;

use arrayvec::ArrayVec;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::clock::{Seconds, Step};
use crate::memory::Blob;

pub(crate) const MAX_KEY_BYTES: usize = 250;
/// The most that a cluster can divide its keys into.
pub(crate) const MAX_PARTITIONS: usize = 1 << 14;

/// In a cluster, reading this key lists the nodes.
pub(crate) const DISCOVERY_KEY: &[u8] = b"AmazonElastiCache:cluster";

/// A lifetime as clients give it: 0 is for ever, up to 30 days is relative, more is a Unix time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Ttl(pub u32);

impl Ttl {
    pub(crate) const MAX_RELATIVE: u32 = 30 * 24 * 3600;

    /// A negative lifetime has already ended.
    pub(crate) fn from_signed(seconds: i64) -> Self {
        match seconds {
            ..0 => Self(Self::MAX_RELATIVE + 1),
            _ => Self(u32::try_from(seconds).unwrap_or(u32::MAX)),
        }
    }

    #[inline]
    pub(crate) fn expiry(self, now: Seconds) -> Expiry {
        match self.0 {
            0 => Expiry::NEVER,
            relative @ ..=Self::MAX_RELATIVE => Expiry(now.saturating_add(relative)),
            absolute => Expiry(Step::measure().cache_time(absolute)),
        }
    }

    /// As the delay of a flush, where 0 is at once.
    pub(crate) fn flush_time(self, now: Seconds) -> Expiry {
        if self == Self(0) { Expiry(now) } else { self.expiry(now) }
    }
}

/// The first second in which an item is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Expiry(pub Seconds);

impl Expiry {
    pub(crate) const NEVER: Self = Self(Seconds::MAX);

    #[inline]
    pub(crate) fn has_passed(self, now: Seconds) -> bool {
        self.0 <= now
    }

    /// Seconds left, or `None` for an item that never expires.
    #[inline]
    pub(crate) fn remaining(self, now: Seconds) -> Option<u32> {
        (self != Self::NEVER).then(|| self.0.saturating_sub(now))
    }
}

/// The size limit on items, which counts what memcached counts so that `-I` means the same.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct ItemLimit {
    pub bytes: usize,
    pub cas: bool,
}

impl ItemLimit {
    #[inline]
    pub(crate) fn allows(self, key_bytes: usize, flags: u32, value_bytes: usize) -> bool {
        let overhead = 51 + if self.cas { 8 } else { 0 } + if flags == 0 { 0 } else { 4 };
        overhead + key_bytes + value_bytes <= self.bytes
    }

    /// Turns a write that is too large into its refusal.
    #[inline]
    pub(crate) fn refusing<'a>(self, key: &[u8], op: Op<'a>) -> Op<'a> {
        match op {
            Op::Put(put) if !self.allows(key.len(), put.flags, put.value.len()) => {
                Op::Reject { reason: Refusal::TooLarge, invalidate: put.invalidates() }
            }
            _ => op,
        }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Op<'a> {
    Get(Get),
    Put(Put<'a>),
    Delete(Delete),
    Count(Count),
    /// A write whose value could not be taken in. With `invalidate`, the old value must not
    /// outlive the client's attempt to replace it.
    Reject {
        reason: Refusal,
        invalidate: bool,
    },
}

impl Op<'_> {
    /// False for a read that leaves any item as it is, unless that is stale.
    #[inline]
    pub(crate) fn may_change(&self) -> bool {
        let is_quiet = |it: Contest| it.vivify.is_none() && it.recache.is_none();
        !matches!(self, Self::Get(get) if get.touch.is_none() && get.contest.is_none_or(is_quiet))
    }

    /// Whether a copy of an item that is not stale gives the same outcome as the item.
    #[inline]
    pub(crate) fn can_use_copy(&self) -> bool {
        matches!(self, Self::Get(Get { touch: None, peek: false, contest })
            if contest.is_none_or(|it| it.recache.is_none()))
    }

    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Get(_) => "get",
            Self::Put(_) => "store",
            Self::Delete(_) => "delete",
            Self::Count(_) => "count",
            Self::Reject { .. } => "refuse",
        }
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Get {
    /// Gives a found item a new lifetime.
    pub touch: Option<Ttl>,
    /// Does not count as a use of the item.
    pub peek: bool,
    /// Takes part in choosing the one client that refreshes the item.
    pub contest: Option<Contest>,
}

/// The ways in which a read can win the right to refresh an item. Reading a stale item is one too.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Contest {
    /// On a miss, win and leave an empty item with this lifetime.
    pub vivify: Option<Ttl>,
    /// The token of that empty item, or 0 for the next one.
    pub new_cas: u64,
    /// Win if the item has less than this left to live.
    pub recache: Option<Ttl>,
    /// Whether `recache` looks at the lifetime that the same read's `touch` gave.
    pub recache_after_touch: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Mode {
    #[default]
    Set,
    Add,
    Replace,
    Append,
    Prepend,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Put<'a> {
    pub mode: Mode,
    pub flags: u32,
    pub ttl: Ttl,
    /// Write only over an item with this token.
    pub compare: Option<u64>,
    /// The token to store, or 0 for the next one.
    pub new_cas: u64,
    /// With a `compare` older than the item's token, write anyway and mark the item stale.
    pub allow_stale: bool,
    /// An append or prepend to nothing creates the item.
    pub vivify: bool,
    pub base64_key: bool,
    #[serde(skip)]
    pub value: Payload<'a>,
}

/// The layout that nodes exchange has no field for whether a failed write removes the old value. So
/// that is kept in a field to which the write's mode gives no meaning, and which older nodes ignore.
impl Put<'_> {
    /// Whether the old value must go if this one is too large or finds no memory. For a plain `set`
    /// it always must.
    #[inline]
    pub(crate) fn invalidates(&self) -> bool {
        match self.mode {
            Mode::Set => self.compare.is_none() || self.vivify,
            Mode::Replace => self.vivify,
            Mode::Append | Mode::Prepend => self.allow_stale,
            Mode::Add => false,
        }
    }

    /// Makes [`Self::invalidates`] true, unless this is an `add`.
    #[inline]
    pub(crate) fn invalidating(self) -> Self {
        match self.mode {
            Mode::Set | Mode::Replace => Self { vivify: true, ..self },
            Mode::Append | Mode::Prepend => Self { allow_stale: true, ..self },
            Mode::Add => self,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Delete {
    pub compare: Option<u64>,
    /// Keep the item, marked stale.
    pub mark_stale: bool,
    /// Keep the item, with an empty value and these flags.
    pub empty: Option<u32>,
    /// The lifetime of a kept item.
    pub ttl: Option<Ttl>,
    /// The token of a kept item, or 0 for the usual one.
    pub new_cas: u64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Count {
    pub delta: u64,
    pub decrement: bool,
    pub compare: Option<u64>,
    /// On a miss, create the counter with this value and lifetime.
    pub vivify: Option<(u64, Ttl)>,
    pub touch: Option<Ttl>,
    /// The token to store, or 0 for the next one.
    pub new_cas: u64,
}

/// A value on its way in: any whole pages that were received in place, then the remaining bytes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Payload<'a> {
    pub blob: Option<&'a Arc<Blob>>,
    pub tail: &'a [u8],
}

impl<'a> Payload<'a> {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.blob.map_or(0, |blob| blob.len()) + self.tail.len()
    }

    pub(crate) fn chunks(&self) -> impl Iterator<Item = &'a [u8]> {
        blob_chunks(self.blob).chain([self.tail])
    }
}

impl<'a> From<&'a [u8]> for Payload<'a> {
    fn from(tail: &'a [u8]) -> Self {
        Self { blob: None, tail }
    }
}

/// The most pieces that lie between a stored value's whole pages and its tail.
pub(crate) const MAX_PIECES: usize = 8;

/// A stored value: whole pages, then pieces, then a tail. A short one is all tail.
#[derive(Clone, Debug, Default)]
pub(crate) struct Value<'a> {
    pub len: usize,
    pub blob: Option<&'a Arc<Blob>>,
    pub pieces: ArrayVec<&'a [u8], MAX_PIECES>,
    pub tail: &'a [u8],
}

impl<'a> Value<'a> {
    pub(crate) fn chunks(&self) -> impl Iterator<Item = &'a [u8]> {
        blob_chunks(self.blob).chain(self.pieces.iter().copied()).chain([self.tail])
    }

    pub(crate) fn to_bytes(&self) -> Bytes {
        let mut bytes = Vec::with_capacity(self.len);
        self.chunks().for_each(|chunk| bytes.extend_from_slice(chunk));
        bytes.into()
    }
}

fn blob_chunks(blob: Option<&Arc<Blob>>) -> impl Iterator<Item = &[u8]> {
    blob.into_iter().flat_map(|blob| blob.runs(0))
}

/// Yes-or-no facts about an item.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Marks(pub u8);

impl Marks {
    pub(crate) const NONE: Self = Self(0);
    /// Read since it was written.
    pub(crate) const FETCHED: Self = Self(1);
    /// Invalidated, but still served while a client refreshes it.
    pub(crate) const STALE: Self = Self(2);
    /// Some client has won the right to refresh it.
    pub(crate) const CLAIMED: Self = Self(4);
    /// Its key was given in base64, and is shown that way.
    pub(crate) const BASE64_KEY: Self = Self(8);
    pub(crate) const ALL: Self = Self(15);

    #[inline]
    pub(crate) fn has(self, mark: Self) -> bool {
        self.0 & mark.0 != 0
    }

    #[inline]
    pub(crate) fn with(self, mark: Self, on: bool) -> Self {
        Self(if on { self.0 | mark.0 } else { self.0 & !mark.0 })
    }
}

/// Everything about an item but its key and value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Meta {
    pub flags: u32,
    pub cas: u64,
    pub expiry: Expiry,
    pub accessed: Seconds,
    pub marks: Marks,
}

/// An item as it is stored.
#[derive(Debug)]
pub(crate) struct Item<'a> {
    pub key: &'a [u8],
    pub meta: Meta,
    pub value: Value<'a>,
    /// The memory it takes.
    pub bytes: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Outcome<'a> {
    Found(Found<'a>),
    Stored { cas: u64, value_bytes: usize },
    Counted(Counted),
    Deleted,
    Refused(Refusal),
}

impl<'a> Outcome<'a> {
    /// Puts back a value that travelled beside it.
    #[inline]
    pub(crate) fn with_value(mut self, value: &'a [u8]) -> Self {
        if let Self::Found(found) = &mut self {
            found.value = Value { len: value.len(), tail: value, ..Value::default() };
        }
        self
    }

    /// Itself without a value, and a copy of the value.
    pub(crate) fn detach(self) -> (Outcome<'static>, Bytes) {
        let outcome = match self {
            Self::Found(Found { meta, value, bytes, won, created }) => {
                let found = Found { won, created, ..Found::without_value(meta, bytes) };
                return (Outcome::Found(found), value.to_bytes());
            }
            Self::Stored { cas, value_bytes } => Outcome::Stored { cas, value_bytes },
            Self::Counted(counted) => Outcome::Counted(counted),
            Self::Deleted => Outcome::Deleted,
            Self::Refused(reason) => Outcome::Refused(reason),
        };
        (outcome, Bytes::new())
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Found<'a> {
    /// As it was before this read.
    pub meta: Meta,
    #[serde(skip)]
    pub value: Value<'a>,
    /// The memory that the item takes.
    pub bytes: usize,
    /// This read won the right to refresh the item.
    pub won: bool,
    /// This read missed, and left an empty item.
    pub created: bool,
}

impl Found<'static> {
    pub(crate) fn without_value(meta: Meta, bytes: usize) -> Self {
        Self { meta, value: Value::default(), bytes, won: false, created: false }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Counted {
    pub value: u64,
    pub cas: u64,
    pub previous_expiry: Expiry,
    pub created: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Refusal {
    NotFound,
    /// The key's presence or absence does not suit the mode.
    NotStored,
    /// The CAS token differs.
    Exists,
    NotNumeric,
    TooLarge,
    NoMemory,
    /// The node that has the key cannot be reached. A write may or may not have been made.
    Unavailable,
}
