//! Where a feature hooks into a server and its cluster.
//!
//! A feature implements the traits that it needs, and adds itself to [`Features`] at start-up.
//! Nothing else in the cluster knows of it. For its part in a shard, see
//! [`Extension`](crate::store::Extension).

use std::any::Any;
use std::io;
use std::sync::Arc;

use async_trait::async_trait;

use super::map::Map;
use super::{Cluster, Event, Keyspace};
use crate::base::{Expiry, Op, Outcome, Seconds};
use crate::peer::{Borrow, Done, Kind, Links, Loan, LocalCopies, Reader};
use crate::protocol::Output;
use crate::store::{Batch, KeyHash};
use crate::telemetry::Source;

/// A hook that is an `Option` serves one feature. Make it a list when a second one needs it.
#[derive(Default)]
pub(crate) struct Features {
    pub services: Vec<Arc<dyn Service>>,
    /// What they add to `stats` and `/metrics`.
    pub sources: Vec<Arc<dyn Source>>,
    pub lender: Option<Arc<dyn Lender>>,
    pub copies: Option<Arc<dyn LocalCopies>>,
    pub resolver: Option<Arc<dyn Resolver>>,
    pub read_through: Option<Arc<dyn ReadThrough>>,
    /// Takes a client's measurement of an origin, in milliseconds. False if it cannot be kept.
    pub note_origin_latency: Option<Box<NoteLatency>>,
}

pub(crate) type ShowOutcome<'a> = dyn FnMut(&Outcome<'_>) + Send + 'a;
type NoteLatency = dyn Fn(&str, f32) -> bool + Send + Sync;

/// Whatever a service keeps for one link between its frames.
pub(crate) type LinkMemory = Option<Box<dyn Any + Send>>;

/// A feature that runs on each member, and has a kind of frame of its own.
#[allow(unused_variables, reason = "the defaults ignore their arguments")]
#[async_trait]
pub(crate) trait Service: Send + Sync {
    /// Its work in the background.
    async fn run(&self, cluster: &Cluster);

    fn frame_kind(&self) -> Kind;

    /// Writes the reply to a frame of that kind. An error closes the link.
    async fn answer(
        &self,
        cluster: &Cluster,
        frame: Reader<'_>,
        memory: &mut LinkMemory,
        out: &mut Output,
    ) -> io::Result<()>;

    /// The node is about to take up a map, and holds the ownership lock. It `has_new_id` if it
    /// joins, leaves or changes its cluster with this map.
    fn follow(&self, old: Option<&Map>, new: &Map, has_new_id: bool) {}

    /// Acts on a notice that goes to every member. True if it had something to delete. It hears of a
    /// flush once, under the ownership lock, just before the store is flushed.
    fn hear(&self, event: &Event) -> bool {
        false
    }
}

/// Lends keys to copy holders. No method may be called while a shard is locked, except through the
/// batch that it is given.
pub(crate) trait Lender: Send + Sync {
    /// Comes before the read, so that what is read stays as it is for the length of the lease.
    fn offer(&self, store: &mut Batch<'_>, hash: KeyHash, key: &[u8], borrow: Borrow) -> Offer;

    /// Completes an offer once the item has been read. It may take the value out of `outcome`. This
    /// one is called under the shard's lock.
    fn close(&self, offer: Offer, outcome: &mut Outcome<'_>, now: Seconds) -> Loan;

    /// Starts to get a key back, if it is lent.
    fn recall(&self, hash: KeyHash);

    /// See [`Features::unless_lent`].
    fn unless_lent(&self, matters: &dyn Fn(KeyHash, &[u8]) -> bool, action: &mut dyn FnMut());
}

pub(crate) struct Offer {
    pub borrow: Borrow,
    pub updates: f32,
    /// If the key is lent, the latest that the lease may end.
    pub lent_until: Option<Expiry>,
}

/// Answers for the keys that have no owner, on whichever node is asked.
#[async_trait]
pub(crate) trait Resolver: Send + Sync {
    /// The keys with these prefixes.
    fn prefixes(&self) -> &[String];

    /// `None` if there can be no answer now.
    async fn resolve(
        &self,
        cluster: &Cluster,
        links: &Links,
        key: &[u8],
        op: &Op<'_>,
    ) -> Option<Done>;
}

/// Answers for keys whose values are put together from storage behind the cache.
#[async_trait]
pub(crate) trait ReadThrough: Send + Sync {
    fn has(&self, key: &[u8]) -> bool;

    /// Shows `reply` the outcome, and returns what must be kept until the reply has been sent. An
    /// error is the line for the client.
    async fn run(
        self: Arc<Self>,
        cache: &Arc<Keyspace>,
        key: &[u8],
        op: &Op<'_>,
        reply: &mut ShowOutcome<'_>,
    ) -> Result<Box<dyn Send>, &'static str>;
}

impl Features {
    #[inline]
    pub(crate) fn is_unowned(&self, key: &[u8]) -> bool {
        self.unowned_prefixes().any(|it| key.starts_with(it))
    }

    /// Whether a key that starts with `prefix` can be one that has no owner.
    pub(crate) fn may_be_unowned(&self, prefix: &[u8]) -> bool {
        self.unowned_prefixes().any(|it| it.starts_with(prefix) || prefix.starts_with(it))
    }

    #[inline]
    fn unowned_prefixes(&self) -> impl Iterator<Item = &[u8]> {
        self.resolver.as_ref().map_or(&[][..], |it| it.prefixes()).iter().map(String::as_bytes)
    }

    /// True if any service had something to delete.
    pub(super) fn hear(&self, event: &Event) -> bool {
        self.services.iter().filter(|it| it.hear(event)).count() > 0
    }

    /// Runs `action` if no key that `matters` is lent, and lends none meanwhile. Otherwise it recalls
    /// those keys, and the caller should try again soon.
    pub(super) fn unless_lent<T>(
        &self,
        matters: impl Fn(KeyHash, &[u8]) -> bool,
        action: impl FnOnce() -> T,
    ) -> Option<T> {
        let Some(lender) = &self.lender else { return Some(action()) };
        let (mut action, mut result) = (Some(action), None);
        lender.unless_lent(&matters, &mut || result = action.take().map(|action| action()));
        result
    }
}
