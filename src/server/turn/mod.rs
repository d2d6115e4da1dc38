//! A worker's turn: serving all of its ready connections together.
//!
//! An unpipelined request is one read, one write, and a few cache misses that nothing else overlaps.
//! So a turn first reads from every ready connection, then prefetches for all of them, then runs
//! their requests, and last writes the replies. Requests for other nodes share one frame for each
//! owner. A turn never waits for more to arrive.
//!
//! A connection that waits for its next request is *parked* here, and has no task or buffer. Each
//! gets one read in a turn. If anything is left after that which could wait or take long, the
//! connection goes to a task of its own until it is idle again. A TLS connection always has a task.

mod bell;
mod forward;

use std::future::poll_fn;
use std::io;
use std::mem::take;
use std::ops::Range;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use bytes::Buf;
use futures_util::task::{ArcWake, waker_ref};
use slab::Slab;
use tokio::sync::mpsc;
use tokio::task::{unconstrained, yield_now};
use tokio::time::{MissedTickBehavior, interval};

use self::bell::{Bell, Ring};
use self::forward::{Caller, Forwarder, Reply};
use super::net::transport::Socket;
use super::node::Node;
use super::session::Next;
use super::session::buffers::{INPUT_BYTES, OUTPUT_BYTES, borrow_output, return_output};
use super::session::connection::{Connection, Pause, Start};
use crate::protocol::{Output, Stop};
use crate::store::BATCH_KEYS;

/// A turn serves its connections in groups of this many. That is enough to overlap their cache
/// misses, and few enough that each socket is still in the processor's cache for its reply.
const GROUP_CONNECTIONS: usize = 16;
const _: () = assert!(GROUP_CONNECTIONS <= BATCH_KEYS);
/// The bytes that the connections of one group are read into.
const INBOX_BYTES: usize = 3 * INPUT_BYTES;
/// Replies are held back for the rest of their group only up to this size in all.
const HELD_BYTES: usize = 16 << 10;
/// How often parked connections are checked against the idle timeout, if there is one.
const IDLE_CHECK: Duration = Duration::from_millis(100);

/// Where a worker takes connections in. The limit on connections bounds this queue.
pub(crate) type Entrance<S> = mpsc::UnboundedSender<Connection<S>>;

struct Parked<S> {
    connection: Connection<S>,
    /// Puts the connection on the list of ready ones.
    ring: Arc<Ring>,
    /// Whether it has a request that is being run, here or at another node.
    is_busy: bool,
    /// How many idle checks it has waited through.
    idle_checks: u32,
}

/// A connection's part in a group.
struct Served {
    token: usize,
    /// What is left of its input, within the inbox.
    input: Range<usize>,
    next: Next,
    sampled_at: Option<Instant>,
}

struct Turn<S> {
    node: Arc<Node>,
    entrance: Entrance<S>,
    parked: Slab<Parked<S>>,
    bell: Arc<Bell>,
    inbox: Box<[u8]>,
    group: Vec<Served>,
    /// One for each place in a group.
    outputs: Vec<Output>,
    forwarder: Option<Forwarder>,
}

/// Starts a worker's turns for one type of socket, on the current runtime.
pub(crate) fn start<S: Socket>(node: &Arc<Node>, worker: usize) -> Entrance<S> {
    let (entrance, arrivals) = mpsc::unbounded_channel();
    let turn = Turn {
        node: Arc::clone(node),
        entrance: entrance.clone(),
        parked: Slab::new(),
        bell: Arc::default(),
        inbox: vec![0; INBOX_BYTES].into(),
        group: Vec::new(),
        outputs: Vec::new(),
        forwarder: Forwarder::new(node, worker),
    };
    // A turn yields by itself, so Tokio need not cut it short.
    tokio::spawn(unconstrained(turn.run(arrivals)));
    entrance
}

