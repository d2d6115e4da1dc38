//! Running a caller's operations wherever their keys live. Nodes and the client library both use it.
//!
//! A [`RoutedBatch`] goes in rounds. Each round sends every waiting operation to its partition's owner,
//! one frame a node, and waits for all the replies. Operations on one partition travel together and
//! in order, and once one of them is bounced so are the rest, so they never overtake each other.

mod failover;
pub(crate) mod reply_room;
mod room;
mod router;

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use self::failover::FAILOVER_LIMIT;
pub(crate) use self::failover::await_replicas;
use self::reply_room::Reservation;
pub(crate) use self::router::{Done, LocalCopies, LocalNode, Router, Ticket};
use super::Kind;
use super::codec::{self, Operation, Reader, Skew, Verdict};
use super::frames::REPLY_BYTES;
use super::link::Links;
use super::routes::{NodeId, Routes};
use super::terms::{Envelope, Terms};
use crate::base::{Op, Outcome, Refusal};
use crate::protocol::Output;
use crate::store::{Partition, partition_of};

/// A frame takes no more operations once it is this long.
pub(crate) const FRAME_BYTES: usize = 256 << 10;
/// Pending reads that are resolved at once.
const RESOLVED_AT_ONCE: usize = 16;
/// How long an operation may be bounced before it counts as unreachable.
pub(crate) const BOUNCE_LIMIT: Duration = Duration::from_millis(2500);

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
    /// Whether the node resolves it, in place of an owner.
    is_pending: bool,
    /// With it, the owner is asked about a copy too.
    ticket: Option<Box<dyn Ticket + 'a>>,
    progress: Progress,
}

impl Job<'_> {
    fn is_waiting(&self) -> bool {
        matches!(self.progress, Progress::Waiting)
    }

    fn give_up(&mut self, router: &dyn Router) {
        let reason = give_up(router, self.key, self.op);
        self.progress = Progress::Done(Outcome::Refused(reason), Bytes::new());
    }
}

/// With the owner out of reach, a node answers a read with a miss. Anything else is an error.
pub(crate) fn give_up(router: &dyn Router, key: &[u8], op: &Op<'_>) -> Refusal {
    match (op, router.node()) {
        (Op::Get(get), Some(_)) if get.touch.is_none() => Refusal::NotFound,
        (_, node) => {
            node.iter().for_each(|node| node.note_failed_write(key));
            Refusal::Unavailable
        }
    }
}

/// One node's part of a round.
struct NodeBatch {
    node: NodeId,
    jobs: Vec<usize>,
    frame: Output,
    wants_lease: bool,
    reads: bool,
    terms: Terms,
}

pub(crate) struct RoutedBatch<'a> {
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

