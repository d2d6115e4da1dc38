//! The path of requests whose keys may live on other nodes, or name objects in the origins.

use std::io;

use bytes::Buf;

use super::buffers::{self, OUTPUT_BYTES};
use super::connection::Connection;
use super::{Next, commands};
use crate::base::Op;
use crate::protocol::{Answer, Command, Output, Received, Request, ServerCommand, Style};
use crate::server::net::transport::Transport;
use crate::telemetry::Counter;

/// The most requests of one connection that are out at other nodes at once.
const MAX_REQUESTS: usize = 512;

impl<S: Transport> Connection<S> {
    /// Runs the requests at the front of the input through the cluster, and sends their replies.
    pub(crate) async fn route(&mut self) -> io::Result<Next> {
        let (mut input, received) = (self.input.lend(), std::mem::take(&mut self.session.received));
        let (mut unread, mut requests) = (&input[..], Vec::with_capacity(64));
        let (mut next, mut object) = (Next::Send, None);
        while requests.len() < MAX_REQUESTS {
            let received = if requests.is_empty() { &received } else { &Received::Nothing };
            match self.session.decode(&mut unread, received) {
                Ok(request) if self.is_for_object(&request) => object = Some(request),
                Ok(request) => requests.push(request),
                Err(why) => next = Next::Stop(why),
            }
            // An object or a command about the server waits for all before it, and all after it
            // wait for it.
            if matches!(next, Next::Stop(_))
                || object.is_some()
                || matches!(requests.last(), Some(Request { command: Command::Server(_), .. }))
            {
                break;
            }
        }
        let mut out = Output::default();
        next = self.run_routed(&requests, &mut out).await?.unwrap_or(next);
        let ran = !requests.is_empty() || object.is_some();
        if let Some(request) = object {
            self.flush(std::mem::take(&mut out)).await?;
            let served = Box::pin(self.serve_object(&request)).await?;
            // Clients read no further after an error, so the line's other keys and its `END` go.
            let mut skip = !served && request.style.has_more_keys();
            while skip {
                let rest = self.session.decode(&mut unread, &Received::Nothing);
                skip = rest.is_ok_and(|request| request.style.has_more_keys());
            }
        }
        let used = input.len() - unread.len();
        drop(requests);
        input.advance(used);
        self.input.take_back(input);
        if !ran {
            self.session.received = received;
        }
        self.flush(out).await?;
        Ok(next)
    }

    fn is_for_object(&self, request: &Request<'_>) -> bool {
        matches!(&request.command, Command::Item { key, .. } if self.session.node().is_read_through(key))
    }

    async fn run_routed(
        &mut self,
        requests: &[Request<'_>],
        out: &mut Output,
    ) -> io::Result<Option<Next>> {
        let node = std::sync::Arc::clone(&self.session.admission.node);
        let keyspace = &node.keyspaces[self.session.worker()];
        let operations = requests.iter().filter_map(|request| match &request.command {
            Command::Item { key, op } => Some((&**key, op)),
            _ => None,
        });
        let Some((cluster, mut batch)) = node.cluster.as_ref().zip(keyspace.route(operations))
        else {
            return Ok(None);
        };
        let (replicas, mut now) = (&cluster.routing.client_replicas, node.clock.now());
        for request in requests.iter().filter(|it| matches!(it.style, Style::Binary(_))) {
            if let Command::Item { key, op: Op::Put(put) } = &request.command
                && !node.features.is_unowned(key)
                && replicas.may_be_replica(key, put, request.style.is_quiet(), now)
            {
                let client = &self.session.admission.client.address;
                Box::pin(replicas.look(keyspace, key, put, client)).await;
                break;
            }
        }
        let mut next = None;
        for request in requests {
            if matches!(request.command, Command::Item { .. }) && !batch.is_ready() {
                batch.advance().await;
                now = node.clock.now();
            }
            if out.capacity() == 0 {
                *out = buffers::borrow_output();
            }
            self.session.log(request);
            match &request.command {
                Command::Item { key, op } => {
                    batch.deliver(|outcome| self.session.reply(request, key, op, outcome, now, out))
                }
                Command::Answer(answer) => request.style.answer(*answer, out),
                Command::Server(ServerCommand::Flush(delay)) if node.config.allow_flush => {
                    self.session.counters().add(Counter::Flushes, 1);
                    request.style.answer(
                        if cluster.notices.flush(*delay, request.style.is_quiet()).await {
                            Answer::Done
                        } else {
                            Answer::Unavailable
                        },
                        out,
                    );
                }
                Command::Server(command) => {
                    next = commands::run(
                        &node,
                        self.session.counters(),
                        *command,
                        &request.style,
                        now,
                        out,
                    )
                }
            }
            // It is sent while the batch still holds the room for it.
            if out.remaining() >= OUTPUT_BYTES {
                let holds_room = batch.holds_room();
                let is_burden = || holds_room && cluster.routing.reply_room.is_short();
                self.flush_unless(std::mem::take(out), is_burden).await?;
            }
        }
        self.session.expects_remote = batch.was_remote() && requests.len() > 1;
        Ok(next)
    }
}
