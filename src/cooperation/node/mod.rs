//! Sharing blocks between nodes. The folder above makes the decisions, and this carries them out.
//!
//! Blocks are the keys under the prefixes that are declared immutable. They have no owner, and need
//! only the list of members. A node takes part while it is a member and declares the same prefixes
//! as every owner of a partition. Otherwise it may miss deletions, so it drops its blocks and serves none.

mod answer;
mod deletions;
mod gossip;
mod hooks;
mod lookup;
mod sticky;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use self::deletions::{Deletions, Millis};
use super::blocks::{BlockValue, Blocks};
use super::{BlockId, Neighbours, News, has_prefix};
use crate::base::{Clock, Meta, Seconds};
use crate::cluster::map::{Map, NodeId, Profile};
use crate::cluster::{Cluster, Features, View};
use crate::peer::{Kind, Links, Reader, Skew, codec};
use crate::protocol::Output;
use crate::store::Store;
use crate::telemetry::{Counts, counters};

/// A peer that takes longer to answer is asked nothing more until it gossips again.
const PATIENCE: Duration = Duration::from_millis(500);

/// A frame is the sender's cluster and id, and one of these. Its reply starts with an [`Answer`].
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Question {
    /// The digest follows, if it has changed. No means that one is needed.
    Gossip { news: News, clock: Millis },
    /// A key follows. Yes means that the original's mark has moved. After the answer come the node
    /// to ask instead, if any, and the block, if it is there.
    Fetch { take_mark: bool },
    /// A key follows, whose duplicate should become the original.
    Mark,
    /// A key and a block follow, to be taken in. It was whole at `as_of` on the callee's clock.
    Host { as_of: Millis },
    /// Ids of the caller's originals follow. Those that it must give up follow the answer.
    Contest,
}

#[derive(Debug, Serialize, Deserialize)]
struct Answer {
    yes: bool,
    room: u64,
    clock: Millis,
}

counters! {
    Count:
    LocalHits "cooperative_local_hits" "Blocks read and found here.",
    PeerHits "cooperative_peer_hits" "Blocks read and fetched from another node.",
    Misses "cooperative_misses" "Blocks read and found nowhere.",
    FailedFetches "cooperative_failed_fetches" "Fetches from a node that lacked the block or was silent.",
    Remarked "cooperative_remarked" "Evicted originals whose mark passed to a duplicate.",
    Relocated "cooperative_relocated" "Evicted originals that another node took in.",
    Dropped "cooperative_dropped" "Evicted originals that no node wanted.",
    Resolved "cooperative_resolved" "Originals that became duplicates because another node had one.",
}

pub(crate) struct Cooperation {
    prefixes: Arc<[String]>,
    blocks: Blocks,
    counts: Counts<Count>,
    /// Whether an owner in the newest map declares other prefixes.
    prefixes_differ: AtomicBool,
    started: Instant,
    interval: Duration,
    /// Rises whenever the blocks must be dropped.
    era: AtomicU64,
    /// The era whose blocks may be served.
    open_era: AtomicU64,
    neighbours: Mutex<Neighbours>,
    /// The last reading that we have of each peer's clock.
    clocks: Mutex<BTreeMap<NodeId, Millis>>,
    /// For each peer, our new originals that its digest lists too.
    rivals: Mutex<BTreeMap<NodeId, Vec<BlockId>>>,
    deletions: Mutex<Deletions>,
    /// After this many more blocks have come, the last digest is too far out of date to wait.
    arrivals_left: AtomicU64,
    must_gossip: Notify,
    has_sticky: Notify,
    has_room: Notify,
}

