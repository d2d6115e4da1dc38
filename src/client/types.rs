//! What goes into the client's calls, and what comes out.

use std::time::Duration;

use bytes::Bytes;

use crate::base::{Put, Seconds, Step, Ttl};

/// An item that was read.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Item {
    /// It may share its memory with other values of the same reply, so copy one that is kept long.
    pub value: Bytes,
    /// As they were written.
    pub flags: u32,
    /// For [`Client::cas`](super::Client::cas).
    pub cas: u64,
}

/// An item to write. Bytes or text on their own are one with no flags that never expires.
#[derive(Clone, Debug)]
pub struct Write {
    value: Bytes,
    flags: u32,
    lifetime: Option<Duration>,
}

impl Write {
    /// An item with no flags that never expires.
    pub fn new(value: impl Into<Bytes>) -> Self {
        Self { value: value.into(), flags: 0, lifetime: None }
    }

    /// Stores these bits with it.
    #[must_use]
    pub fn flags(self, flags: u32) -> Self {
        Self { flags, ..self }
    }

    /// Has it expire after this long, rounded up to seconds. Zero has it expire at once.
    #[must_use]
    pub fn lifetime(self, lifetime: Duration) -> Self {
        Self { lifetime: Some(lifetime), ..self }
    }

    pub(super) fn put(&self, now: Seconds) -> Put<'_> {
        let (flags, ttl) = (self.flags, ttl(self.lifetime, now));
        Put { flags, ttl, value: self.value[..].into(), ..Put::default() }
    }
}

macro_rules! write_from {
    ($($kind:ty => $bytes:expr,)*) => {
        $(impl From<$kind> for Write {
            fn from(value: $kind) -> Self {
                Self::new($bytes(value))
            }
        })*
    };
}

write_from! {
    Bytes => Bytes::from,
    Vec<u8> => Bytes::from,
    String => Bytes::from,
    &[u8] => Bytes::copy_from_slice,
    &str => str::to_owned,
}

pub(super) fn ttl(lifetime: Option<Duration>, now: Seconds) -> Ttl {
    let seconds = |it: Duration| it.as_secs().saturating_add((it.subsec_nanos() > 0).into());
    match lifetime.map(|it| u32::try_from(seconds(it)).unwrap_or(u32::MAX)) {
        None => Ttl(0),
        Some(0) => Ttl::from_signed(-1),
        Some(seconds @ ..=Ttl::MAX_RELATIVE) => Ttl(seconds),
        Some(seconds) => Ttl(Step::measure().unix_time(now).saturating_add(seconds)),
    }
}

/// What came of [`Client::cas`](super::Client::cas).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cas {
    /// The item was written.
    Stored,
    /// Somebody else has written the key since.
    Changed,
    /// The key has no item.
    NotFound,
}

/// Counts since a client connected.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Reads answered from a leased copy, with no message.
    pub copy_hits: u64,
    /// Reads answered from a copy that its owner confirmed.
    pub copy_confirmations: u64,
    /// Times that a request came back unserved and went again: its partition had moved, or copies
    /// of its key were being recalled.
    pub bounces: u64,
    /// The number of the newest cluster map seen.
    pub epoch: u64,
}

/// Why a call failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Something in the [`Options`](super::Options) is unusable.
    #[error("{0}")]
    Options(String),
    /// No server admitted us. The text has the reason for each.
    #[error("cannot connect: {0}")]
    Connect(String),
    /// The key is empty, or longer than 250 bytes.
    #[error("a key has 1 to 250 bytes")]
    Key,
    /// The item is over the server's size limit.
    #[error("the item is too large for the server")]
    TooLarge,
    /// The server is full, and may not evict.
    #[error("the server is out of memory")]
    NoMemory,
    /// The value to count with is not a decimal number.
    #[error("the value is not a number")]
    NotNumeric,
    /// The key's node cannot be reached. A write may or may not have been made.
    #[error("the key's node cannot be reached")]
    Unavailable,
    /// The time limit has passed. A write may or may not have been made.
    #[error("the time limit has passed")]
    TimedOut,
}
