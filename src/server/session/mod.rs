//! The hot path: decode a batch of requests, prefetch their keys, run them and write their replies.
//! Nothing here waits. A request that must wait ends the batch, and [`routed`] takes it from there.

pub(super) mod allowance;
pub(super) mod buffers;
mod client_link;
pub(crate) mod commands;
pub(crate) mod connection;
pub(crate) mod login;
mod observer;
pub(crate) mod read_through;
mod routed;
pub(super) mod upload;

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use arrayvec::ArrayVec;
use bytes::Buf;

use self::buffers::OUTPUT_BYTES;
use self::observer::Observer;
use super::net::connections::Admission;
use super::node::Node;
use crate::base::{Get, Op, Outcome, Seconds};
use crate::config::Protocol;
use crate::protocol::dump::Dump;
use crate::protocol::{Command, Decoder, Output, Read, Received, Request, ServerCommand, Stop};
use crate::store::{Applied, BATCH_KEYS, Caller, KeyHash};
use crate::telemetry::{Counter, Counters, SAMPLE_ONE_IN};

const PLAIN_GET: Op<'static> = Op::Get(Get { touch: None, peek: false, contest: None });

/// What the connection must do before more requests can run.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Next {
    Stop(Stop),
    /// Send what is waiting.
    Send,
    /// Let other connections run.
    Yield,
    Dump(Dump),
    /// Run the next requests through the cluster, or read an object through.
    Route,
    /// Speak the client library's frames from now on.
    Link,
}

/// A decoded request, and how to go back to just before it.
struct Decoded<'a> {
    /// `None` for a request that is kept in full beside the batch.
    read: Option<Read<'a>>,
    hash: KeyHash,
    decoder: Decoder,
    unread_bytes: usize,
}

/// One connection's state between reads.
pub(super) struct Session {
    pub admission: Admission,
    pub received: Received,
    worker: u32,
    /// Whether the last requests went to other nodes, so that the next probably do too.
    pub expects_remote: bool,
    /// How many more requests skip the turn's short way to other nodes.
    pub detours: u8,
    reads: u8,
    pub decoder: Decoder,
    batches_this_turn: u32,
}

impl Session {
    pub(super) fn new(protocol: Protocol, admission: Admission, worker: usize) -> Self {
        Self {
            admission,
            received: Received::Nothing,
            worker: worker as u32,
            expects_remote: false,
            detours: 0,
            reads: 0,
            decoder: Decoder::new(protocol),
            batches_this_turn: 0,
        }
    }

    #[inline]
    pub(super) fn node(&self) -> &Node {
        &self.admission.node
    }

    #[inline]
    pub(super) fn worker(&self) -> usize {
        self.worker as usize
    }

    #[inline]
    pub(super) fn counters(&self) -> &Counters {
        self.node().telemetry.counters.of_worker(self.worker())
    }

    /// The connection has waited, so others have had their turn.
    #[inline]
    pub(super) fn rested(&mut self) {
        self.batches_this_turn = 0;
    }

    /// The time, if the requests that have just been read are among those that are timed.
    #[inline]
    pub(super) fn sample(&mut self) -> Option<Instant> {
        let is_due = self.reads == 0;
        self.reads = (self.reads + 1) % SAMPLE_ONE_IN;
        is_due.then(Instant::now)
    }

    #[inline]
    pub(super) fn end_sample(&self, sampled_at: Option<Instant>) {
        sampled_at.inspect(|it| self.node().telemetry.record_latency(it.elapsed()));
    }

    /// The hash of the key of the first request in `input`.
    #[inline]
    pub(super) fn first_hash(&self, mut input: &[u8]) -> Option<KeyHash> {
        let (mut decoder, store) = (self.decoder, &self.node().store);
        if let Some(read) = decoder.plain_read(&mut input) {
            return Some(store.hash(read.key));
        }
        match decoder.decode(&mut input, &Received::Nothing, store.item_limit()).ok()?.command {
            Command::Item { key, .. } => Some(store.hash(&key)),
            _ => None,
        }
    }

    /// Runs requests from the front of `input` for as long as it may.
    pub(super) fn run(&mut self, input: &mut &[u8], now: Seconds, out: &mut Output) -> Next {
        self.admission.client.last_command.store(now, Relaxed);
        loop {
            let may_serve =
                || self.node().cluster.as_ref().is_none_or(|it| it.membership.may_serve());
            if self.expects_remote || !may_serve() {
                return Next::Route;
            }
            if self.batches_this_turn >= self.node().config.batches_per_turn {
                self.counters().add(Counter::Yields, 1);
                self.rested();
                return Next::Yield;
            }
            self.batches_this_turn += 1;
            let (decoder, unread_bytes, next) = self.run_batch(input, now, out);
            self.decoder = decoder;
            if unread_bytes < input.len() {
                *input = &input[input.len() - unread_bytes..];
                self.received = Received::Nothing;
            }
            if let Some(next) = next {
                return next;
            }
        }
    }

