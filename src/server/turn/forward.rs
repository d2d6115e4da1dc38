//! Forwarding the single requests of many connections, in one frame for each owner.
//!
//! This is one round of a [`RoutedBatch`](crate::peer::RoutedBatch), with nothing allocated for a
//! request. Its connection waits, parked, and the request is decoded again when its outcome comes.
//! A request that the owner does not run has changed nothing, and takes the full path instead.

use std::collections::VecDeque;
use std::mem::take;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use bytes::{Buf, Bytes};
use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;

use crate::base::{Op, Outcome, Seconds};
use crate::cluster::{Cluster, Keyspace, View};
use crate::peer::batch::give_up;
use crate::peer::batch::reply_room::FREE_BYTES;
use crate::peer::terms::Terms;
use crate::peer::{
    FRAME_BYTES, Failure, Kind, LocalNode, NodeId, REPLY_BYTES, Reader, Router, Routes, Skew,
    Verdict, codec,
};
use crate::protocol::{Command, Output, Received, Request, Style};
use crate::server::node::Node;
use crate::server::session::connection::Connection;
use crate::server::session::{Next, Session};
use crate::store::KeyHash;

/// A longer request takes the full path, which does not copy it twice.
const MAX_REQUEST_BYTES: usize = 8 << 10;
/// The requests that take the full path after one was not run, since they are likely to fare alike.
const DETOUR_REQUESTS: u8 = 16;
/// The finished calls that are kept for their buffers.
const SPARE_CALLS: usize = 16;

/// One frame, and whose requests it holds.
#[derive(Default)]
struct Call {
    owner: NodeId,
    frame: Output,
    terms: Terms,
    callers: VecDeque<Caller>,
    /// The requests as their clients sent them.
    requests: Vec<u8>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Caller {
    pub token: usize,
    /// When its request was read, if that is timed.
    pub sampled_at: Option<Instant>,
    request_bytes: usize,
    may_change: bool,
}

pub(super) struct Forwarder {
    keyspace: Arc<Keyspace>,
    cluster: Arc<Cluster>,
    /// The routes of this turn, and the calls that it has begun.
    view: Option<Arc<View>>,
    open: Vec<Call>,
    /// A connection is in at most one of these, which bounds them.
    sent: FuturesUnordered<BoxFuture<'static, (Call, Result<Bytes, Failure>)>>,
    spare: Vec<Call>,
}

impl Forwarder {
    /// `None` on a lone server, and where reads must first ask the table of copies.
    pub(super) fn new(node: &Node, worker: usize) -> Option<Self> {
        let cluster = node.cluster.clone().filter(|_| node.features.copies.is_none())?;
        let (keyspace, (view, open, sent, spare)) =
            (Arc::clone(&node.keyspaces[worker]), Default::default());
        Some(Self { keyspace, cluster, view, open, sent, spare })
    }

    /// Whether the routes of this turn send the key to another node.
    #[inline]
    pub(super) fn is_remote(&mut self, hash: KeyHash) -> bool {
        if self.view.is_none() {
            self.view = self.cluster.ownership.view();
        }
        let owner = |view: &View| view.routes[usize::from(hash.partition(view.routes.len()))];
        self.view.as_deref().is_some_and(|view| Some(owner(view)) != view.me)
    }

    /// Takes `input` if it is exactly one request, for a key of another node.
    pub(super) fn add(
        &mut self,
        token: usize,
        session: &mut Session,
        input: &[u8],
        sampled_at: Option<Instant>,
    ) -> bool {
        if session.detours > 0 || input.len() > MAX_REQUEST_BYTES {
            session.detours = session.detours.saturating_sub(1);
            return false;
        }
        let (node, mut decoder, mut rest) = (session.node(), session.decoder, input);
        let request = decoder.decode(&mut rest, &Received::Nothing, node.store.item_limit());
        let Ok(Request { command: Command::Item { key, op }, style }) = &request else {
            return false;
        };
        let Some(view) = self.view.as_deref() else { return false };
        let owner = view.routes[usize::from(view.partition(key))];
        if !rest.is_empty()
            || Some(owner) == view.me
            || view.address(owner).is_none()
            || self.cluster.resolves(key, op)
            || node.is_read_through(key)
        {
            return false;
        }
        if let (Op::Put(put), Style::Binary(_)) = (op, style) {
            // Only a quiet write can be a client's own replica, which the full path looks for.
            let replicas = &self.cluster.routing.client_replicas;
            if style.is_quiet() || replicas.may_be_replica(key, put, false, node.clock.now()) {
                return false;
            }
        }
        let has_room = |it: &Call| it.owner == owner && it.frame.remaining() < FRAME_BYTES;
        let at = self.open.iter().position(has_room).unwrap_or_else(|| {
            let (mut call, terms) = (self.spare.pop().unwrap_or_default(), Terms::default());
            (call.owner, call.terms, call.frame) = (owner, terms, Output::with_capacity(1000));
            codec::put(&(Kind::Operations as u8, view.sender()), &mut call.frame);
            self.open.push(call);
            self.open.len() - 1
        });
        let call = &mut self.open[at];
        codec::put_operation(key, op, &mut call.frame);
        let may_change = op.may_change();
        call.terms.expires |= may_change;
        call.callers.push_back(Caller {
            token,
            sampled_at,
            request_bytes: input.len(),
            may_change,
        });
        call.requests.extend_from_slice(input);
        true
    }

