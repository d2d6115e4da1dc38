//! The answering side of a link.

use std::io;
use std::time::Duration;

use tokio::time::timeout;

use super::Cluster;
use super::counts::Count;
use super::execute::Guest;
use super::migration::Intake;
use crate::base::op::{Op, Outcome};
use crate::peer::codec::Reader;
use crate::peer::frames::Frames;
use crate::peer::message::{Message, TOO_LATE, put_json};
use crate::peer::terms::{Envelope, Hello};
use crate::peer::{Kind, Stream, handshake, malformed};
use crate::protocol::Output;

const HANDSHAKE_LIMIT: Duration = Duration::from_secs(5);

/// What one link remembers between frames.
#[derive(Default)]
struct Caller<'a> {
    intake: Option<Intake<'a>>,
    guest: Guest,
}

impl Cluster {
    /// Answers a peer until it hangs up or sends something malformed.
    pub(crate) async fn serve_peer(&self, mut stream: impl Stream) -> io::Result<()> {
        let secret = self.dialer.secret.as_deref().unwrap_or_default();
        timeout(HANDSHAKE_LIMIT, handshake::answer(&mut stream, secret)).await??;
        self.serve_frames(stream).await
    }

    pub(crate) async fn serve_frames(&self, mut stream: impl Stream) -> io::Result<()> {
        let (mut frames, mut caller) = (Frames::default(), Caller::default());
        let mut out = Output::default();
        loop {
            let frame = frames.next_request(&mut stream, &mut out).await?;
            let (start, mut reader) = (out.begin_frame(), Reader(&frame));
            let (envelope, kind) = Envelope::open(&mut reader, &mut out)?;
            match kind {
                kind if kind == Kind::Recalls as u8 => {
                    self.host().answer_holder(reader, &mut caller.guest, &mut out).await?
                }
                kind => self.answer(kind, envelope, reader, &mut caller, &mut out)?,
            }
            out.end_frame(start);
            // A peer that keeps the link full must not keep this thread's clients waiting.
            if caller.intake.is_some() {
                tokio::task::yield_now().await;
            }
        }
    }

    fn answer<'a>(
        &'a self,
        kind: u8,
        envelope: Envelope,
        reader: Reader<'_>,
        caller: &mut Caller<'a>,
        out: &mut Output,
    ) -> io::Result<()> {
        match kind {
            kind if kind == Kind::Operations as u8 => {
                let mut reads = 0;
                let count = |_: &[u8], op: &Op<'_>, _: &Outcome<'_>| {
                    reads += usize::from(matches!(op, Op::Get(_)))
                };
                self.host().answer(envelope, reader, &mut caller.guest, count, out)?;
                self.counts.add(Count::PeerReads, reads);
            }
            kind if kind == Kind::Blocks as u8 => self.answer_about_blocks(reader, out)?,
            kind if kind == Kind::Items as u8 => {
                let intake =
                    caller.intake.as_ref().ok_or_else(|| malformed("items outside a copy"))?;
                out.put(&[intake.receive(reader)?.into()]);
            }
            kind if kind == Kind::Message as u8 && envelope.has_expired() => {
                self.counts.add(Count::LateFrames, 1);
                put_json(&Err::<(), _>(TOO_LATE), out);
            }
            kind if kind == Kind::Message as u8 => match serde_json::from_slice(reader.0) {
                Ok(message) => self.answer_message(message, caller, out),
                // It may be a message of a later release.
                Err(error) if error.is_data() => put_json(&Err::<(), _>(error.to_string()), out),
                Err(error) => return Err(malformed(error)),
            },
            _ => return Err(malformed("its kind is unknown")),
        }
        Ok(())
    }

    fn answer_message<'a>(&'a self, message: Message, caller: &mut Caller<'a>, out: &mut Output) {
        fn reply(result: Result<impl serde::Serialize, &str>, out: &mut Output) {
            put_json(&result, out);
        }
        match message {
            Message::Map => reply(Ok(self.map().as_deref()), out),
            Message::Fence(cluster, holder) => {
                let holdings = &mut *self.holdings.lock();
                // A late message about a holder that has left the map must not lift a newer fence.
                let is_news = holdings.map.as_ref().is_none_or(|map| {
                    map.cluster != cluster || holder > map.last_id || map.member(holder).is_some()
                });
                if is_news || holdings.fenced.is_none() {
                    holdings.fenced = Some((cluster, holder));
                }
                reply(Ok(holdings.map.as_deref()), out);
            }
            Message::Commit(map) => reply(self.commit_as_holder(*map), out),
            Message::Heartbeat(heartbeat) => reply(self.hear(heartbeat), out),
            Message::Report => reply(Ok(self.report()), out),
            Message::Notice(notice) => reply(self.hear_notice(&notice), out),
            Message::Begin(begin) => {
                caller.intake = None;
                reply(Intake::begin(self, begin).map(|intake| caller.intake = Some(intake)), out);
            }
            Message::HandOver(hand_over) => {
                reply(
                    caller
                        .intake
                        .take()
                        .ok_or("no copy is open")
                        .and_then(|it| it.take_over(&hand_over)),
                    out,
                );
            }
            Message::Inspect(query) => match self.inspector.get() {
                Some(inspect) => put_json(&inspect(query), out),
                None => reply(Err::<(), _>("it takes no questions"), out),
            },
            Message::FailedWrites { seconds } => {
                // The caller's count of seconds rests on its wall clock, which may have been set back.
                let seconds = seconds.max(self.longest_silence().as_secs() as u32 + 1);
                reply(Ok(self.failed_writes.lock().of_last(seconds)), out)
            }
            Message::MemberMap => {
                reply(Ok(self.view().filter(|it| it.me.is_some()).as_ref().map(|it| &*it.map)), out)
            }
            Message::Hello => reply(Ok(Hello::now()), out),
            Message::Settle(settle) => reply(self.settle(&settle), out),
        }
    }
}
