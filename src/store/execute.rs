//! The one way in which a request reaches the store, the counters and the log.
//!
//! A client's own requests, those that a node routes to itself, and the frames of peers and of the
//! client library all end in [`Batch::execute`]. They differ only in their [`Caller`].

use super::Batch;
use super::gate::{Gate, Patience};
use super::hash::KeyHash;
use super::shard::Target;
use crate::base::{Get, Op, Outcome};

/// What came of trying to apply an operation. Unless it is `Done`, nothing has changed.
#[must_use]
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Applied<T> {
    Done(T),
    /// This node does not serve the key's partition now.
    Moved,
    /// The operation would change a key of which others hold a copy. Recall it, and try again.
    Lent,
    /// The answer needs something that may wait, such as another node or an origin. Run the
    /// operation on a path that can wait.
    Pending,
}

/// Whoever an operation is run for. With `()`, nothing is counted or logged.
#[allow(unused_variables, reason = "the defaults ignore their arguments")]
pub(crate) trait Caller {
    /// Whether the caller's server answers this key from somewhere other than the store.
    fn defers(&self, key: &[u8]) -> bool {
        false
    }

    /// It may be called under a shard's lock.
    fn count(&self, key: &[u8], op: &Op<'_>, outcome: &Outcome<'_>) {}

    fn is_logged(&self) -> bool {
        false
    }

    fn log(&self, key: &[u8], op: &Op<'_>) {}

    /// Counts and logs an operation that was pending, or that another node ran for this caller.
    fn record(&self, key: &[u8], op: &Op<'_>, outcome: &Outcome<'_>) {
        self.count(key, op, outcome);
        if self.is_logged() {
            self.log(key, op);
        }
    }
}

impl Caller for () {}

impl Batch<'_> {
    /// Runs one operation atomically, and shows `reply` its outcome while the shard is still locked.
    /// `hash` must be the store's hash of `key`.
    #[inline(always)]
    pub(crate) fn execute<T>(
        &mut self,
        caller: &(impl Caller + ?Sized),
        hash: KeyHash,
        key: &[u8],
        op: &Op<'_>,
        reply: impl FnOnce(Outcome<'_>) -> T,
    ) -> Applied<T> {
        self.execute_with(None, caller, hash, key, op, reply)
    }

    /// The same. Without `patience`, an operation whose reply would have to wait is pending.
    #[inline(always)]
    pub(crate) fn execute_with<T>(
        &mut self,
        patience: Option<Patience<'_>>,
        caller: &(impl Caller + ?Sized),
        hash: KeyHash,
        key: &[u8],
        op: &Op<'_>,
        reply: impl FnOnce(Outcome<'_>) -> T,
    ) -> Applied<T> {
        if caller.defers(key) {
            return Applied::Pending;
        }
        if self.wrote {
            self.repay();
        }
        let may_write = !matches!(op, Op::Get(Get { touch: None, contest: None, .. }));
        self.wrote = may_write;
        let (target, shard) = (Target { key, hash, now: self.now }, self.shard(hash));
        let gate = shard.gate(target);
        if shard.is_claimed(key) {
            return Applied::Pending;
        } else if gate != Gate::Open
            && let Some(obstacle) = shard.obstacle(target, op, patience.as_ref())
        {
            return obstacle;
        } else if may_write
            && !shard.extensions.iter_mut().all(|it| it.admits(target, op, view!(shard)))
        {
            return Applied::Lent;
        }
        let outcome = shard.apply(target, op);
        caller.count(key, op, &outcome);
        let replied = reply(outcome);
        if let Some(patience) = patience.filter(|_| gate == Gate::Journaled) {
            shard.partitions.iter().for_each(|it| it.journals.hold(hash, patience.waiting));
        }
        if caller.is_logged() {
            // Writing to the log may block.
            self.unlock();
            caller.log(key, op);
        }
        Applied::Done(replied)
    }

    /// For the feature that [claims](super::Extension::claims) the key, once a request for it has
    /// been found pending.
    pub(crate) fn apply_claimed(&mut self, hash: KeyHash, key: &[u8], op: &Op<'_>) -> Outcome<'_> {
        self.repay();
        let target = Target { key, hash, now: self.now };
        self.shard(hash).apply(target, op)
    }
}