impl Cooperation {
    /// Hooks cooperation into a member. The store must be empty.
    pub(crate) fn install(
        features: &mut Features,
        store: &Arc<Store>,
        clock: Clock,
        profile: &Profile,
        interval: Duration,
    ) -> Arc<Self> {
        let (max_notes, seed) =
            ((profile.memory_bytes >> 10).min(1 << 20) as usize, profile.process);
        let prefixes = Arc::from(&*profile.prefixes);
        let cooperation = Arc::new(Self {
            blocks: Blocks::new(Arc::clone(store), clock, &prefixes),
            prefixes,
            counts: Counts::default(),
            prefixes_differ: AtomicBool::new(false),
            started: Instant::now(),
            interval,
            era: AtomicU64::new(1),
            open_era: AtomicU64::new(0),
            neighbours: Mutex::new(Neighbours::new(max_notes, seed)),
            clocks: Mutex::default(),
            rivals: Mutex::default(),
            deletions: Mutex::default(),
            arrivals_left: AtomicU64::new(0),
            must_gossip: Notify::new(),
            has_sticky: Notify::new(),
            has_room: Notify::new(),
        });
        if !profile.prefixes.is_empty() {
            features.resolver = Some(cooperation.clone());
        }
        features.sources.push(cooperation.clone());
        features.services.push(cooperation.clone());
        cooperation
    }

    pub(crate) fn on<'a>(&'a self, cluster: &'a Cluster) -> Participant<'a> {
        Participant { cooperation: self, blocks: &self.blocks, cluster }
    }

    fn is_block(&self, key: &[u8]) -> bool {
        has_prefix(&self.prefixes, key)
    }

    /// The name of an owner that declares other prefixes. Other members do not count: they serve no
    /// blocks unless they agree with the owners, and an owner refuses to treat a block as its item.
    fn dissenter<'a>(&self, map: &'a Map) -> Option<&'a str> {
        let mut others = map.members.iter().filter(|it| it.profile.prefixes != *self.prefixes);
        others.find(|it| map.relies_on(it.id)).map(|it| it.profile.name.as_str())
    }

    fn note_arrival(&self) {
        if self.arrivals_left.fetch_sub(1, SeqCst) == 1 {
            self.must_gossip.notify_one();
        }
    }

    fn clock(&self) -> Millis {
        self.started.elapsed().as_millis() as Millis
    }
}

/// Cooperation together with the cluster that it works through.
pub(crate) struct Participant<'a> {
    cooperation: &'a Cooperation,
    blocks: &'a Blocks,
    cluster: &'a Cluster,
}

impl Participant<'_> {
    fn may_serve_blocks(&self) -> bool {
        let Cooperation { era, open_era, .. } = &self.cooperation;
        era.load(SeqCst) == open_era.load(SeqCst) && self.cluster.membership.may_serve()
    }

    /// Asks a member, and returns its yes or no and the rest of its reply. `write` adds what follows
    /// the question.
    async fn consult(
        &self,
        links: &Links,
        view: &View,
        peer: NodeId,
        question: Question,
        write: impl FnOnce(&mut Output),
    ) -> Option<(bool, Bytes)> {
        let (mut frame, address) = (Output::default(), &view.map.member(peer)?.profile.address);
        codec::put(&(Kind::Blocks as u8, view.map.cluster, view.me?, question), &mut frame);
        write(&mut frame);
        let reply = timeout(PATIENCE, links.to(address).call(frame)).await;
        let answered = reply.ok().and_then(Result::ok).and_then(|reply| {
            let mut reader = Reader(&reply);
            Some((reader.record::<Option<Answer>>().ok()??, reply.slice_ref(reader.0)))
        });
        let Some((Answer { yes, room, clock }, rest)) = answered else {
            self.cooperation.neighbours.lock().distrust(peer);
            return None;
        };
        self.cooperation.neighbours.lock().note_room(peer, room);
        self.cooperation.clocks.lock().insert(peer, clock);
        Some((yes, rest))
    }

    fn put_block(&self, block: &BlockValue, out: &mut Output) {
        codec::put(&(self.cluster.local.now(), block.meta), out);
        out.put(&block.value);
    }

    /// Reads the rest of a frame as a block.
    fn read_block_value<'a>(&self, mut reader: Reader<'a>) -> io::Result<(Meta, &'a [u8])> {
        let (their_time, meta): (Seconds, Meta) = reader.record()?;
        Ok((Skew::between(self.cluster.local.now(), their_time).meta(meta), reader.0))
    }
}

fn put_ids(ids: &[BlockId], out: &mut Output) {
    ids.iter().for_each(|id| out.put(&id.to_le_bytes()));
}

fn read_ids(bytes: &[u8]) -> Vec<BlockId> {
    bytes.as_chunks().0.iter().map(|id| BlockId::from_le_bytes(*id)).collect()
}
