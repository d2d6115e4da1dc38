//! SPACE, by which nodes share *blocks*: values that never change. The queue, the digests and the
//! neighbours decide and do no I/O, so `sim` runs them too. [`node`] carries the decisions out.
//!
//! Each node keeps the blocks that its own clients use in a [`BlockQueue`], and tells its [`Neighbours`]
//! what it has in a [`Digest`]. Of a block's copies one is the original, which the cluster tries to
//! keep. It follows "SPACE: A lightweight collaborative caching for clusters" in its form with Bloom
//! filters, and differs in these ways:
//!
//! - The paper leaves a block's lifetime open. Here the clock counts bytes written anywhere in the
//!   cluster, and an original dies unread after as many as the cluster can hold.
//! - A duplicate that a node holds only because it took the block in for another is spare, and counts
//!   as room. Otherwise idle nodes fill up with duplicates of what the busy ones hold.
//! - A duplicate has a short grace before it goes ahead of originals, and one that is read again has
//!   half an original's time. Without this, a block that many nodes read is never where digests say,
//!   nor where it is wanted.
//! - A node remembers where it has sent blocks until that peer's digest shows them, and sends others
//!   on there.
//! - A digest only suggests a duplicate original, and the two nodes then compare. Going by the
//!   digest alone, false positives would in time take every original's mark.

mod blocks;
mod digest;
mod neighbours;
pub(crate) mod node;
mod queue;

use xxhash_rust::xxh3::xxh3_64;

pub(crate) use self::digest::Digest;
pub(crate) use self::neighbours::{Neighbours, News, Peer};
pub(crate) use self::node::Cooperation;
pub(crate) use self::queue::{BlockQueue, Role};

/// A hash of a block's key, which is the same on every node.
pub(crate) type BlockId = u64;

pub(crate) fn id_of(key: &[u8]) -> BlockId {
    xxh3_64(key)
}

pub(crate) fn has_prefix(prefixes: &[String], key: &[u8]) -> bool {
    prefixes.iter().any(|prefix| key.starts_with(prefix.as_bytes()))
}
