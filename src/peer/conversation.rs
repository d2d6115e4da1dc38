//! The task behind a [`Link`](super::link::Link): it sends the calls, and matches replies to them.

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use bytes::{Buf, Bytes};
use tokio::io::AsyncWriteExt;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, MissedTickBehavior, interval, sleep, sleep_until};

use super::frames::{Frames, shrink_if_sent};
use super::terms::{Reading, Terms};
use super::{Stream, malformed};
use crate::protocol::Output;

/// A link with calls outstanding ends after this many checks without progress. Counting
/// checks instead of time keeps a pause of our own process from being blamed on the peer.
const SILENT_CHECKS: u32 = 5;
const CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// Further calls stay in the queue while this much is unsent, so that they do not expire there.
const UNSENT_BYTES: usize = 256 << 10;
/// A frame of this size is sent from its caller's buffer.
const UNCOPIED_BYTES: usize = 32 << 10;
/// How often the callee of a broken link is checked for having stopped.
const STOP_CHECK: Duration = Duration::from_millis(10);

pub(super) struct Call {
    pub frame: Output,
    pub terms: Terms,
    pub reply: oneshot::Sender<Bytes>,
}

/// A frame that has been sent.
enum Awaited {
    Hello,
    Plain(oneshot::Sender<Bytes>),
    /// With the time by which it has expired, if it does.
    Enveloped(oneshot::Sender<Bytes>, Option<Instant>),
}

#[derive(Default)]
pub(super) struct Conversation {
    out: Output,
    /// The body of a large frame, which follows `out`. Further calls wait in the queue for it.
    large: Output,
    awaited: VecDeque<Awaited>,
    /// A call that waits for the reply to a hello. Those after it wait in the queue.
    held: Option<Call>,
    reading: Option<Reading>,
    is_version_1: bool,
}

impl Conversation {
    /// Runs until the link fails, or until nobody can call on it and every call has its reply.
    /// `hello` is the frame that asks for a hello.
    pub(super) async fn run(
        &mut self,
        stream: Box<dyn Stream>,
        queue: &mut mpsc::UnboundedReceiver<Call>,
        hello: &[u8],
    ) -> io::Result<()> {
        let (mut reader, mut writer) = tokio::io::split(stream);
        let (mut frames, mut checks) = (Frames::default(), interval(CHECK_INTERVAL));
        checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut silent_checks, mut open, mut flushed) = (0, true, true);
        while open || !self.awaited.is_empty() {
            let takes_calls = open
                && self.held.is_none()
                && self.out.remaining() < UNSENT_BYTES
                && !self.large.has_remaining();
            flushed &= !self.has_unsent();
            let write = async {
                if self.large.has_remaining() || self.out.holds_blobs() {
                    writer.write_buf(&mut (&mut self.out).chain(&mut self.large)).await?;
                } else if self.out.has_remaining() {
                    // One buffer takes a shorter way through the kernel than a list of them.
                    let bytes = writer.write(self.out.chunk()).await?;
                    self.out.advance(bytes);
                } else {
                    return writer.flush().await.map(|()| true);
                }
                Ok(false)
            };
            tokio::select! {
                biased;
                call = queue.recv(), if takes_calls => match call {
                    Some(call) => self.send(call, hello),
                    None => open = false,
                },
                done = write, if !flushed => {
                    flushed = done?;
                    shrink_if_sent(&mut self.out);
                    match self.has_unsent() {
                        // A large frame takes long to send, and only then can its reply come.
                        true => silent_checks = 0,
                        false => self.large = Output::default(),
                    }
                }
                read = frames.fill(&mut reader) => {
                    read?;
                    silent_checks = 0;
                    while let Some(frame) = frames.next()? {
                        self.deliver(frame, hello)?;
                    }
                }
                _ = checks.tick(), if !self.awaited.is_empty() => {
                    silent_checks += 1;
                    if silent_checks > SILENT_CHECKS {
                        return Err(io::ErrorKind::TimedOut.into());
                    }
                }
            }
        }
        Ok(())
    }

    fn has_unsent(&self) -> bool {
        self.out.has_remaining() || self.large.has_remaining()
    }

    fn send(&mut self, call: Call, hello: &[u8]) {
        let mut head = Output::default();
        let awaited = match self.reading.filter(|_| !call.terms.are_plain()) {
            _ if call.terms.expires && call.reply.is_closed() => return,
            _ if call.terms.are_plain() || self.is_version_1 => Awaited::Plain(call.reply),
            Some(reading) if !call.terms.expires || reading.is_fresh() => {
                let bytes = self.out.remaining() + call.frame.remaining();
                let (envelope, expired_at) = call.terms.seal(reading, bytes);
                envelope.put(&mut head);
                Awaited::Enveloped(call.reply, expired_at)
            }
            _ => {
                let start = self.out.begin_frame();
                self.out.put(hello);
                self.out.end_frame(start);
                self.held = Some(call);
                return self.awaited.push_back(Awaited::Hello);
            }
        };
        if call.frame.remaining() < UNCOPIED_BYTES {
            self.out.append_frame(head.chunk(), call.frame);
        } else {
            self.out.put_frame_head(head.chunk(), call.frame.remaining());
            self.large = call.frame;
        }
        self.awaited.push_back(awaited);
    }

    fn deliver(&mut self, mut frame: Bytes, hello: &[u8]) -> io::Result<()> {
        if let Some(Awaited::Enveloped(..)) = self.awaited.front() {
            let reading = Reading::take_from(&mut frame);
            self.reading = Some(reading.ok_or_else(|| malformed("a reply without the time"))?);
        }
        match self.awaited.pop_front().ok_or_else(|| malformed("a reply to nothing"))? {
            Awaited::Hello => {
                self.reading = Reading::from_hello(&frame);
                self.is_version_1 = self.reading.is_none();
                self.held.take().into_iter().for_each(|call| self.send(call, hello));
            }
            // A caller that has gone needs no reply.
            Awaited::Plain(reply) | Awaited::Enveloped(reply, _) => drop(reply.send(frame)),
        }
        Ok(())
    }

    /// After a failure, lets each caller go once its frame can no longer be run: when that has
    /// expired, or when the callee has stopped.
    pub(super) async fn wind_up(self, has_stopped: impl Fn() -> bool) {
        let in_doubt = self.awaited.into_iter().filter_map(|it| match it {
            Awaited::Enveloped(reply, Some(expired_at)) => Some((expired_at, reply)),
            _ => None,
        });
        let mut in_doubt: Vec<_> = in_doubt.collect();
        in_doubt.sort_by_key(|(expired_at, _)| *expired_at);
        drop((self.out, self.large, self.held));
        let expiry = async {
            for (expired_at, _reply) in in_doubt {
                sleep_until(expired_at).await;
            }
        };
        let stop = async {
            while !has_stopped() {
                sleep(STOP_CHECK).await;
            }
        };
        tokio::select! {
            biased;
            () = expiry => {}
            () = stop => {}
        }
    }
}
