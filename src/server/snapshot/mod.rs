//! The cache's items in a file, from a clean stop to the next start.
//!
//! A snapshot is loaded at most once, since its values are old as soon as a server has run from it.
//! `file.rs` sees to that, and `lock.rs` keeps two servers from sharing one. Each block has its own
//! checksum, so a damaged file still gives the items before the damage.
//!
//! ```text
//! file   = "tidesnap", version: u32, block ..., end
//! block  = length: u32, XXH3-64 of the records seeded with the block's number: u64, records
//! end    = a block of length 0
//! record = a postcard `Record`, then an item's value, a member's terms, or a farewell as JSON
//! ```
//!
//! Numbers are little-endian, and times are Unix seconds. A later version must still read this one,
//! so `Record` borrows nothing from types that may change.

mod file;
mod lock;
mod reader;
#[cfg(test)]
mod tests;
mod writer;

use serde::{Deserialize, Serialize};

pub(crate) use self::file::{claim, load, save};
pub(crate) use self::reader::read;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) use self::writer::wrap;
pub(crate) use self::writer::write;
use crate::base::MAX_KEY_BYTES;
use crate::cluster::LastMembership;

const MAGIC: &[u8; 8] = b"tidesnap";
/// Version 2 adds [`Record::Farewell`]. A file without one is written as version 1.
const VERSION: u32 = 2;
const BLOCK_BYTES: usize = 1 << 20;
/// The blocks that may wait between the thread at the file and those at the store.
const QUEUED_BLOCKS: usize = 2;
/// After the magic, the version and the first block's length.
const FIRST_CHECKSUM_AT: u64 = 16;

#[derive(Serialize, Deserialize)]
enum Record<'a> {
    /// The first record, after any `Member`.
    Start { last_cas: u64, flush_at: Option<u32> },
    Item {
        key: &'a [u8],
        flags: u32,
        cas: u64,
        expiry: u32,
        accessed: u32,
        marks: u8,
        popularity: Option<u8>,
        value_bytes: u32,
    },
    /// What the `samplex` policy knows of a chunk. These come before the items.
    Chunk { key: &'a [u8], popularity: f32, own_latency_ms: f32 },
    /// Starts the snapshot of a cluster's member. A 32-bit term for each partition follows.
    Member { stopped_at: u32, cluster: u64, members: u32, last_id: u32, alone: bool, terms: u16 },
    /// Follows `Member` if the member announced its stop.
    Farewell { json_bytes: u32 },
}

impl Record<'_> {
    /// A record with an impossible key is skipped, in writing and in reading. The others are kept.
    fn is_sound(&self) -> bool {
        match self {
            Self::Item { key, .. } | Self::Chunk { key, .. } => {
                (1..=MAX_KEY_BYTES).contains(&key.len())
            }
            Self::Start { .. } | Self::Member { .. } | Self::Farewell { .. } => true,
        }
    }
}

/// Sees the membership that a snapshot records, if any, before any item is loaded. It may refuse.
pub(crate) type MembershipCheck<'a> =
    &'a dyn Fn(Option<LastMembership>) -> Result<(), &'static str>;

fn join<T>(thread: std::thread::ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
