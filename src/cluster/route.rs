//! Running a connection's operations wherever their keys live.
//!
//! A [`Batch`] goes in rounds. Each round sends every waiting operation to its partition's owner,
//! one frame a node, and waits for all the replies. Operations on one partition travel together and
//! in order, and once one of them is bounced so are the rest, so they never overtake each other.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use arrayvec::ArrayVec;
use bytes::{Buf, Bytes};
use tokio::time::{Instant, sleep};

use super::holdings::View;
use super::map::{Map, NodeId};
use super::peer::Kind;
use super::peer::codec::{self, Reader, Sender, Skew, Verdict};
use super::{Cluster, Links, discovery};
use crate::op::{DISCOVERY_KEY, Expiry, Found, Marks, Meta, Op, Outcome, Refusal, Value};
use crate::protocol::Output;
use crate::store::{BATCH_KEYS, KeyHash, Partition, partition_of};

/// A node runs no more of a frame's operations once its reply is this long.
pub(super) const REPLY_BYTES: usize = 256 << 10;
/// How long an operation may be bounced before it counts as unreachable.
const BOUNCE_LIMIT: Duration = Duration::from_millis(2500);

#[expect(clippy::large_enum_variant, reason = "a box would be an allocation for each request")]
enum Progress {
    Waiting,
    /// The outcome, and its value beside it.
    Done(Outcome<'static>, Bytes),
    Delivered,
}

struct Job<'a> {
    key: &'a [u8],
    op: &'a Op<'a>,
    progress: Progress,
}

impl Job<'_> {
    /// With the owner out of reach, a read is a miss and anything else is an error.
    fn give_up(&mut self, cluster: &Cluster) {
        let reason = match self.op {
            Op::Get(get) if get.touch.is_none() => Refusal::NotFound,
            _ => {
                cluster.failed_writes.lock().note(self.key);
                Refusal::Unavailable
            }
        };
        self.progress = Progress::Done(Outcome::Refused(reason), Bytes::new());
    }
}

/// One node's part of a round.
struct Errand {
    node: NodeId,
    jobs: Vec<usize>,
    frame: Output,
}

pub(crate) struct Batch<'a> {
    cluster: &'a Cluster,
    links: &'a Links,
    jobs: Vec<Job<'a>>,
    /// The first job whose outcome has not been delivered.
    next: usize,
    held_bytes: usize,
    /// Where the last round's bounces pointed.
    hints: HashMap<Partition, NodeId>,
    was_remote: bool,
}

