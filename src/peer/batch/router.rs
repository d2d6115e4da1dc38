//! What a [`RoutedBatch`] needs from whoever sends it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;

use super::RoutedBatch;
use super::reply_room::ReplyRoom;
use crate::base::{Op, Outcome, Seconds};
use crate::peer::codec::Operation;
use crate::peer::link::Links;
use crate::peer::loans::{Borrow, Loan};
use crate::peer::routes::Routes;
use crate::peer::terms::Envelope;
use crate::protocol::Output;
use crate::store::Unacknowledged;

/// An outcome, and its value beside it.
pub(crate) type Done = (Outcome<'static>, Bytes);

/// A node, or the client library.
pub(crate) trait Router: Sync {
    /// `None` until there is a map.
    fn routes(&self) -> Option<Arc<dyn Routes>>;
    /// A map has come with a reply, as JSON.
    fn learn(&self, map: &[u8]) -> io::Result<()>;
    fn now(&self) -> Seconds;
    fn copies(&self) -> Option<&dyn LocalCopies>;
    fn node(&self) -> Option<&dyn LocalNode>;
    /// An operation has been sent back, to be tried again.
    fn count_bounce(&self);
    /// An owner did not answer, or is in another cluster, so the map may be out of date.
    fn doubt(&self) {}
}

/// What a node has, and the client library has not.
#[async_trait]
pub(crate) trait LocalNode: Sync {
    fn reply_room(&self) -> &ReplyRoom;
    /// Runs operations here, and writes what a peer would reply once the result has been
    /// [awaited](super::await_replicas).
    fn run<'a>(
        &self,
        terms: Envelope,
        operations: &mut dyn Iterator<Item = Operation<'a>>,
        out: &mut Output,
    ) -> io::Result<Unacknowledged>;
    /// Whether the operation is answered by [`Self::resolve`], and not by an owner.
    fn resolves(&self, key: &[u8], op: &Op<'_>) -> bool;
    /// `None` if there can be no answer now.
    async fn resolve(&self, links: &Links, key: &[u8], op: &Op<'_>) -> Option<Done>;
    /// A write may not have reached its owner.
    fn note_failed_write(&self, key: &[u8]);
    /// Whether this node would not hear of a new owner, so that waiting for one is in vain.
    fn is_cut_off(&self) -> bool;

    /// How much longer than usual a request may have to wait for the first map.
    fn founding_delay(&self) -> Duration;
}

/// Copies of other nodes' keys.
pub(crate) trait LocalCopies: Send + Sync {
    /// Finishes the reads that it can, and gives tickets to others. Nothing has been sent yet.
    fn consult<'a>(&'a self, batch: &mut RoutedBatch<'a>, routes: &dyn Routes);
    /// A lease is about to be asked of the owner at this address.
    fn listen_to(&self, address: &str);
}

/// Has the owner asked about a copy, along with a read.
pub(crate) trait Ticket: Send + Sync {
    fn borrow(&self) -> Borrow;
    /// Takes the owner's reply, and returns the value that was read.
    fn settle(&self, key: &[u8], loan: Loan, outcome: &Outcome<'_>, sent: Bytes) -> Bytes;
}
