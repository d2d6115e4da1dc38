//! Running a frame of operations, for another node, for the client library, or for this node.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;

use arrayvec::ArrayVec;
use bytes::Buf;

use super::Cluster;
use super::counts::Count;
use super::map::NodeId;
use super::ownership::View;
use crate::base::clock::Seconds;
use crate::base::op::{Expiry, Found, Marks, Op, Outcome, Value};
use crate::copies::owner::{Told, USABLE_LEASE_MILLIS};
use crate::copies::{Borrow, Loan};
use crate::peer::codec::{self, Operation, Reader, Sender, Verdict};
use crate::peer::message::put_json;
use crate::peer::terms::Envelope;
use crate::protocol::Output;
use crate::store::{BATCH_KEYS, Batch, KeyHash, Partition, Store};

/// No more of a frame's operations run once its reply is this long.
pub(crate) const REPLY_BYTES: usize = 256 << 10;

/// A server, whether it is in a cluster or alone.
#[derive(Clone, Copy)]
pub(crate) struct Host<'a> {
    pub store: &'a Store,
    pub cluster: Option<&'a Cluster>,
    pub now: Seconds,
}

/// What a host remembers of one link.
#[derive(Default)]
pub(crate) struct Guest {
    /// The newest map sent back with bounced operations, so that a full pipeline gets it only once.
    epoch_sent: u64,
    told: Told,
}

impl Host<'_> {
    /// Whether the sender's map is of this host's cluster. A lone server's has the number 0.
    pub(crate) fn welcomes(self, sender: Sender) -> bool {
        let ours = self.cluster.map_or(Some(0), |it| Some(it.view.borrow().as_ref()?.map.cluster));
        ours == Some(sender.cluster)
    }

    /// Answers a frame of operations, and shows `count` each that ran.
    pub(crate) fn answer(
        self,
        envelope: Envelope,
        mut reader: Reader<'_>,
        guest: &mut Guest,
        count: impl FnMut(&[u8], &Op<'_>, &Outcome<'_>),
        out: &mut Output,
    ) -> io::Result<()> {
        let sender: Sender = reader.record()?;
        let bounced = self.run(self.welcomes(sender), envelope, reader.operations(), count, out)?;
        let (known, map) = (sender.epoch.max(guest.epoch_sent), self.cluster.filter(|_| bounced));
        if let Some(map) = map.and_then(Cluster::map).filter(|map| map.epoch > known) {
            guest.epoch_sent = map.epoch;
            put_json(&*map, out);
        }
        Ok(())
    }

    /// Answers a holder that is waiting for recalls.
    pub(crate) async fn answer_holder(
        self,
        mut reader: Reader<'_>,
        guest: &mut Guest,
        out: &mut Output,
    ) -> io::Result<()> {
        let cluster = self.cluster.ok_or(io::ErrorKind::Unsupported)?;
        cluster.tell_recalls(reader.record()?, &mut guest.told, out).await;
        Ok(())
    }

    /// Writes the time and each operation's verdict. True if any was bounced.
    pub(crate) fn run<'a>(
        self,
        welcome: bool,
        envelope: Envelope,
        mut operations: impl Iterator<Item = io::Result<Operation<'a>>>,
        mut count: impl FnMut(&[u8], &Op<'_>, &Outcome<'_>),
        out: &mut Output,
    ) -> io::Result<bool> {
        let serving = welcome && self.cluster.is_none_or(Cluster::may_serve);
        let limit = out.remaining() + REPLY_BYTES;
        codec::put(&self.now, out);
        let mut store = self.store.batch(self.now);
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
                if serving
                    && !bounces.as_ref().is_some_and(|bounces| bounces.cover(hash))
                    && !self.cluster.is_some_and(|cluster| cluster.is_block(key))
                {
                    let offer = borrow.map(|borrow| self.offer(&mut store, hash, key, borrow));
                    if let Some(outcome) = store.apply(hash, key, op) {
                        count(key, op, &outcome);
                        match offer {
                            Some(offer) => offer.put(outcome, self.now, out),
                            None => codec::put_outcome(&outcome, out),
                        }
                        continue;
                    }
                }
                store.unlock();
                self.cluster.iter().filter(|_| op.may_change()).for_each(|it| it.recall(hash));
                let view = || self.cluster.filter(|_| welcome).and_then(Cluster::view);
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
        self.cluster.iter().for_each(|it| it.counts.add(Count::LateFrames, is_late.into()));
        is_late
    }

    /// Comes before the read, so that what is read stays as it is for the length of the lease.
    #[inline(never)]
    fn offer(self, store: &mut Batch<'_>, hash: KeyHash, key: &[u8], borrow: Borrow) -> Offer {
        let updates = store.watch(hash).unwrap_or(f32::MAX);
        let lent = self.cluster.zip(borrow.lease_to).is_some_and(|(cluster, holder)| {
            store.unlock();
            cluster.lend(holder, hash, key)
        });
        Offer { borrow, updates, lent_until: lent.then(|| self.store.next_flush(self.now)) }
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

struct Offer {
    borrow: Borrow,
    updates: f32,
    /// If the key is lent, the latest that the lease may end.
    lent_until: Option<Expiry>,
}

impl Offer {
    fn put(self, mut outcome: Outcome<'_>, now: Seconds, out: &mut Output) {
        let mut loan = Loan { updates: self.updates, lease_millis: 0, unchanged: false };
        if let Outcome::Found(Found { meta, value, created: false, .. }) = &mut outcome {
            loan.unchanged = self.borrow.stamp.is_some_and(|it| it.is_of(meta.cas, value.chunks()));
            if loan.unchanged {
                *value = Value::default();
            }
            // Reading a stale item can change it. This second may be all but over.
            let is_steady = !meta.marks.has(Marks::STALE);
            let end = self.lent_until.map(|flush| flush.min(meta.expiry));
            if is_steady && end.is_some_and(|end| !end.has_passed(now.saturating_add(1))) {
                loan.lease_millis = USABLE_LEASE_MILLIS;
            }
        }
        codec::put(&Verdict::<()>::Lent(loan), out);
        codec::put_outcome(&outcome, out);
    }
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

impl Cluster {
    pub(crate) fn host(&self) -> Host<'_> {
        Host { store: &self.store, cluster: Some(self), now: self.clock.now() }
    }
}