    /// Ends a turn.
    pub(super) fn send(&mut self) {
        let Some((view, (_, links))) = self.view.take().zip(self.keyspace.cluster.as_ref()) else {
            return;
        };
        for mut call in self.open.drain(..) {
            // That much is each connection's to hold, so the reply needs no room of its own.
            call.terms.value_bytes =
                Some((call.callers.len() * FREE_BYTES).min(REPLY_BYTES) as u32);
            let link = links.to(view.address(call.owner).unwrap_or_default());
            let reply = link.call_with(call.terms, take(&mut call.frame));
            self.sent.push(Box::pin(async { (call, reply.await) }));
        }
    }

    pub(super) fn poll_reply(&mut self, cx: &mut Context<'_>) -> Option<Reply> {
        if self.sent.is_empty() {
            return None;
        }
        let Poll::Ready(Some((call, frame))) = self.sent.poll_next_unpin(cx) else { return None };
        let now = self.keyspace.clock.now();
        let is_replicated = || self.cluster.ownership.view().is_some_and(|it| it.is_replicated());
        let may_be_retried =
            frame.as_ref().err().filter(|_| is_replicated()).map(|it| !it.was_sent);
        let verdicts = frame.ok().and_then(|frame| {
            let mut reader = Reader(&frame);
            Some((Skew::between(now, reader.record().ok()?), frame.slice_ref(reader.0)))
        });
        Some(Reply {
            call,
            verdicts,
            may_be_retried,
            now,
            answered_bytes: 0,
            caller: Caller::default(),
            is_cut: false,
        })
    }

    /// Call it once every caller has been answered.
    pub(super) fn finish(&mut self, Reply { mut call, verdicts, .. }: Reply) {
        if let Some((_, map)) = verdicts.filter(|(_, rest)| !rest.is_empty()) {
            // A map that cannot be read is one that this node does not take up.
            let _ = self.cluster.learn(&map);
        }
        if self.spare.len() < SPARE_CALLS && call.requests.capacity() <= 8 * MAX_REQUEST_BYTES {
            call.requests.clear();
            self.spare.push(call);
        }
    }
}

/// What came back for a call.
pub(super) struct Reply {
    call: Call,
    /// The unread ones. `None` if the link failed or the frame was unsound.
    verdicts: Option<(Skew, Bytes)>,
    /// Set if the link failed and a replica may take over. True if writes may be sent again too.
    may_be_retried: Option<bool>,
    now: Seconds,
    /// The present caller, and where its request is among the call's.
    caller: Caller,
    answered_bytes: usize,
    /// Whether the owner has put a request off, and with it all that follow.
    is_cut: bool,
}

impl Reply {
    /// The connection to [answer](Self::answer) next.
    pub(super) fn next_caller(&mut self) -> Option<Caller> {
        self.answered_bytes += self.caller.request_bytes;
        self.caller = self.call.callers.pop_front()?;
        Some(self.caller)
    }

    /// Writes the caller's reply, or else gives it its request back.
    pub(super) fn answer<S>(&mut self, connection: &mut Connection<S>, out: &mut Output) -> Next {
        let input = &self.call.requests[self.answered_bytes..][..self.caller.request_bytes];
        let (session, mut reader) =
            (&mut connection.session, Reader(self.verdicts.as_ref().map_or(&[], |it| &it.1)));
        let verdict = self.verdicts.as_ref().and_then(|&(skew, _)| reader.verdict(skew).ok());
        // Nothing here asks to borrow a key.
        let verdict = verdict.filter(|(it, _)| !matches!(it, Verdict::Lent(_)));
        let (unread, is_sound) = (reader.0.len(), verdict.is_some());
        let next = match verdict {
            None if self
                .may_be_retried
                .is_some_and(|writes_too| writes_too || !self.caller.may_change) =>
            {
                session.detours = DETOUR_REQUESTS;
                connection.input.keep(input);
                Next::Route
            }
            None => reply(session, input, None, self.now, out),
            // A larger value is read again on the full path, which reserves room to hold it.
            Some((Verdict::Done(outcome, _), value))
                if value.len() <= FREE_BYTES || self.caller.may_change =>
            {
                reply(session, input, Some(outcome.with_value(value)), self.now, out)
            }
            Some((verdict, _)) => {
                if let (Verdict::Elsewhere(Some(_)), Some(cluster)) =
                    (&verdict, &session.node().cluster)
                {
                    cluster.count_bounce();
                }
                session.detours = if self.is_cut { 1 } else { DETOUR_REQUESTS };
                self.is_cut |= matches!(verdict, Verdict::Later);
                connection.input.keep(input);
                Next::Route
            }
        };
        self.verdicts.take_if(|_| !is_sound);
        self.verdicts.iter_mut().for_each(|(_, rest)| rest.advance(rest.len() - unread));
        next
    }
}

/// Without an outcome, the request may or may not have run. It is not sent again.
fn reply(
    session: &mut Session,
    mut input: &[u8],
    outcome: Option<Outcome<'_>>,
    now: Seconds,
    out: &mut Output,
) -> Next {
    let request = session.decode(&mut input, &Received::Nothing);
    if let (Ok(request @ Request { command: Command::Item { key, op }, .. }), Some(cluster)) =
        (&request, &session.node().cluster)
    {
        let outcome = outcome.unwrap_or_else(|| Outcome::Refused(give_up(&**cluster, key, op)));
        session.reply(request, key, op, &outcome, now, out);
    }
    // The decoder may have more to say without any input, such as that the client has quit.
    session.rested();
    session.run(&mut input, now, out)
}
