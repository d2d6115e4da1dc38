//! Answering another node's frames, each by the part of the cluster that it is for.

use std::cell::Cell;
use std::io;
use std::time::Duration;

use serde_json::Value;
use tokio::time::timeout;

use super::local::Count;
use super::migration::Intake;
use super::replication::Session;
use super::{Cluster, LinkState, Message};
use crate::base::{Op, Outcome};
use crate::peer::message::put_json;
use crate::peer::{Envelope, Frames, Hello, Kind, Reader, Stream, TOO_LATE, handshake, malformed};
use crate::protocol::Output;
use crate::store::Caller;

const HANDSHAKE_LIMIT: Duration = Duration::from_secs(5);
/// After a frame of changes of this size, the thread's other work gets a turn.
const YIELD_BYTES: usize = 64 << 10;

/// How the server around this node answers operators' questions that other nodes pass on.
pub(crate) type Inspector<'a> = &'a (dyn Fn(Value) -> Result<Value, String> + Sync);

/// Counts the reads in one frame. The node that has the client counts the rest.
#[derive(Default)]
struct PeerReads(Cell<usize>);

impl Caller for PeerReads {
    fn count(&self, _: &[u8], op: &Op<'_>, _: &Outcome<'_>) {
        self.0.update(|reads| reads + usize::from(matches!(op, Op::Get(_))));
    }
}

impl Cluster {
    /// Answers a peer until it hangs up or sends something malformed.
    pub(crate) async fn serve_peer(
        &self,
        mut stream: impl Stream,
        inspect: Inspector<'_>,
    ) -> io::Result<()> {
        let secret = self.local.dialer.secret.as_deref().unwrap_or_default();
        timeout(HANDSHAKE_LIMIT, handshake::answer(&mut stream, secret)).await??;
        self.serve_frames(stream, inspect).await
    }

    pub(crate) async fn serve_frames(
        &self,
        mut stream: impl Stream,
        inspect: Inspector<'_>,
    ) -> io::Result<()> {
        let (mut frames, mut link, mut intake) = (Frames::default(), LinkState::default(), None);
        let (out, mut session) = (&mut Output::default(), None);
        loop {
            if let Err(error) = link.await_replicas(&frames, out).await {
                Frames::break_off(&mut stream).await;
                return Err(error);
            }
            let frame = frames.next_request(&mut stream, out).await?;
            let (start, mut reader) = (out.begin_frame(), Reader(&frame));
            let (envelope, kind) = Envelope::open(&mut reader, out)?;
            match kind {
                kind if kind == Kind::Operations as u8 => {
                    let reads = PeerReads::default();
                    self.host().answer(envelope, reader, &mut link, &reads, out)?;
                    self.local.counts.add(Count::PeerReads, reads.0.get());
                }
                kind if kind == Kind::Items as u8 => {
                    let intake =
                        intake.as_ref().ok_or_else(|| malformed("items outside a copy"))?;
                    out.put(&[Intake::receive(intake, reader)?.into()]);
                }
                kind if kind == Kind::Changes as u8 => {
                    self.replication.receive(session.as_ref(), reader, out)?
                }
                kind if kind == Kind::Message as u8 && envelope.has_expired() => {
                    self.local.counts.add(Count::LateFrames, 1);
                    put_json(&Err::<(), _>(TOO_LATE), out);
                }
                kind if kind == Kind::Message as u8 => match serde_json::from_slice(reader.0) {
                    Ok(message) => {
                        Box::pin(self.answer_message(
                            message,
                            (&mut intake, &mut session),
                            inspect,
                            out,
                        ))
                        .await
                    }
                    // It may be a message of a later release.
                    Err(error) if error.is_data() => {
                        put_json(&Err::<(), _>(error.to_string()), out)
                    }
                    Err(error) => return Err(malformed(error)),
                },
                kind => self.host().answer_for_service(kind, reader, &mut link, out).await?,
            }
            out.end_frame(start);
            // A peer that keeps the link full must not keep this thread's clients waiting.
            if intake.is_some() || (session.is_some() && frame.len() > YIELD_BYTES) {
                tokio::task::yield_now().await;
            }
        }
    }

    /// `intake` is the copy that is open on the link, and `session` the stream of changes.
    async fn answer_message<'a>(
        &'a self,
        message: Message,
        (intake, session): (&mut Option<Intake<'a>>, &mut Option<Session>),
        inspect: Inspector<'_>,
        out: &mut Output,
    ) {
        fn reply(result: Result<impl serde::Serialize, &str>, out: &mut Output) {
            put_json(&result, out);
        }
        let Self { ownership, membership, migration, .. } = self;
        match message {
            Message::Hello => reply(Ok(Hello::now()), out),
            // A node that took up the map of a cluster that is stopping could wait for it for ever.
            Message::Map => {
                reply(Ok(ownership.map().filter(|_| !ownership.lock().is_leaving).as_deref()), out)
            }
            Message::Introduce(theirs) => reply(membership.meet(&theirs), out),
            Message::Raft(call) => put_json(&membership.answer_raft(*call).await, out),
            Message::Recover(recover) => reply(Ok(membership.promise(&recover)), out),
            Message::Bequest(bequest) => {
                self.rejoin.inherit(bequest);
                reply(Ok(()), out);
            }
            Message::Follow(follow) => reply(self.replication.follow(*follow, session), out),
            Message::Sift(partition, notes) => match intake {
                Some(intake) => {
                    intake.sift(partition, &notes).await;
                    reply(Ok(()), out);
                }
                None => reply(Err::<(), _>("no copy is open"), out),
            },
            Message::MemberMap => reply(
                Ok(ownership.view().filter(|it| it.me.is_some()).as_ref().map(|it| &*it.map)),
                out,
            ),
            Message::Fence(cluster, id) => reply(Ok(membership.fence(cluster, id).as_deref()), out),
            Message::Commit(map) => reply(membership.commit_as_leader(*map), out),
            Message::Heartbeat(heartbeat) => reply(membership.hear(heartbeat), out),
            Message::FailedWrites { seconds } => self.rejoin.tell_failed_writes(seconds, out),
            Message::Notice(notice) => reply(self.notices.hear(&notice), out),
            Message::Report => reply(Ok(self.meter.report()), out),
            Message::Begin(begin) => {
                *intake = None;
                reply(Intake::begin(migration, begin).map(|it| *intake = Some(it)), out);
            }
            Message::HandOver(hand_over) => {
                let open = intake.take().ok_or("no copy is open");
                reply(open.and_then(|it| it.take_over(&hand_over)), out);
            }
            Message::Settle(settle) => reply(migration.settle(&settle), out),
            Message::Inspect(query) => put_json(&inspect(query), out),
        }
    }
}