impl<'a> RoutedBatch<'a> {
    pub(crate) fn new(
        router: &'a dyn Router,
        links: &'a Links,
        operations: impl Iterator<Item = (&'a [u8], &'a Op<'a>)>,
    ) -> Self {
        let node = router.node();
        let job = |(key, op)| {
            let is_pending = node.is_some_and(|node| node.resolves(key, op));
            Job { key, op, is_pending, ticket: None, progress: Progress::Waiting }
        };
        let jobs = operations.map(job).collect();
        Self {
            router,
            links,
            jobs,
            next: 0,
            held_bytes: 0,
            room: node.map(|node| Reservation::new(node.reply_room())),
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
            self.router.node().filter(|_| !self.is_ready() && self.jobs[self.next].is_pending)
        {
            return Box::pin(self.resolve_pending(node)).await;
        }
        let (mut started, mut rounds) = (None::<Instant>, 0u32);
        let mut limit =
            self.router.node().map_or(BOUNCE_LIMIT, |node| BOUNCE_LIMIT + node.founding_delay());
        while !self.is_ready() {
            let is_in_vain = rounds >= 8 && self.router.node().is_some_and(|it| it.is_cut_off());
            if is_in_vain
                || (rounds > 0 && started.get_or_insert_with(Instant::now).elapsed() > limit)
            {
                let waiting = self.jobs[self.next..]
                    .iter_mut()
                    .filter(|it| it.is_waiting() && !it.is_pending);
                return waiting.for_each(|job| job.give_up(self.router));
            }
            // A hand-over ends within a round trip or two. Anything longer is an outage.
            if rounds >= 3 {
                sleep(Duration::from_millis((u64::from(rounds) / 8).clamp(1, 20))).await;
            }
            if let Some(routes) = self.router.routes() {
                if let Some(copies) = self.router.copies().filter(|_| !self.has_tried_copies) {
                    self.has_tried_copies = true;
                    copies.consult(self, &*routes);
                }
                if routes.is_replicated() {
                    limit = limit.max(FAILOVER_LIMIT);
                }
                self.round(&*routes).await;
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
        show(&outcome.with_value(&value));
    }

    /// Takes the next outcome, which must be here, and its value.
    pub(crate) fn take(&mut self) -> Done {
        let progress = std::mem::replace(&mut self.jobs[self.next].progress, Progress::Delivered);
        let Progress::Done(outcome, value) = progress else { unreachable!("it is not ready") };
        self.held_bytes -= value.len();
        self.next += 1;
        (outcome, value)
    }

    /// The jobs that have not been delivered.
    pub(crate) fn numbers(&self) -> Range<usize> {
        self.next..self.jobs.len()
    }

    /// The job's key and operation, if it has yet to go to another node.
    pub(crate) fn outbound(
        &self,
        job: usize,
        routes: &dyn Routes,
    ) -> Option<(&'a [u8], &'a Op<'a>)> {
        let job = Some(&self.jobs[job]).filter(|it| it.is_waiting() && !it.is_pending)?;
        let owner = routes.owners()[usize::from(routes.partition(job.key))];
        (Some(owner) != routes.me()).then_some((job.key, job.op))
    }

    pub(crate) fn give_ticket(&mut self, job: usize, ticket: Box<dyn Ticket + 'a>) {
        self.jobs[job].ticket = Some(ticket);
    }

    pub(crate) fn finish(&mut self, job: usize, outcome: Outcome<'static>, value: Bytes) {
        self.held_bytes += value.len();
        self.jobs[job].progress = Progress::Done(outcome, value);
    }

    /// Runs the next job, which is pending, and if it is a read the pending reads after it.
    async fn resolve_pending(&mut self, node: &dyn LocalNode) {
        let is_read = |job: &Job<'_>| job.is_pending && job.is_waiting() && !job.op.may_change();
        let reads =
            self.jobs[self.next..].iter().take(RESOLVED_AT_ONCE).take_while(|it| is_read(it));
        let mut jobs = self.next..self.next + reads.count().max(1);
        let outcomes = loop {
            let each = self.jobs[jobs.clone()].iter();
            let outcomes = join_all(each.map(|it| node.resolve(self.links, it.key, it.op))).await;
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

    async fn round(&mut self, routes: &dyn Routes) {
        let (mut calls, mut local) = (Vec::new(), None);
        let mut batches = self.divide(routes);
        self.share_room(&mut batches);
        for mut batch in batches {
            match routes.address(batch.node) {
                _ if Some(batch.node) == routes.me() => local = Some(batch),
                Some(address) => {
                    if let Some(copies) = self.router.copies().filter(|_| batch.wants_lease) {
                        copies.listen_to(address);
                    }
                    let reply = self
                        .links
                        .to(address)
                        .call_with(batch.terms, std::mem::take(&mut batch.frame));
                    calls.push((batch.node, batch.jobs, reply));
                }
                None => {}
            }
        }
        self.was_remote |= !calls.is_empty();
        if let Some((batch, node)) = local.zip(self.router.node()) {
            let (mut reply, jobs) =
                (Output::default(), batch.jobs.iter().map(|&job| &self.jobs[job]));
            let mut operations =
                jobs.map(|job| Operation { key: job.key, op: *job.op, borrow: None });
            let envelope = Envelope { deadline: None, value_bytes: batch.terms.value_bytes };
            let mut ran = node.run(envelope, &mut operations, &mut reply);
            if let Some(waiting) = ran.as_mut().ok().filter(|it| !it.is_empty())
                && let Err(error) = Box::pin(await_replicas(waiting)).await
            {
                ran = Err(error);
            }
            match ran {
                Ok(_) => self.take_reply(routes, &batch.jobs, &reply.into_bytes()),
                Err(error) => self.fail(routes, batch.node, &batch.jobs, &error.into()),
            }
        }
        for (node, jobs, reply) in calls {
            match reply.await {
                Ok(reply) => self.take_reply(routes, &jobs, &reply),
                Err(failure) => {
                    self.router.doubt();
                    self.fail(routes, node, &jobs, &failure);
                }
            }
        }
    }

    fn divide(&mut self, routes: &dyn Routes) -> Vec<NodeBatch> {
        let hints = std::mem::take(&mut self.hints);
        // Outcomes wait here for those before them. With many waiting, fetch only what holds them up.
        let end = if self.held_bytes > REPLY_BYTES { self.next + 1 } else { self.jobs.len() };
        let (mut batches, owners, me) = (Vec::<NodeBatch>::new(), routes.owners(), routes.me());
        let (is_replicated, mut put_off) = (routes.is_replicated(), Vec::new());
        for (number, job) in self.jobs[..end].iter().enumerate().skip(self.next) {
            if !job.is_waiting() || job.is_pending {
                continue;
            }
            let partition = partition_of(job.key, owners.len());
            let hinted = (!hints.is_empty()).then(|| hints.get(&partition)).flatten();
            let node = *hinted.unwrap_or(&owners[usize::from(partition)]);
            let at = batches.iter().position(|it| it.node == node).unwrap_or_else(|| {
                let mut frame = Output::with_capacity(64 * (end - number));
                codec::put(&(Kind::Operations as u8, routes.sender()), &mut frame);
                batches.push(NodeBatch {
                    node,
                    jobs: Vec::with_capacity(end - number),
                    frame,
                    wants_lease: false,
                    reads: false,
                    terms: Terms { given_up_at: self.given_up_at, ..Terms::default() },
                });
                batches.len() - 1
            });
            let batch = &mut batches[at];
            if batch.frame.remaining() >= FRAME_BYTES {
                continue;
            }
            // If the frame is lost, its reads go to a replica, and must not see a write that follows them.
            let is_read_here =
                |&it: &usize| self.jobs[it].key == job.key && !self.jobs[it].op.may_change();
            let follows_read =
                || batch.reads && job.op.may_change() && batch.jobs.iter().any(is_read_here);
            if is_replicated && (put_off.contains(&job.key) || follows_read()) {
                put_off.push(job.key);
                continue;
            }
            batch.jobs.push(number);
            batch.reads |= matches!(job.op, Op::Get(_));
            batch.terms.expires |= job.op.may_change();
            if Some(node) != me {
                if let Some(ticket) = &job.ticket {
                    codec::put_borrow(ticket.borrow(), &mut batch.frame);
                    batch.wants_lease |= ticket.borrow().lease_to.is_some();
                }
                codec::put_operation(job.key, job.op, &mut batch.frame);
            }
        }
        batches
    }

    /// Without a sound reply, any of the jobs may or may not have run. None is sent again.
    fn take_reply(&mut self, routes: &dyn Routes, jobs: &[usize], reply: &Bytes) {
        if self.read_reply(routes, jobs, reply).is_err() {
            self.give_up_on(jobs);
        }
    }

    fn read_reply(&mut self, routes: &dyn Routes, jobs: &[usize], reply: &Bytes) -> io::Result<()> {
        let mut reader = Reader(reply);
        let skew = Skew::between(self.router.now(), reader.record()?);
        for &job in jobs {
            let (loan, (verdict, value)) = match reader.verdict(skew)? {
                (Verdict::Lent(loan), _) => (Some(loan), reader.verdict(skew)?),
                verdict => (None, verdict),
            };
            match verdict {
                Verdict::Done(outcome, _) => {
                    let mut value = reply.slice_ref(value);
                    if let Some((loan, ticket)) = loan.zip(self.jobs[job].ticket.as_ref()) {
                        value = ticket.settle(self.jobs[job].key, loan, &outcome, value);
                    }
                    self.finish(job, outcome, value);
                }
                Verdict::Elsewhere(Some(node)) => {
                    self.router.count_bounce();
                    self.hints.insert(routes.partition(self.jobs[job].key), node);
                }
                Verdict::Elsewhere(None) => self.router.doubt(),
                Verdict::Later if job == self.next => {
                    self.lacks_room = self.was_limited && matches!(self.jobs[job].op, Op::Get(_))
                }
                Verdict::Later | Verdict::Lent(_) => {}
            }
        }
        if !reader.0.is_empty() {
            self.router.learn(reader.0)?;
        }
        Ok(())
    }
}
