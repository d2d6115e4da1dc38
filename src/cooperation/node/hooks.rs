//! Where the cluster and the server call on cooperation.

use std::io;
use std::sync::atomic::Ordering::SeqCst;

use async_trait::async_trait;

use super::Cooperation;
use crate::base::Op;
use crate::cluster::map::Map;
use crate::cluster::{Cluster, Event, LinkMemory, Resolver, Service};
use crate::peer::{Done, Kind, Links, Reader};
use crate::protocol::Output;
use crate::telemetry::{Figures, Source, report};

#[async_trait]
impl Service for Cooperation {
    async fn run(&self, cluster: &Cluster) {
        let participant = self.on(cluster);
        if !self.prefixes.is_empty() {
            tokio::join!(participant.gossip(), participant.pass_on_sticky_blocks());
        }
    }

    fn frame_kind(&self) -> Kind {
        Kind::Blocks
    }

    async fn answer(
        &self,
        cluster: &Cluster,
        frame: Reader<'_>,
        _: &mut LinkMemory,
        out: &mut Output,
    ) -> io::Result<()> {
        self.on(cluster).answer_about_blocks(frame, out)
    }

    fn follow(&self, old: Option<&Map>, new: &Map, has_new_id: bool) {
        let dissenter = self.dissenter(new);
        if has_new_id || dissenter.is_some() {
            self.era.fetch_add(1, SeqCst);
        }
        let differed = self.prefixes_differ.swap(dissenter.is_some(), SeqCst);
        if let Some(name) = dissenter.filter(|_| !differed) {
            tracing::warn!(
                "{name} declares other cooperative prefixes, so keys under them are unavailable here"
            );
        }
        if has_new_id || old.is_none_or(|old| old.members != new.members) {
            self.must_gossip.notify_one();
        }
    }

    fn hear(&self, event: &Event) -> bool {
        match event {
            Event::DeleteBlock(key) => return self.delete_block_here(key),
            Event::Flush { .. } | Event::Sweep => self.keep_blocks_out(),
        }
        false
    }
}

#[async_trait]
impl Resolver for Cooperation {
    fn prefixes(&self) -> &[String] {
        &self.prefixes
    }

    async fn resolve(
        &self,
        cluster: &Cluster,
        links: &Links,
        key: &[u8],
        op: &Op<'_>,
    ) -> Option<Done> {
        self.on(cluster).run_on_block(links, key, op).await
    }
}

impl Source for Cooperation {
    fn report(&self, figures: &mut Figures) {
        let totals = self.blocks.totals();
        report! { figures.gauge:
            "cooperative_items" "Blocks held." => totals.blocks,
            "cooperative_originals" "Blocks held as the original." => totals.originals,
            "cooperative_dead" "Blocks held that have gone unread for their lifetime." => totals.dead,
            "cooperative_bytes" "Memory in blocks." => totals.bytes,
            "cooperative_digest_bytes" "Memory in other nodes' digests." => self.neighbours.lock().digest_bytes(),
            "cluster_prefixes_differ" "1 while an owner declares other cooperative prefixes than this node." => self.prefixes_differ.load(SeqCst),
        }
        figures.counts(&self.counts);
    }
}