impl<'a> Batch<'a> {
    pub(crate) fn new(
        cluster: &'a Cluster,
        links: &'a Links,
        operations: impl Iterator<Item = (&'a [u8], &'a Op<'a>)>,
    ) -> Self {
        let jobs =
            operations.map(|(key, op)| Job { key, op, progress: Progress::Waiting }).collect();
        Self {
            cluster,
            links,
            jobs,
            next: 0,
            held_bytes: 0,
            hints: HashMap::new(),
            was_remote: false,
        }
    }

    /// Whether any operation has gone to another node.
    pub(crate) fn was_remote(&self) -> bool {
        self.was_remote
    }

    /// Whether the next outcome is here.
    #[inline]
    pub(crate) fn is_ready(&self) -> bool {
        !matches!(self.jobs[self.next].progress, Progress::Waiting)
    }

    /// Works until the next outcome is here.
    pub(crate) async fn advance(&mut self) {
        let (mut started, mut rounds) = (None, 0u32);
        while !self.is_ready() {
            if rounds > 0 && started.get_or_insert_with(Instant::now).elapsed() > BOUNCE_LIMIT {
                let waiting = self.jobs[self.next..]
                    .iter_mut()
                    .filter(|it| matches!(it.progress, Progress::Waiting));
                return waiting.for_each(|job| job.give_up(self.cluster));
            }
            // A hand-over ends within a round trip or two. Anything longer is an outage.
            if rounds >= 3 {
                sleep(Duration::from_millis((u64::from(rounds) / 8).clamp(1, 20))).await;
            }
            if let Some(view) = self.cluster.view() {
                self.answer_discovery(&view.map);
                self.round(&view).await;
            }
            rounds += 1;
        }
    }

    /// Shows the next outcome, which must be here.
    #[inline]
    pub(crate) fn deliver(&mut self, show: impl FnOnce(&Outcome<'_>)) {
        if let Progress::Done(outcome, value) =
            std::mem::replace(&mut self.jobs[self.next].progress, Progress::Delivered)
        {
            let mut outcome: Outcome<'_> = outcome;
            if let Outcome::Found(found) = &mut outcome {
                found.value = Value { len: value.len(), tail: &value, ..Value::default() };
            }
            show(&outcome);
            self.held_bytes -= value.len();
            self.next += 1;
        }
    }

    fn answer_discovery(&mut self, map: &Map) {
        let asks = |job: &&mut Job<'_>| {
            job.key == DISCOVERY_KEY
                && matches!((job.op, &job.progress), (Op::Get(_), Progress::Waiting))
        };
        for job in self.jobs[self.next..].iter_mut().filter(asks) {
            let text = discovery::describe(map);
            let meta = Meta {
                flags: 0,
                cas: map.discovery_version,
                expiry: Expiry::NEVER,
                accessed: self.cluster.clock.now(),
                marks: Marks::NONE,
            };
            let found = Found {
                meta,
                value: Value::default(),
                bytes: text.len(),
                won: false,
                created: false,
            };
            self.held_bytes += text.len();
            job.progress = Progress::Done(Outcome::Found(found), text.into());
        }
    }

    async fn round(&mut self, view: &View) {
        let sender = Sender { cluster: view.map.cluster, epoch: view.map.epoch };
        let (mut calls, mut local) = (Vec::new(), None);
        for mut errand in self.errands(view, sender) {
            match view.map.member(errand.node) {
                _ if Some(errand.node) == view.me => local = Some(errand),
                Some(member) => {
                    let reply = self
                        .links
                        .to(&member.profile.address)
                        .call(std::mem::take(&mut errand.frame));
                    calls.push((errand.jobs, reply));
                }
                None => {}
            }
        }
        self.was_remote |= !calls.is_empty();
        if let Some(errand) = local {
            let mut reply = Output::default();
            let operations =
                errand.jobs.iter().map(|&job| Ok((self.jobs[job].key, *self.jobs[job].op)));
            let ran = self.cluster.run_operations(true, operations, &mut reply);
            self.take_reply(view, &errand.jobs, ran.ok().map(|_| reply.into_bytes()));
        }
        for (jobs, reply) in calls {
            self.take_reply(view, &jobs, reply.await.ok());
        }
    }

    fn errands(&mut self, view: &View, sender: Sender) -> Vec<Errand> {
        let hints = std::mem::take(&mut self.hints);
        // Outcomes wait here for those before them. With many waiting, fetch only what holds them up.
        let end = if self.held_bytes > REPLY_BYTES { self.next + 1 } else { self.jobs.len() };
        let mut errands = Vec::<Errand>::new();
        for (number, job) in self.jobs[..end].iter().enumerate().skip(self.next) {
            if !matches!(job.progress, Progress::Waiting) {
                continue;
            }
            let partition = partition_of(job.key, view.routes.len());
            let hinted = (!hints.is_empty()).then(|| hints.get(&partition)).flatten();
            let node = *hinted.unwrap_or(&view.routes[usize::from(partition)]);
            let at = errands.iter().position(|it| it.node == node).unwrap_or_else(|| {
                let mut frame = Output::with_capacity(64 * (end - number));
                codec::put(&(Kind::Operations as u8, sender), &mut frame);
                errands.push(Errand { node, jobs: Vec::with_capacity(end - number), frame });
                errands.len() - 1
            });
            errands[at].jobs.push(number);
            if Some(node) != view.me {
                codec::put_operation(job.key, job.op, &mut errands[at].frame);
            }
        }
        errands
    }

    /// Without a sound reply, any of the jobs may or may not have run. None is sent again.
    fn take_reply(&mut self, view: &View, jobs: &[usize], reply: Option<Bytes>) {
        if reply.is_none_or(|reply| self.read_reply(view, jobs, &reply).is_err()) {
            for &job in jobs {
                if matches!(self.jobs[job].progress, Progress::Waiting) {
                    self.jobs[job].give_up(self.cluster);
                }
            }
        }
    }

    fn read_reply(&mut self, view: &View, jobs: &[usize], reply: &Bytes) -> io::Result<()> {
        let mut reader = Reader(reply);
        let skew = Skew::between(self.cluster.clock.now(), reader.record()?);
        for &job in jobs {
            match reader.record::<Verdict<Outcome<'static>>>()? {
                Verdict::Done(mut outcome, value_bytes) => {
                    match &mut outcome {
                        Outcome::Found(found) => found.meta = skew.meta(found.meta),
                        Outcome::Counted(counted) => {
                            counted.previous_expiry = skew.expiry(counted.previous_expiry)
                        }
                        _ => {}
                    }
                    let value = reply.slice_ref(reader.bytes(value_bytes)?);
                    self.held_bytes += value.len();
                    self.jobs[job].progress = Progress::Done(outcome, value);
                }
                Verdict::Elsewhere(Some(node)) => {
                    self.hints.insert(partition_of(self.jobs[job].key, view.routes.len()), node);
                }
                Verdict::Elsewhere(None) | Verdict::Later => {}
            }
        }
        if !reader.0.is_empty() {
            self.cluster.learn(serde_json::from_slice::<Map>(reader.0)?);
        }
        Ok(())
    }
}

