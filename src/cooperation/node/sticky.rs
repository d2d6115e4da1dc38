//! Finding another home for evicted originals.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;

use super::deletions::Millis;
use super::{Count, Participant, Question};
use crate::cluster::View;
use crate::cluster::map::NodeId;
use crate::cooperation::blocks::BlockValue;
use crate::cooperation::id_of;
use crate::peer::{Links, codec};
use crate::protocol::Output;

/// Of each shard, at a time.
const BLOCKS_AT_ONCE: usize = 64;
/// Writes of other keys can make blocks sticky, and wake nobody.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// The longest that a client waits for sticky blocks to leave. Further originals are then dropped.
const MAX_DELAY: Duration = Duration::from_millis(20);

impl Participant<'_> {
    /// Call it after storing a block, which may have evicted others.
    pub(super) async fn mind_sticky_blocks(&self) {
        let (load, has_room) = (self.blocks.sticky_load(), self.cooperation.has_room.notified());
        if load > 0.0 {
            self.cooperation.has_sticky.notify_one();
        }
        if load > 0.5 {
            let _ = timeout(MAX_DELAY, has_room).await;
        }
    }

    pub(super) async fn pass_on_sticky_blocks(&self) {
        let links = self.cluster.local.new_links();
        loop {
            // These readings are from before the blocks were last seen here.
            let clocks = self.cooperation.clocks.lock().clone();
            let blocks = self.blocks.sticky(BLOCKS_AT_ONCE);
            let Some(view) = self.cluster.ownership.view().filter(|_| !blocks.is_empty()) else {
                let _ = timeout(CHECK_INTERVAL, self.cooperation.has_sticky.notified()).await;
                continue;
            };
            let as_of = |peer| clocks.get(&peer).copied().unwrap_or(0);
            let each =
                blocks.iter().map(|(key, block)| self.pass_on(&links, &view, key, block, &as_of));
            join_all(each).await;
            self.cooperation.has_room.notify_waiters();
            tokio::task::yield_now().await;
        }
    }

    async fn pass_on(
        &self,
        links: &Links,
        view: &View,
        key: &[u8],
        block: &BlockValue,
        as_of: &(impl Fn(NodeId) -> Millis + Sync),
    ) {
        let (neighbours, id) = (&self.cooperation.neighbours, id_of(key));
        let try_with = async |peer: Option<NodeId>,
                              question: fn(Millis) -> Question,
                              whole: bool| {
            let peer = peer.filter(|_| self.may_serve_blocks())?;
            let write = |out: &mut Output| {
                codec::put_key(key, out);
                whole.then(|| self.put_block(block, out));
            };
            let (yes, _) = self.consult(links, view, peer, question(as_of(peer)), write).await?;
            yes.then(|| neighbours.lock().note_sent(peer, id))
        };
        let holder = neighbours.lock().holders(id).next();
        let fate = match try_with(holder, |_| Question::Mark, false).await {
            Some(()) => Count::Remarked,
            None => {
                let host = neighbours.lock().host_for((key.len() + block.value.len()) as u64);
                let hosted = try_with(host, |as_of| Question::Host { as_of }, true).await;
                hosted.map_or(Count::Dropped, |()| Count::Relocated)
            }
        };
        self.cooperation.counts.add(fate, 1);
        self.blocks.at(key).unstick();
    }
}
