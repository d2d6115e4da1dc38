//! The answering side of a link.

use std::io;
use std::time::Duration;

use bytes::Buf;
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::codec::{Reader, Sender};
use super::frames::Frames;
use super::message::{Message, put_json};
use super::{Kind, Stream, handshake, malformed};
use crate::cluster::Cluster;
use crate::cluster::migration::Intake;
use crate::cluster::route::REPLY_BYTES;
use crate::protocol::Output;

const HANDSHAKE_LIMIT: Duration = Duration::from_secs(5);

/// What one link remembers between frames.
#[derive(Default)]
struct Caller<'a> {
    intake: Option<Intake<'a>>,
    /// The newest map sent back with bounced operations, so that a full pipeline gets it only once.
    epoch_sent: u64,
}

impl Cluster {
    /// Answers a peer until it hangs up or sends something malformed.
    pub(crate) async fn serve_peer(&self, mut stream: impl Stream) -> io::Result<()> {
        timeout(HANDSHAKE_LIMIT, handshake::answer(&mut stream, &self.dialer.secret)).await??;
        self.serve_frames(stream).await
    }

    pub(in crate::cluster) async fn serve_frames(&self, mut stream: impl Stream) -> io::Result<()> {
        let (mut frames, mut caller) = (Frames::default(), Caller::default());
        let mut out = Output::default();
        loop {
            while let Some(frame) =
                if out.remaining() < REPLY_BYTES { frames.next()? } else { None }
            {
                let start = out.begin_frame();
                self.answer(&frame, &mut caller, &mut out)?;
                out.end_frame(start);
            }
            if out.has_remaining() {
                stream.write_all_buf(&mut out).await?;
                stream.flush().await?;
                // A peer that keeps the link full must not keep this thread's clients waiting.
                if caller.intake.is_some() {
                    tokio::task::yield_now().await;
                }
            } else {
                frames.fill(&mut stream).await?;
            }
        }
    }

    fn answer<'a>(
        &'a self,
        frame: &[u8],
        caller: &mut Caller<'a>,
        out: &mut Output,
    ) -> io::Result<()> {
        let mut reader = Reader(frame);
        match reader.record::<u8>()? {
            kind if kind == Kind::Operations as u8 => {
                let sender: Sender = reader.record()?;
                let bounced = self.run_for_peer(sender, reader, out)?;
                let known = sender.epoch.max(caller.epoch_sent);
                if let Some(map) =
                    bounced.then(|| self.map()).flatten().filter(|map| map.epoch > known)
                {
                    caller.epoch_sent = map.epoch;
                    put_json(&*map, out);
                }
            }
            kind if kind == Kind::Items as u8 => {
                let intake =
                    caller.intake.as_ref().ok_or_else(|| malformed("items outside a copy"))?;
                out.put(&[intake.receive(reader)?.into()]);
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
                self.holdings.lock().fenced = Some((cluster, holder));
                reply(Ok(self.holdings.lock().map.as_deref()), out);
            }
            Message::Commit(map) => reply(self.commit_as_holder(*map), out),
            Message::Heartbeat(heartbeat) => reply(self.hear(heartbeat), out),
            Message::Report => reply(Ok(self.report()), out),
            Message::Flush(flush) => reply(self.flush_for_peer(&flush), out),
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
                reply(Ok(self.failed_writes.lock().of_last(seconds)), out)
            }
            Message::Settle(settle) => reply(self.settle(&settle), out),
        }
    }
}
