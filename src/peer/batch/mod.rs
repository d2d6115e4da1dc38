//! Running a connection's operations wherever their keys live.
//!
//! A [`Batch`] goes in rounds. Each round sends every waiting operation to its partition's owner,
//! one frame a node, and waits for all the replies. Operations on one partition travel together and
//! in order, and once one of them is bounced so are the rest, so they never overtake each other.

mod copies;
pub(crate) mod reply_room;
mod room;

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use self::reply_room::Reservation;
use super::Kind;
use super::codec::{self, Operation, Reader, Sender, Skew, Verdict};
use super::terms::{Envelope, Terms};
use crate::base::clock::Seconds;
use crate::base::op::{DISCOVERY_KEY, Expiry, Found, Marks, Meta, Op, Outcome, Refusal, Value};
use crate::cluster::counts::{Count, Counts};
use crate::cluster::execute::REPLY_BYTES;
use crate::cluster::map::{Map, NodeId};
use crate::cluster::ownership::View;
use crate::cluster::{Cluster, Links};
use crate::copies::Ticket;
use crate::copies::holder::Borrower;
use crate::protocol::Output;
use crate::store::{Partition, partition_of};

/// A frame takes no more operations once it is this long.
pub(crate) const FRAME_BYTES: usize = 256 << 10;
/// Reads of blocks that are looked up at once.
const BLOCKS_AT_ONCE: usize = 16;
/// How long the client waits for a newer map when nothing listens at an owner's address.
const MAP_PATIENCE: Duration = Duration::from_millis(300);
/// How long an operation may be bounced before it counts as unreachable.
const BOUNCE_LIMIT: Duration = Duration::from_millis(2500);

/// Whoever sends operations on: a node, or the client library.
pub(crate) trait Router: Sync {
    fn view(&self) -> Option<Arc<View>>;
    /// A map has come with a reply.
    fn learn(&self, map: Map);
    fn now(&self) -> Seconds;
    fn borrower(&self) -> Option<&Borrower>;
    fn node(&self) -> Option<&Cluster>;
    fn counts(&self) -> &Counts;
    /// An owner did not answer, or is in another cluster, so the map may be out of date.
    fn doubt(&self) {}
}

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
    is_block: bool,
    /// With it, the owner is asked about a copy too.
    ticket: Option<Box<Ticket>>,
    progress: Progress,
}