    /// Returns the decoder and the number of unread bytes after the last request that ran.
    #[inline]
    fn run_batch<'a>(
        &'a self,
        mut input: &'a [u8],
        now: Seconds,
        out: &mut Output,
    ) -> (Decoder, usize, Option<Next>) {
        let (node, counters) = (self.node(), self.counters());
        let (verbose, clustered) = (node.verbosity() > 0, node.cluster.is_some());
        let observer = self.observer();
        let mut decoder = self.decoder;
        let mut batch = ArrayVec::<Decoded<'_>, BATCH_KEYS>::new();
        let mut requests = ArrayVec::<Request<'_>, BATCH_KEYS>::new();
        let mut hashes = ArrayVec::<KeyHash, BATCH_KEYS>::new();
        let mut next = None;
        while !batch.is_full() {
            let mut decoded = Decoded {
                read: None,
                hash: KeyHash::default(),
                decoder,
                unread_bytes: input.len(),
            };
            decoded.read = decoder.plain_read(&mut input);
            let key = if let Some(read) = &decoded.read {
                Some(read.key)
            } else {
                let received = if batch.is_empty() { &self.received } else { &Received::Nothing };
                match decoder.decode(&mut input, received, node.store.item_limit()) {
                    Ok(request) => requests.push(request),
                    Err(why) => {
                        next = Some(Next::Stop(why));
                        break;
                    }
                }
                match &requests[requests.len() - 1].command {
                    Command::Item { key, .. } => Some(&**key),
                    Command::Answer(_) => None,
                    Command::Server(_) => {
                        // It may change a setting that this batch has already read.
                        batch.push(decoded);
                        break;
                    }
                }
            };
            if let Some(key) = key {
                decoded.hash = node.store.hash(key);
                hashes.push(decoded.hash);
            }
            batch.push(decoded);
        }

        let mut store = node.store.batch(now);
        store.prefetch(&mut hashes);
        let mut requests = requests.iter();
        for decoded in &batch {
            let pause = |next| (decoded.decoder, decoded.unread_bytes, Some(next));
            if out.remaining() >= OUTPUT_BYTES {
                return pause(Next::Send);
            }
            if let Some(Read { key, style }) = decoded.read {
                // This is the general case below, which the compiler cuts down for one operation.
                let reply = |outcome: Outcome<'_>| style.write(key, &outcome, out);
                match store.execute(&observer, decoded.hash, key, &PLAIN_GET, reply) {
                    Applied::Done(()) => continue,
                    Applied::Moved | Applied::Lent | Applied::Pending => return pause(Next::Route),
                }
            }
            let Some(request) = requests.next() else { break };
            match &request.command {
                Command::Server(ServerCommand::Flush(_)) if clustered => return pause(Next::Route),
                Command::Item { key, op } => {
                    let reply = |it: Outcome<'_>| request.style.outcome(key, op, &it, now, out);
                    match store.execute(&observer.of(&request.style), decoded.hash, key, op, reply)
                    {
                        Applied::Done(()) => continue,
                        Applied::Moved | Applied::Lent | Applied::Pending => {
                            return pause(Next::Route);
                        }
                    }
                }
                Command::Answer(answer) => request.style.answer(*answer, out),
                Command::Server(command) => {
                    store.unlock();
                    next = commands::run(node, counters, *command, &request.style, now, out);
                }
            }
            if verbose {
                store.unlock();
                self.log(request);
            }
        }
        (decoder, input.len(), next)
    }

    pub(super) fn decode<'a>(
        &mut self,
        input: &mut &'a [u8],
        received: &'a Received,
    ) -> Result<Request<'a>, Stop> {
        self.decoder.decode(input, received, self.admission.node.store.item_limit())
    }

    #[inline]
    fn observer(&self) -> Observer<'_> {
        Observer::new(self)
    }

    /// Writes, counts and logs an outcome that had to be waited for.
    pub(super) fn reply(
        &self,
        request: &Request<'_>,
        key: &[u8],
        op: &Op<'_>,
        outcome: &Outcome<'_>,
        now: Seconds,
        out: &mut Output,
    ) {
        request.style.outcome(key, op, outcome, now, out);
        self.observer().of(&request.style).record(key, op, outcome);
    }

    /// Logs a request that is not for a key.
    fn log(&self, request: &Request<'_>) {
        let (client, verbosity) = (&self.admission.client.address, self.node().verbosity());
        match &request.command {
            Command::Answer(answer) if verbosity > 0 && answer.complaint().is_some() => {
                tracing::debug!(client, "bad request: {}", answer.complaint().unwrap_or_default())
            }
            Command::Server(command) if verbosity > 1 => {
                tracing::debug!(client, "{}", command.name())
            }
            _ => {}
        }
    }
}