impl Cluster {
    /// Runs a peer's frame of operations and writes the reply. True if any was bounced.
    pub(super) fn run_for_peer(
        &self,
        sender: Sender,
        mut reader: Reader<'_>,
        out: &mut Output,
    ) -> io::Result<bool> {
        let same_cluster =
            self.view.borrow().as_ref().is_some_and(|view| view.map.cluster == sender.cluster);
        self.run_operations(
            same_cluster,
            std::iter::from_fn(|| (!reader.0.is_empty()).then(|| reader.operation())),
            out,
        )
    }

    fn run_operations<'a>(
        &self,
        welcome: bool,
        mut operations: impl Iterator<Item = io::Result<(&'a [u8], Op<'a>)>>,
        out: &mut Output,
    ) -> io::Result<bool> {
        let (now, serving) = (self.clock.now(), welcome && self.may_serve());
        let limit = out.remaining() + REPLY_BYTES;
        codec::put(&now, out);
        let mut store = self.store.batch(now);
        let mut bounces = None::<Bounces>;
        loop {
            let mut chunk = ArrayVec::<(KeyHash, &[u8], Op<'_>), BATCH_KEYS>::new();
            for operation in operations.by_ref().take(BATCH_KEYS) {
                let (key, op) = operation?;
                chunk.push((self.store.hash(key), key, self.store.within_limit(key, op)));
            }
            if chunk.is_empty() {
                return Ok(bounces.is_some());
            }
            store.prefetch(&mut chunk.iter().map(|(hash, ..)| *hash).collect());
            for (hash, key, op) in &chunk {
                if out.remaining() >= limit {
                    codec::put(&Verdict::<()>::Later, out);
                    continue;
                }
                if serving
                    && !bounces.as_ref().is_some_and(|bounces| bounces.cover(*hash))
                    && let Some(outcome) = store.apply(*hash, key, op)
                {
                    codec::put_outcome(&outcome, out);
                    continue;
                }
                store.unlock();
                let view = || self.view().filter(|_| welcome);
                let bounces = bounces
                    .get_or_insert_with(|| Bounces { view: view(), partitions: HashSet::new() });
                codec::put(&Verdict::<()>::Elsewhere(bounces.add(*hash)), out);
            }
        }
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