impl Job<'_> {
    fn is_waiting(&self) -> bool {
        matches!(self.progress, Progress::Waiting)
    }

    /// With the owner out of reach, a node answers a read with a miss. Anything else is an error.
    fn give_up(&mut self, router: &dyn Router) {
        let reason = match (self.op, router.node()) {
            (Op::Get(get), Some(_)) if get.touch.is_none() => Refusal::NotFound,
            (_, node) => {
                node.iter().for_each(|node| node.failed_writes.lock().note(self.key));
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
    wants_lease: bool,
    reads: bool,
    terms: Terms,
}

pub(crate) struct Batch<'a> {
    router: &'a dyn Router,
    links: &'a Links,
    jobs: Vec<Job<'a>>,
    /// The first job whose outcome has not been delivered.
    next: usize,
    held_bytes: usize,
    /// `None` in the client library, which hands its values to the caller.
    room: Option<Reservation<'a>>,
    /// Whether the owner kept back the next job's value, which needs a slot.
    lacks_room: bool,
    /// Whether the next job was last sent without a slot.
    was_limited: bool,
    given_up_at: Option<Instant>,
    /// Where the last round's bounces pointed.
    hints: HashMap<Partition, NodeId>,
    was_remote: bool,
    has_tried_copies: bool,
    /// When an owner first refused a connection.
    refused_at: Option<Instant>,
}

impl<'a> Batch<'a> {
    pub(crate) fn new(
        router: &'a dyn Router,
        links: &'a Links,
        operations: impl Iterator<Item = (&'a [u8], &'a Op<'a>)>,
    ) -> Self {
        let node = router.node();
        let job = |(key, op)| {
            let is_block = node.is_some_and(|node| node.is_block(key));
            Job { key, op, is_block, ticket: None, progress: Progress::Waiting }
        };
        let jobs = operations.map(job).collect();
        Self {
            router,
            links,
            jobs,
            next: 0,
            held_bytes: 0,
            room: node.map(|node| Reservation::new(&node.reply_room)),
            lacks_room: false,
            was_limited: false,
            given_up_at: None,
            hints: HashMap::new(),
            was_remote: false,
            has_tried_copies: false,
            refused_at: None,
        }
    }

    /// For a caller that stops waiting at `time`. None of its writes takes effect after that.
    pub(crate) fn given_up_at(mut self, time: Option<Instant>) -> Self {
        self.given_up_at = time;
        self
    }

    /// Whether it holds room that other connections may be waiting for.
    pub(crate) fn holds_room(&self) -> bool {
        self.room.as_ref().is_some_and(|room| !room.is_empty())
    }

    /// Whether any operation has gone to another node.
    pub(crate) fn was_remote(&self) -> bool {
        self.was_remote
    }

    /// Whether the next outcome is here.
    #[inline]
    pub(crate) fn is_ready(&self) -> bool {
        !self.jobs[self.next].is_waiting()
    }

    /// Works until the next outcome is here.
    pub(crate) async fn advance(&mut self) {
        self.release_room();
        if let Some(node) =
            self.router.node().filter(|_| !self.is_ready() && self.jobs[self.next].is_block)
        {
            return Box::pin(self.run_on_blocks(node)).await;
        }
        let (mut started, mut rounds) = (None::<Instant>, 0u32);
        let limit =
            self.router.node().map_or(BOUNCE_LIMIT, |node| BOUNCE_LIMIT + node.founding_delay());
        while !self.is_ready() {
            if rounds > 0 && started.get_or_insert_with(Instant::now).elapsed() > limit {
                let waiting =
                    self.jobs[self.next..].iter_mut().filter(|it| it.is_waiting() && !it.is_block);
                return waiting.for_each(|job| job.give_up(self.router));
            }
            // A hand-over ends within a round trip or two. Anything longer is an outage.
            if rounds >= 3 {
                sleep(Duration::from_millis((u64::from(rounds) / 8).clamp(1, 20))).await;
            }
            if let Some(view) = self.router.view() {
                self.answer_discovery(&view.map);
                self.try_copies(&view);
                self.round(&view).await;
                self.release_room();
            }
            rounds += 1;
            if std::mem::take(&mut self.lacks_room) {
                // This wait has a limit of its own.
                let before = Instant::now();
                self.await_room().await;
                started = started.map(|it| it + before.elapsed());
            }
        }
    }

    /// Shows the next outcome, which must be here.
    #[inline]
    pub(crate) fn deliver(&mut self, show: impl FnOnce(&Outcome<'_>)) {
        let (outcome, value) = self.take();
        let mut outcome: Outcome<'_> = outcome;
        if let Outcome::Found(found) = &mut outcome {
            found.value = Value { len: value.len(), tail: &value, ..Value::default() };
        }
        show(&outcome);
    }

    /// Takes the next outcome, which must be here, and its value.
    pub(crate) fn take(&mut self) -> (Outcome<'static>, Bytes) {
        let progress = std::mem::replace(&mut self.jobs[self.next].progress, Progress::Delivered);
        let Progress::Done(outcome, value) = progress else { unreachable!("it is not ready") };
        self.held_bytes -= value.len();
        self.next += 1;
        (outcome, value)
    }

    fn finish(&mut self, job: usize, outcome: Outcome<'static>, value: Bytes) {
        self.held_bytes += value.len();
        self.jobs[job].progress = Progress::Done(outcome, value);
    }

    /// Runs the next job, which is on a block, and if it is a read the reads of blocks after it.
    async fn run_on_blocks(&mut self, node: &Cluster) {
        let is_read = |job: &Job<'_>| job.is_block && job.is_waiting() && !job.op.may_change();
        let reads = self.jobs[self.next..].iter().take(BLOCKS_AT_ONCE).take_while(|it| is_read(it));
        let mut jobs = self.next..self.next + reads.count().max(1);
        let outcomes = loop {
            let each = self.jobs[jobs.clone()].iter();
            let outcomes =
                join_all(each.map(|it| node.run_on_block(self.links, it.key, it.op))).await;
            let bytes = outcomes.iter().flatten().map(|(_, value)| value.len()).sum();
            if bytes == 0
                || self.jobs[jobs.start].op.may_change()
                || self.finds_room(bytes)
                || (jobs.len() == 1 && self.holds_room())
            {
                break outcomes;
            }
            // These are plain reads, which can be made again.
            drop(outcomes);
            self.release_room();
            self.await_room().await;
            if self.is_ready() {
                return;
            }
            jobs.end = jobs.start + 1;
        };
        for (job, done) in jobs.zip(outcomes) {
            match done {
                Some((outcome, value)) => self.finish(job, outcome, value),
                None => self.jobs[job].give_up(self.router),
            }
        }
        self.release_room();
    }

    fn answer_discovery(&mut self, map: &Map) {
        let Some(node) = self.router.node() else { return };
        let asks = |job: &&mut Job<'_>| {
            job.key == DISCOVERY_KEY
                && matches!((job.op, &job.progress), (Op::Get(_), Progress::Waiting))
        };
        for job in self.jobs[self.next..].iter_mut().filter(asks) {
            let text = node.addresses.describe(map);
            let meta = Meta {
                flags: 0,
                cas: map.discovery_version,
                expiry: Expiry::NEVER,
                accessed: self.router.now(),
                marks: Marks::NONE,
            };
            let found = Found::without_value(meta, text.len());
            self.held_bytes += text.len();
            job.progress = Progress::Done(Outcome::Found(found), text.into());
        }
    }

    async fn round(&mut self, view: &View) {
        let sender = Sender { cluster: view.map.cluster, epoch: view.map.epoch };
        let (mut calls, mut local) = (Vec::new(), None);
        let mut errands = self.errands(view, sender);
        self.share_room(&mut errands);
        for mut errand in errands {
            match view.map.member(errand.node) {
                _ if Some(errand.node) == view.me => local = Some(errand),
                Some(member) => {
                    if let Some(borrower) = self.router.borrower().filter(|_| errand.wants_lease) {
                        borrower.listen_to(&member.profile.address);
                    }
                    let reply = self
                        .links
                        .to(&member.profile.address)
                        .call_with(errand.terms, std::mem::take(&mut errand.frame));
                    calls.push((errand.jobs, reply));
                }
                None => {}
            }
        }
        self.was_remote |= !calls.is_empty();
        if let Some((errand, node)) = local.zip(self.router.node()) {
            let (mut reply, jobs) =
                (Output::default(), errand.jobs.iter().map(|&job| &self.jobs[job]));
            let operations =
                jobs.map(|job| Ok(Operation { key: job.key, op: *job.op, borrow: None }));
            let envelope = Envelope { deadline: None, value_bytes: errand.terms.value_bytes };
            let ran = node.host().run(true, envelope, operations, |_, _, _| (), &mut reply);
            self.take_reply(view, &errand.jobs, ran.ok().map(|_| reply.into_bytes()));
        }
        for (jobs, reply) in calls {
            let reply = reply.await.inspect_err(|_| self.router.doubt());
            // Nothing was sent. A node hears of new maps by itself, but a client may have missed one.
            let may_retry =
                reply.as_ref().is_err_and(|it| it.kind == io::ErrorKind::ConnectionRefused)
                    && self.router.node().is_none()
                    && self.refused_at.get_or_insert_with(Instant::now).elapsed() < MAP_PATIENCE;
            if !may_retry {
                self.take_reply(view, &jobs, reply.ok());
            }
        }
    }

    fn errands(&mut self, view: &View, sender: Sender) -> Vec<Errand> {
        let hints = std::mem::take(&mut self.hints);
        // Outcomes wait here for those before them. With many waiting, fetch only what holds them up.
        let end = if self.held_bytes > REPLY_BYTES { self.next + 1 } else { self.jobs.len() };
        let mut errands = Vec::<Errand>::new();
        for (number, job) in self.jobs[..end].iter().enumerate().skip(self.next) {
            if !job.is_waiting() || job.is_block {
                continue;
            }
            let partition = partition_of(job.key, view.routes.len());
            let hinted = (!hints.is_empty()).then(|| hints.get(&partition)).flatten();
            let node = *hinted.unwrap_or(&view.routes[usize::from(partition)]);
            let at = errands.iter().position(|it| it.node == node).unwrap_or_else(|| {
                let mut frame = Output::with_capacity(64 * (end - number));
                codec::put(&(Kind::Operations as u8, sender), &mut frame);
                errands.push(Errand {
                    node,
                    jobs: Vec::with_capacity(end - number),
                    frame,
                    wants_lease: false,
                    reads: false,
                    terms: Terms { given_up_at: self.given_up_at, ..Terms::default() },
                });
                errands.len() - 1
            });
            let errand = &mut errands[at];
            if errand.frame.remaining() >= FRAME_BYTES {
                continue;
            }
            errand.jobs.push(number);
            errand.reads |= matches!(job.op, Op::Get(_));
            errand.terms.expires |= job.op.may_change();
            if Some(node) != view.me {
                if let Some(ticket) = &job.ticket {
                    codec::put_borrow(ticket.borrow, &mut errand.frame);
                    errand.wants_lease |= ticket.borrow.lease_to.is_some();
                }
                codec::put_operation(job.key, job.op, &mut errand.frame);
            }
        }
        errands
    }

    /// Without a sound reply, any of the jobs may or may not have run. None is sent again.
    fn take_reply(&mut self, view: &View, jobs: &[usize], reply: Option<Bytes>) {
        if reply.is_none_or(|reply| self.read_reply(view, jobs, &reply).is_err()) {
            for &job in jobs {
                if self.jobs[job].is_waiting() {
                    self.jobs[job].give_up(self.router);
                }
            }
        }
    }

    fn read_reply(&mut self, view: &View, jobs: &[usize], reply: &Bytes) -> io::Result<()> {
        let mut reader = Reader(reply);
        let skew = Skew::between(self.router.now(), reader.record()?);
        for &job in jobs {
            let (loan, verdict) = match reader.record::<Verdict<Outcome<'static>>>()? {
                Verdict::Lent(loan) => (Some(loan), reader.record()?),
                verdict => (None, verdict),
            };
            match verdict {
                Verdict::Done(mut outcome, value_bytes) => {
                    match &mut outcome {
                        Outcome::Found(found) => found.meta = skew.meta(found.meta),
                        Outcome::Counted(counted) => {
                            counted.previous_expiry = skew.expiry(counted.previous_expiry)
                        }
                        _ => {}
                    }
                    let mut value = reply.slice_ref(reader.bytes(value_bytes)?);
                    if let Some(loan) = loan {
                        value = self.settle_copy(&self.jobs[job], loan, &outcome, value);
                    }
                    self.finish(job, outcome, value);
                }
                Verdict::Elsewhere(Some(node)) => {
                    self.router.counts().add(Count::Bounces, 1);
                    self.hints.insert(partition_of(self.jobs[job].key, view.routes.len()), node);
                }
                Verdict::Elsewhere(None) => self.router.doubt(),
                Verdict::Later if job == self.next => {
                    self.lacks_room = self.was_limited && matches!(self.jobs[job].op, Op::Get(_))
                }
                Verdict::Later | Verdict::Lent(_) => {}
            }
        }
        if !reader.0.is_empty() {
            self.router.learn(serde_json::from_slice::<Map>(reader.0)?);
        }
        Ok(())
    }
}

impl Router for Cluster {
    fn view(&self) -> Option<Arc<View>> {
        self.view()
    }

    fn learn(&self, map: Map) {
        self.learn(map);
    }

    fn now(&self) -> Seconds {
        self.clock.now()
    }

    fn borrower(&self) -> Option<&Borrower> {
        self.borrower.as_ref()
    }

    fn node(&self) -> Option<&Cluster> {
        Some(self)
    }

    fn counts(&self) -> &Counts {
        &self.counts
    }
}
