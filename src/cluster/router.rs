//! The cluster's parts, as a batch of routed requests sees them.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio::time::timeout;

use super::Cluster;
use super::local::Count;
use crate::base::{DISCOVERY_KEY, Op, Seconds};
use crate::peer::{
    BOUNCE_LIMIT, Done, Envelope, Links, LocalCopies, LocalNode, Operation, ReplyRoom, Router,
    Routes,
};
use crate::protocol::Output;
use crate::store::Unacknowledged;

impl Router for Cluster {
    fn routes(&self) -> Option<Arc<dyn Routes>> {
        Some(self.ownership.view()?)
    }

    fn learn(&self, map: &[u8]) -> io::Result<()> {
        self.membership.learn(serde_json::from_slice(map)?);
        Ok(())
    }

    fn now(&self) -> Seconds {
        self.local.now()
    }

    fn copies(&self) -> Option<&dyn LocalCopies> {
        self.local.features.copies.as_deref()
    }

    fn node(&self) -> Option<&dyn LocalNode> {
        Some(self)
    }

    fn count_bounce(&self) {
        self.local.counts.add(Count::Bounces, 1);
    }
}

#[async_trait]
impl LocalNode for Cluster {
    fn reply_room(&self) -> &ReplyRoom {
        &self.routing.reply_room
    }

    /// The batch's caller counts each operation when it is delivered.
    fn run<'a>(
        &self,
        terms: Envelope,
        operations: &mut dyn Iterator<Item = Operation<'a>>,
        out: &mut Output,
    ) -> io::Result<Unacknowledged> {
        let mut waiting = Unacknowledged::default();
        self.host().run(true, terms, operations.map(Ok), &(), &mut waiting, out).map(|_| waiting)
    }

    fn resolves(&self, key: &[u8], op: &Op<'_>) -> bool {
        (key == DISCOVERY_KEY && matches!(op, Op::Get(_))) || self.local.features.is_unowned(key)
    }

    async fn resolve(&self, links: &Links, key: &[u8], op: &Op<'_>) -> Option<Done> {
        let features = &self.local.features;
        match features.resolver.as_ref().filter(|_| features.is_unowned(key)) {
            Some(resolver) => resolver.resolve(self, links, key, op).await,
            None => {
                timeout(BOUNCE_LIMIT + self.founding_delay(), self.routing.list_nodes()).await.ok()
            }
        }
    }

    fn note_failed_write(&self, key: &[u8]) {
        self.rejoin.note_failed_write(key);
    }

    fn is_cut_off(&self) -> bool {
        self.membership.is_cut_off()
    }

    fn founding_delay(&self) -> Duration {
        self.membership.founding_delay()
    }
}
