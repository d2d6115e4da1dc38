//! Serving the client library, which turns its connection into a link like those between nodes.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Buf;
use tokio::time::timeout;

use super::connection::Connection;
use super::observer::Observer;
use crate::cluster::map::Map;
use crate::cluster::{Host, Keyspace, LinkState};
use crate::peer::message::put_json;
use crate::peer::{
    Envelope, FRAME_BYTES, Frames, Hello, Kind, REPLY_BYTES, Reader, Sender, Verdict, Welcome,
    codec, malformed,
};
use crate::protocol::{LINK_REPLY, Output};
use crate::server::net::transport::Transport;
use crate::server::node::Node;
use crate::store::Caller;
use crate::telemetry::{Counter, SAMPLE_ONE_IN};

/// How long a welcome waits for a node that has not reached its cluster yet.
const JOINING_LIMIT: Duration = Duration::from_secs(2);
/// A frame with pending keys runs this many operations at a time, and no more after this long, so that the
/// client does not take the link for dead.
const FORWARDED_AT_ONCE: usize = 8;
const FORWARDING_LIMIT: Duration = Duration::from_millis(500);

impl<S: Transport> Connection<S> {
    pub(super) async fn serve_link(&mut self) -> io::Result<()> {
        let (node, worker) = (Arc::clone(&self.session.admission.node), self.session.worker());
        let counters = node.telemetry.counters.of_worker(worker);
        // A frame ends with the operation that fills it.
        let max_bytes = FRAME_BYTES + node.store.item_limit().bytes + 1024;
        let mut frames = Frames::new(&std::mem::take(&mut self.input).bytes, max_bytes);
        let (mut out, mut link) = (Output::default(), LinkState::default());
        out.put(LINK_REPLY.as_bytes());
        for turn in (0..SAMPLE_ONE_IN).cycle() {
            link.await_replicas(&frames, &out).await?;
            let request = frames.next_request(&mut self.stream, &mut out);
            let frame = match node.config.idle_timeout {
                Some(limit) => timeout(limit, request).await??,
                None => request.await?,
            };
            let host = Host {
                store: &node.store,
                features: &node.features,
                cluster: node.cluster.as_deref(),
                now: node.clock.now(),
            };
            self.session.admission.client.last_command.store(host.now, Relaxed);
            let (unsent, start, mut reader) = (out.remaining(), out.begin_frame(), Reader(&frame));
            let (envelope, kind) = Envelope::open(&mut reader, &mut out)?;
            // To the library, the keys that other clients read through or list the nodes by are plain ones.
            let mut observer = self.session.observer();
            observer.has_deferred_keys = false;
            match kind {
                kind if kind == Kind::Operations as u8 => {
                    let started = (turn == 0).then(Instant::now);
                    if has_unowned_keys(host, reader.0) {
                        forward(&node.keyspaces[worker], &observer, envelope, reader, &mut out)
                            .await?;
                    } else {
                        host.answer(envelope, reader, &mut link, &observer, &mut out)?;
                    }
                    started
                        .into_iter()
                        .for_each(|started| node.telemetry.record_latency(started.elapsed()));
                }
                kind if kind == Kind::Recalls as u8 => {
                    host.answer_for_service(kind, reader, &mut link, &mut out).await?
                }
                kind if kind == Kind::Welcome as u8 && !reader.0.is_empty() => {
                    put_json(&Ok::<_, ()>(Hello::now()), &mut out)
                }
                kind if kind == Kind::Welcome as u8 => put_json(&welcome(&node).await?, &mut out),
                _ => return Err(malformed("a client may not send its kind")),
            }
            out.end_frame(start);
            counters.add(Counter::BytesRead, 4 + frame.len());
            counters.add(Counter::BytesWritten, out.remaining() - unsent);
            tokio::task::consume_budget().await;
        }
        Ok(())
    }
}

async fn welcome(node: &Node) -> io::Result<Welcome<Map>> {
    let map = match &node.cluster {
        Some(cluster) => Some(timeout(JOINING_LIMIT, cluster.ownership.first_map()).await?),
        None => None,
    };
    Ok(Welcome { item_limit: node.store.item_limit(), map: map.as_deref().cloned() })
}

fn has_unowned_keys(host: Host<'_>, frame: &[u8]) -> bool {
    let mut reader = Reader(frame);
    host.features.may_be_unowned(b"")
        && reader.record().is_ok_and(|sender| host.welcomes(sender))
        && reader.operations().map_while(Result::ok).any(|it| host.features.is_unowned(it.key))
}

/// A key with no owner is pending, so its frame takes the path of any other client's requests.
async fn forward(
    keyspace: &Keyspace,
    observer: &Observer<'_>,
    envelope: Envelope,
    mut reader: Reader<'_>,
    out: &mut Output,
) -> io::Result<()> {
    let (_, limit) = (reader.record::<Sender>()?, out.remaining() + REPLY_BYTES);
    codec::put(&keyspace.clock.now(), out);
    let given_up_at = envelope.deadline.map(|it| tokio::time::Instant::now() + it.remaining());
    let (started, mut operations) = (Instant::now(), reader.operations());
    loop {
        let some = operations.by_ref().take(FORWARDED_AT_ONCE).collect::<io::Result<Vec<_>>>()?;
        if some.is_empty() {
            return Ok(());
        }
        if out.remaining() >= limit
            || started.elapsed() > FORWARDING_LIMIT
            || envelope.has_expired()
        {
            some.iter().for_each(|_| codec::put(&Verdict::<()>::Later, out));
            continue;
        }
        let batch = keyspace.route(some.iter().map(|it| (it.key, &it.op)));
        let mut batch = batch.ok_or(io::ErrorKind::Unsupported)?.given_up_at(given_up_at);
        for operation in &some {
            batch.advance().await;
            batch.deliver(|outcome| {
                observer.record(operation.key, &operation.op, outcome);
                codec::put_outcome(outcome, out);
            });
        }
    }
}