/// Gives a connection a task until it is idle again. `start` is what it must do first.
pub(crate) fn spawn<S: Socket>(
    entrance: &Entrance<S>,
    mut connection: Connection<S>,
    start: Start,
) {
    let entrance = entrance.clone();
    tokio::spawn(async move {
        if connection.serve_from(start).await == Pause::Idle {
            // The worker may be stopping.
            let _ = entrance.send(connection);
        }
    });
}

impl<S: Socket> Turn<S> {
    async fn run(mut self, mut arrivals: mpsc::UnboundedReceiver<Connection<S>>) {
        let (mut ready, mut idle_checks) = (Vec::new(), interval(IDLE_CHECK));
        idle_checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            poll_fn(|cx| {
                while let Poll::Ready(Some(connection)) = arrivals.poll_recv(cx) {
                    self.park(connection);
                }
                if let Some(limit) = self.node.config.idle_timeout {
                    while idle_checks.poll_tick(cx).is_ready() {
                        self.close_idle(limit);
                    }
                }
                while let Some(reply) = self.forwarder.as_mut().and_then(|it| it.poll_reply(cx)) {
                    self.deliver(reply);
                }
                self.bell.poll_take(cx, &mut ready)
            })
            .await;
            let mut tokens = ready.drain(..).peekable();
            while tokens.peek().is_some() {
                self.read_group(&mut tokens);
                self.prefetch();
                self.run_group();
            }
            self.forwarder.iter_mut().for_each(Forwarder::send);
            if self.bell.has_rung() {
                // Some have more to say. First let Tokio find out who else has.
                yield_now().await;
            }
        }
    }

    fn park(&mut self, connection: Connection<S>) {
        let ring = self.bell.ring_for(self.parked.vacant_key());
        Ring::wake_by_ref(&ring);
        self.parked.insert(Parked { connection, ring, is_busy: false, idle_checks: 0 });
    }

    fn close(&mut self, token: usize, error: &io::Error) {
        self.parked.remove(token).connection.note_end(error);
    }

    fn close_idle(&mut self, limit: Duration) {
        self.parked.retain(|_, it| {
            let is_over = !it.is_busy && IDLE_CHECK * it.idle_checks >= limit;
            it.idle_checks = if it.is_busy { 0 } else { it.idle_checks + 1 };
            if is_over {
                it.connection.note_end(&io::ErrorKind::TimedOut.into());
            }
            !is_over
        });
    }

    /// Reads once from each connection, until the group or the inbox is full.
    fn read_group(&mut self, tokens: &mut impl Iterator<Item = usize>) {
        let mut filled = 0;
        while self.group.len() < GROUP_CONNECTIONS
            && filled + INPUT_BYTES <= INBOX_BYTES
            && let Some(token) = tokens.next()
        {
            // A waker may have outlived its connection.
            let Some(parked) = self.parked.get_mut(token).filter(|it| !it.is_busy) else {
                continue;
            };
            let (waker, room) = (waker_ref(&parked.ring), filled..filled + INPUT_BYTES);
            let cx = &mut Context::from_waker(&waker);
            match parked.connection.poll_receive_into(cx, &mut self.inbox[room]) {
                Poll::Pending => {}
                Poll::Ready(Err(error)) => self.close(token, &error),
                Poll::Ready(Ok(bytes)) => {
                    (parked.is_busy, parked.idle_checks) = (true, 0);
                    let (input, sampled_at) =
                        (filled..filled + bytes, parked.connection.session.sample());
                    self.group.push(Served { token, input, next: Next::Send, sampled_at });
                    filled += bytes;
                }
            }
        }
    }

    /// Starts to load what each connection's first request will read, unless another node has it.
    fn prefetch(&mut self) {
        if self.group.len() == 1 && self.forwarder.is_none() {
            return;
        }
        let mut hashes = ArrayVec::new();
        for served in &mut self.group {
            let session = &self.parked[served.token].connection.session;
            match session.first_hash(&self.inbox[served.input.clone()]) {
                Some(hash) if self.forwarder.as_mut().is_some_and(|it| it.is_remote(hash)) => {
                    served.next = Next::Route
                }
                hash => hashes.extend(hash),
            }
        }
        if hashes.len() > 1 {
            self.node.store.batch(self.node.clock.now()).prefetch(&mut hashes);
        }
    }

    fn run_group(&mut self) {
        let (mut group, mut outputs) = (take(&mut self.group), take(&mut self.outputs));
        outputs.resize_with(outputs.len().max(group.len()), Output::default);
        let (now, mut written, mut unsent_bytes) = (self.node.clock.now(), 0, 0);
        for at in 0..group.len() {
            let (served, out) = (&mut group[at], &mut outputs[at - written]);
            if !matches!(served.next, Next::Route) {
                let (session, mut input) = (
                    &mut self.parked[served.token].connection.session,
                    &self.inbox[served.input.clone()],
                );
                served.next = session.run(&mut input, now, out);
                served.input.start = served.input.end - input.len();
            }
            unsent_bytes += out.remaining();
            // Many replies are sent while they are still in the processor's cache.
            if unsent_bytes >= HELD_BYTES || at + 1 == group.len() {
                group[written..=at]
                    .iter()
                    .zip(&mut outputs)
                    .for_each(|(it, out)| self.finish(it, out));
                (written, unsent_bytes) = (at + 1, 0);
            }
        }
        let used = group.len();
        group.clear();
        // The first is used most, and the others only hold what is small.
        for (at, out) in outputs.iter_mut().enumerate().take(used) {
            if out.capacity() > if at == 0 { 4 * OUTPUT_BYTES } else { 2 * HELD_BYTES } {
                *out = Output::default();
            }
        }
        (self.group, self.outputs) = (group, outputs);
    }

    /// Sends a connection's replies, and sees to whatever it must do next.
    fn finish(&mut self, served: &Served, out: &mut Output) {
        let (connection, input) =
            (&mut self.parked[served.token].connection, &self.inbox[served.input.clone()]);
        if matches!(served.next, Next::Route)
            && !out.has_remaining()
            && self.forwarder.as_mut().is_some_and(|it| {
                it.add(served.token, &mut connection.session, input, served.sampled_at)
            })
        {
            return;
        }
        connection.input.keep(input);
        self.send(served.token, served.next, served.sampled_at, out);
    }

    fn send(&mut self, token: usize, next: Next, sampled_at: Option<Instant>, out: &mut Output) {
        let Parked { connection, ring, is_busy, .. } = &mut self.parked[token];
        let waker = waker_ref(ring);
        let cx = &mut Context::from_waker(&waker);
        match (connection.poll_send(cx, out), next) {
            (Poll::Ready(Err(error)), _) => self.close(token, &error),
            (Poll::Ready(Ok(())), Next::Stop(Stop::NeedMore)) if connection.may_park() => {
                *is_busy = false;
                connection.session.end_sample(sampled_at);
                if connection.stream.poll_readable(cx).is_ready() {
                    waker.wake_by_ref();
                }
            }
            _ => {
                let unsent = if out.has_remaining() { take(out) } else { Output::default() };
                let start = Start::Within { unsent, next, sampled_at };
                spawn(&self.entrance, self.parked.remove(token).connection, start);
            }
        }
        if out.has_remaining() {
            *out = Output::default();
        }
    }

    /// Gives each connection of a frame its outcome. One whose request was not run tries again in a
    /// task, which can wait for a partition that is moving or for room for a large value.
    fn deliver(&mut self, mut reply: Reply) {
        let mut out = borrow_output();
        while let Some(Caller { token, sampled_at, .. }) = reply.next_caller() {
            let next = reply.answer(&mut self.parked[token].connection, &mut out);
            self.send(token, next, sampled_at, &mut out);
        }
        return_output(out);
        self.forwarder.iter_mut().zip([reply]).for_each(|(it, reply)| it.finish(reply));
    }
}
