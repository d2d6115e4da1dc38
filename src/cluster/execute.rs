//! Running a frame of operations, for another node, for the client library, or for this node.
//!
//! An operation that cannot run here now is *bounced*: its sender is told whom to ask instead, and
//! tries again. Later operations on the same partition are bounced too, so that they stay in order.

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::sync::Arc;

use arrayvec::ArrayVec;
use bytes::Buf;

use super::local::Count;
use super::map::NodeId;
use super::{Cluster, Features, LinkMemory, View};
use crate::base::{Op, Outcome, Seconds};
use crate::peer::message::put_json;
use crate::peer::{
    Envelope, Frames, Operation, REPLY_BYTES, Reader, Sender, Verdict, await_replicas, codec,
    malformed,
};
use crate::protocol::Output;
use crate::store::{
    Applied, BATCH_KEYS, Batch, Caller, KeyHash, Partition, Patience, Store, Unacknowledged,
};

/// A server, whether it is in a cluster or alone.
#[derive(Clone, Copy)]
pub(crate) struct Host<'a> {
    pub store: &'a Store,
    pub features: &'a Features,
    pub cluster: Option<&'a Cluster>,
    pub now: Seconds,
}

/// What a host remembers of one link.
#[derive(Default)]
pub(crate) struct LinkState {
    /// The newest map sent back with bounced operations, so that a full pipeline gets it only once.
    epoch_sent: u64,
    services: BTreeMap<u8, LinkMemory>,
    /// What the unsent replies wait for.
    waiting: Unacknowledged,
}

impl LinkState {
    /// Call it before each request is read, since that may send the replies in `out`.
    #[inline]
    pub(crate) async fn await_replicas(&mut self, frames: &Frames, out: &Output) -> io::Result<()> {
        if !self.waiting.is_empty() && frames.would_send(out) {
            Box::pin(await_replicas(&mut self.waiting)).await?;
        }
        Ok(())
    }
}

