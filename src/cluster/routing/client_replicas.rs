//! Noticing a client that keeps replicas of its own.
//!
//! Given replicas, libmemcached sends each `set` to the key's server, and again as a quiet binary
//! `set` to the next ones. In a cluster all of them reach one item, and a late copy undoes whatever
//! came between. A node cannot tell a copy from a write, so it only warns: when a quiet binary `set`
//! repeats a value that has just been stored through some other node.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::timeout;
use xxhash_rust::xxh3::xxh3_64;

use super::keyspace::Keyspace;
use crate::base::{Get, Mode, Op, Outcome, Put, Seconds};

/// Each look costs a read, so there are at most this many a minute.
const LOOKS: u32 = 32;
/// The longest that a look holds up the client's requests.
const PATIENCE: Duration = Duration::from_millis(100);
/// How long ago the item may have been written.
const RECENT_SECONDS: u32 = 2;

pub(crate) struct ClientReplicas {
    /// The hashes of keys that were lately set through this node.
    written_here: [AtomicU64; 256],
    minute: AtomicU32,
    looks: AtomicU32,
    has_seen: AtomicBool,
}

impl Default for ClientReplicas {
    fn default() -> Self {
        let (minute, looks, has_seen) = Default::default();
        Self { written_here: [const { AtomicU64::new(0) }; _], minute, looks, has_seen }
    }
}

impl ClientReplicas {
    pub(crate) fn were_seen(&self) -> bool {
        self.has_seen.load(Relaxed)
    }

    /// Notes a binary write, and says whether to [`Self::look`] before running it.
    pub(crate) fn may_be_replica(
        &self,
        key: &[u8],
        put: &Put<'_>,
        quiet: bool,
        now: Seconds,
    ) -> bool {
        let hash = xxh3_64(key);
        let is_new = self.written_here[usize::from(hash as u8)].swap(hash, Relaxed) != hash;
        let is_plain_set = put.mode == Mode::Set && put.compare.is_none();
        if !(quiet && is_new && is_plain_set) || self.has_seen.load(Relaxed) {
            return false;
        }
        let minute = now / 60;
        if self.minute.swap(minute, Relaxed) != minute {
            self.looks.store(0, Relaxed);
        }
        self.looks.fetch_add(1, Relaxed) < LOOKS
    }

    pub(crate) async fn look(&self, keys: &Keyspace, key: &[u8], put: &Put<'_>, client: &str) {
        let peek = Op::Get(Get { peek: true, ..Get::default() });
        let Some(mut batch) = keys.route([(key, &peek)].into_iter()) else { return };
        if timeout(PATIENCE, batch.advance()).await.is_err() {
            return;
        }
        let (Outcome::Found(found), value) = batch.take() else { return };
        let is_number =
            |text: &[u8]| !text.is_empty() && text.trim_ascii().iter().all(u8::is_ascii_digit);
        // A counter may have moved on already.
        let repeats = put.value.chunks().flatten().eq(&value)
            || (put.value.blob.is_none() && is_number(put.value.tail) && is_number(&value));
        if repeats
            && keys.clock.now().saturating_sub(found.meta.accessed) <= RECENT_SECONDS
            && !self.has_seen.swap(true, Relaxed)
        {
            tracing::warn!(
                client,
                "a client seems to send each write to several nodes as replicas of its own; in a \
                 cluster these reach one item, and a late one undoes newer writes. Set libmemcached's \
                 NUMBER_OF_REPLICAS (in PHP, also memcached.sess_number_of_replicas) to 0"
            );
        }
    }
}