impl Host<'_> {
    /// Whether the sender's map is of this host's cluster. A lone server's has the number 0.
    pub(crate) fn welcomes(self, sender: Sender) -> bool {
        let ours = self.cluster.map_or(Some(0), |it| Some(it.ownership.map()?.cluster));
        ours == Some(sender.cluster)
    }

    /// Answers a frame of operations.
    pub(crate) fn answer(
        self,
        envelope: Envelope,
        mut reader: Reader<'_>,
        link: &mut LinkState,
        caller: &impl Caller,
        out: &mut Output,
    ) -> io::Result<()> {
        let sender: Sender = reader.record()?;
        let bounced = self.run(
            self.welcomes(sender),
            envelope,
            reader.operations(),
            caller,
            &mut link.waiting,
            out,
        )?;
        let (known, map) = (sender.epoch.max(link.epoch_sent), self.cluster.filter(|_| bounced));
        if let Some(map) = map.and_then(|it| it.ownership.map()).filter(|map| map.epoch > known) {
            link.epoch_sent = map.epoch;
            put_json(&*map, out);
        }
        Ok(())
    }

    /// Answers a frame of a kind that belongs to a [service](super::feature::Service).
    pub(crate) async fn answer_for_service(
        self,
        kind: u8,
        reader: Reader<'_>,
        link: &mut LinkState,
        out: &mut Output,
    ) -> io::Result<()> {
        let cluster = self.cluster.ok_or(io::ErrorKind::Unsupported)?;
        let service = self.features.services.iter().find(|it| it.frame_kind() as u8 == kind);
        let service = service.ok_or_else(|| malformed("its kind is unknown"))?;
        service.answer(cluster, reader, link.services.entry(kind).or_default(), out).await
    }

    /// Writes the time and each operation's verdict, which must not be sent until `waiting` is over.
    /// True if any was bounced.
    pub(crate) fn run<'a>(
        self,
        welcome: bool,
        envelope: Envelope,
        mut operations: impl Iterator<Item = io::Result<Operation<'a>>>,
        caller: &impl Caller,
        waiting: &mut Unacknowledged,
        out: &mut Output,
    ) -> io::Result<bool> {
        let serving = welcome && self.cluster.is_none_or(|it| it.membership.may_serve());
        let limit = out.remaining() + REPLY_BYTES;
        codec::put(&self.now, out);
        let (mut store, lender) = (self.store.batch(self.now), self.features.lender.as_deref());
        let (mut bounces, mut allowance, mut is_cut) =
            (None::<Bounces>, envelope.value_bytes, false);
        loop {
            let mut chunk = ArrayVec::<(KeyHash, Operation<'_>), BATCH_KEYS>::new();
            for operation in operations.by_ref().take(BATCH_KEYS) {
                let Operation { key, op, borrow } = operation?;
                let op = self.store.item_limit().refusing(key, op);
                chunk.push((self.store.hash(key), Operation { key, op, borrow }));
            }
            if chunk.is_empty() {
                return Ok(bounces.is_some());
            }
            store.prefetch(&mut chunk.iter().map(|(hash, _)| *hash).collect());
            for &(hash, Operation { key, ref op, borrow }) in &chunk {
                // Once one operation is put off so are the rest, which keeps them in order.
                is_cut = is_cut
                    || out.remaining() >= limit
                    || !fits(&mut allowance, &mut store, hash, key, op)
                    || self.is_late(envelope, &mut store, hash, op);
                if is_cut {
                    codec::put(&Verdict::<()>::Later, out);
                    continue;
                }
                let mut may_be_lent = op.may_change();
                if serving && !bounces.as_ref().is_some_and(|bounces| bounces.cover(hash)) {
                    let offer = lender
                        .zip(borrow)
                        .map(|(it, borrow)| (it, it.offer(&mut store, hash, key, borrow)));
                    let reply = |mut outcome: Outcome<'_>| {
                        if let Some((lender, offer)) = offer {
                            codec::put(
                                &Verdict::<()>::Lent(lender.close(offer, &mut outcome, self.now)),
                                out,
                            );
                        }
                        codec::put_outcome(&outcome, out);
                    };
                    // A replica lends nothing.
                    let patience = Patience { waiting, takes_any_read: borrow.is_none() };
                    match store.execute_with(Some(patience), caller, hash, key, op, reply) {
                        Applied::Done(()) => continue,
                        Applied::Lent => {}
                        Applied::Moved | Applied::Pending => may_be_lent = false,
                    }
                }
                store.unlock();
                lender.filter(|_| may_be_lent).inspect(|it| it.recall(hash));
                let view = || self.cluster.filter(|_| welcome).and_then(|it| it.ownership.view());
                let bounces = bounces
                    .get_or_insert_with(|| Bounces { view: view(), partitions: HashSet::new() });
                codec::put(&Verdict::<()>::Elsewhere(bounces.add(hash)), out);
            }
        }
    }

    /// The shard stays locked from this check to the change. A newer write of the key therefore
    /// comes after the change, however long this thread is held up between the two.
    #[inline]
    fn is_late(
        self,
        envelope: Envelope,
        store: &mut Batch<'_>,
        hash: KeyHash,
        op: &Op<'_>,
    ) -> bool {
        let is_late = envelope.deadline.is_some() && op.may_change() && {
            store.hold(hash);
            envelope.has_expired()
        };
        self.cluster.iter().for_each(|it| it.local.counts.add(Count::LateFrames, is_late.into()));
        is_late
    }
}

/// Takes the bytes that `op` would read from the caller's allowance. False if they are too many.
#[inline]
fn fits(
    allowance: &mut Option<u32>,
    store: &mut Batch<'_>,
    hash: KeyHash,
    key: &[u8],
    op: &Op<'_>,
) -> bool {
    let (Some(left), Op::Get(_)) = (allowance, op) else { return true };
    store.hold(hash);
    let bytes = store.export(hash, key).map_or(0, |(item, _)| item.value.len as u32);
    left.checked_sub(bytes).map(|rest| *left = rest).is_some()
}

/// The partitions for which one frame has had an operation bounced.
struct Bounces {
    view: Option<Arc<View>>,
    partitions: HashSet<Partition>,
}

impl Bounces {
    fn partition(&self, hash: KeyHash) -> Partition {
        hash.partition(self.view.as_ref().map_or(1, |view| view.routes.len()))
    }

    fn cover(&self, hash: KeyHash) -> bool {
        self.partitions.contains(&self.partition(hash))
    }

    /// Returns whom to ask instead.
    fn add(&mut self, hash: KeyHash) -> Option<NodeId> {
        let partition = self.partition(hash);
        self.partitions.insert(partition);
        self.view.as_ref().map(|view| view.routes[usize::from(partition)])
    }
}
