//! One client's socket: everything that can wait.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Buf;
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadBuf};
use tokio::task::yield_now;
use tokio::time::timeout;

use super::buffers::{self, Input};
use super::{Next, Session, upload};
use crate::base::Step;
use crate::config::Protocol;
use crate::protocol::dump::Dump;
use crate::protocol::{LineRefusal, Output, Received, Stop};
use crate::server::net::connections::Admission;
use crate::server::net::transport::Transport;
use crate::store::ScanCursor;
use crate::telemetry::Counter;

/// Enough for a value of 2 MiB in one system call.
const MAX_SLICES: usize = 260;
/// How often a client that has stopped reading or sending is checked for being a burden.
pub(super) const STALL_CHECK: Duration = Duration::from_secs(1);

/// Where a connection's task takes over.
pub(crate) enum Start {
    New,
    /// After requests have been run in a turn.
    Within {
        unsent: Output,
        next: Next,
        sampled_at: Option<Instant>,
    },
}

/// Why a connection's task has ended.
#[derive(PartialEq, Eq)]
pub(crate) enum Pause {
    Idle,
    Closed,
}

pub(crate) struct Connection<S> {
    pub stream: S,
    pub session: Session,
    pub input: Input,
}

impl<S: Transport> Connection<S> {
    pub(crate) fn new(stream: S, protocol: Protocol, admission: Admission, worker: usize) -> Self {
        Self { stream, session: Session::new(protocol, admission, worker), input: Input::default() }
    }

    /// Serves a new client whose connection is never parked.
    pub(crate) async fn serve(&mut self) {
        self.serve_from(Start::New).await;
    }

    pub(crate) async fn serve_from(&mut self, start: Start) -> Pause {
        match self.converse(start).await {
            Ok(Pause::Idle) => return Pause::Idle,
            // TLS has a farewell to send. The client may be gone already.
            Ok(Pause::Closed) => drop(Box::pin(timeout(STALL_CHECK, self.stream.shutdown())).await),
            Err(error) => self.note_end(&error),
        }
        Pause::Closed
    }

    pub(crate) fn note_end(&self, error: &io::Error) {
        if error.kind() == io::ErrorKind::TimedOut {
            self.session.counters().add(Counter::IdleKicks, 1);
        }
        if error.kind() != io::ErrorKind::UnexpectedEof && self.session.node().verbosity() > 0 {
            tracing::debug!(client = self.session.admission.client.address, "closed: {error}");
        }
    }

    /// Whether it can wait for more of its input without a task.
    #[inline]
    pub(crate) fn may_park(&self) -> bool {
        S::PARKS && !self.input.is_long() && matches!(self.session.received, Received::Nothing)
    }

    fn run(&mut self) -> (Output, Next, Option<Instant>) {
        let (sampled_at, mut out) = (self.session.sample(), buffers::borrow_output());
        let (mut unread, now) = (&self.input.bytes[..], self.session.node().clock.now());
        let next = self.session.run(&mut unread, now, &mut out);
        self.input.bytes.advance(self.input.bytes.len() - unread.len());
        (out, next, sampled_at)
    }

    // The rarer steps are boxed, because an idle TLS connection pays for the size of this future.
    async fn converse(&mut self, start: Start) -> io::Result<Pause> {
        let (mut out, mut next, mut sampled_at) = match start {
            Start::Within { unsent, next, sampled_at } => (unsent, next, sampled_at),
            Start::New => {
                self.receive().await?;
                if self.session.node().config.logins.is_some() {
                    Box::pin(self.log_in()).await?;
                }
                self.run()
            }
        };
        loop {
            self.flush(out).await?;
            if let Next::Route = next {
                next = Box::pin(self.route()).await?;
            }
            self.session.end_sample(sampled_at);
            match next {
                Next::Stop(Stop::NeedMore) if self.may_park() => {
                    self.input.shrink();
                    return Ok(Pause::Idle);
                }
                Next::Stop(Stop::NeedMore) => self.receive().await?,
                Next::Stop(Stop::NeedPages { at, pages }) => {
                    let upload = upload::receive(
                        &mut self.stream,
                        &self.session,
                        &mut self.input,
                        at,
                        pages,
                    );
                    self.session.received = Box::pin(upload).await?;
                }

                Next::Send | Next::Route => {}
                Next::Link if S::IS_STREAM => {
                    return Box::pin(self.serve_link()).await.map(|()| Pause::Closed);
                }
                Next::Link | Next::Stop(Stop::Close) => return Ok(Pause::Closed),
                Next::Yield => yield_now().await,
                Next::Dump(dump) => Box::pin(self.dump(dump)).await?,
            }
            (out, next, sampled_at) = self.run();
        }
    }

    /// Sends everything, and gives the buffer back.
    #[inline]
    pub(crate) fn flush(&mut self, out: Output) -> impl Future<Output = io::Result<()>> {
        self.flush_unless(out, || false)
    }

    /// The same, but it gives up on a client that has stopped reading while `is_burden` is true.
    #[inline]
    pub(super) async fn flush_unless(
        &mut self,
        mut out: Output,
        is_burden: impl Fn() -> bool + Send,
    ) -> io::Result<()> {
        if poll_fn(|cx| Poll::Ready(self.poll_send(cx, &mut out))).await?.is_pending() {
            Box::pin(self.send(&mut out, is_burden)).await?;
        }
        buffers::return_output(out);
        Ok(())
    }

    pub(crate) async fn receive(&mut self) -> io::Result<()> {
        if self.input.is_long() {
            match self.session.decoder.is_within_line() {
                true => return Box::pin(self.receive_long_line()).await,
                false => self.input.extend(),
            }
        }
        match self.session.node().config.idle_timeout {
            Some(limit) => timeout(limit, poll_fn(|cx| self.poll_receive(cx))).await?,
            None => poll_fn(|cx| self.poll_receive(cx)).await,
        }
    }

    /// Receives more of a long `get` line, or has the decoder refuse it.
    async fn receive_long_line(&mut self) -> io::Result<()> {
        let node = Arc::clone(&self.session.admission.node);
        let mut room = self.input.extend_line(&node.net.long_lines).await;
        let (held, started) = (self.input.bytes.len(), Instant::now());
        while room.is_ok() {
            let read = timeout(STALL_CHECK, poll_fn(|cx| self.poll_receive(cx))).await;
            let has_read = read.ok().transpose()?.is_some();
            let is_complete = memchr::memchr(b'\n', &self.input.bytes[held..]).is_some();
            if self.input.is_a_burden(self.input.bytes.len() - held) && !is_complete {
                room = Err(LineRefusal::NoMemory);
            } else if has_read {
                break;
            } else if node.config.idle_timeout.is_some_and(|limit| started.elapsed() > limit) {
                return Err(io::ErrorKind::TimedOut.into());
            }
        }
        if let Err(refusal) = room {
            self.session.counters().add(Counter::RefusedLines, 1);
            self.session.decoder.refuse_line(refusal);
        }
        Ok(())
    }

    fn poll_receive(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.input.prepare();
        let Poll::Ready(bytes) = pin!(self.stream.read_buf(&mut self.input.bytes)).poll(cx)? else {
            self.input.park();
            self.session.rested();
            return Poll::Pending;
        };
        self.session.counters().add(Counter::BytesRead, bytes);
        Poll::Ready(if bytes > 0 { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) })
    }

    /// Puts what is left of the input into `buffer`, reads once after it, and returns their length.
    #[inline]
    pub(crate) fn poll_receive_into(
        &mut self,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let (kept, room) = buffer.split_at_mut(self.input.bytes.len());
        let mut room = ReadBuf::new(room);
        ready!(Pin::new(&mut self.stream).poll_read(cx, &mut room))?;
        let bytes = room.filled().len();
        if !kept.is_empty() {
            kept.copy_from_slice(&std::mem::take(&mut self.input.bytes));
        }
        self.session.rested();
        self.session.counters().add(Counter::BytesRead, bytes);
        Poll::Ready(if bytes > 0 {
            Ok(kept.len() + bytes)
        } else {
            Err(io::ErrorKind::UnexpectedEof.into())
        })
    }

    #[inline]
    pub(crate) fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        out: &mut Output,
    ) -> Poll<io::Result<()>> {
        while out.has_remaining() {
            let stream = Pin::new(&mut self.stream);
            let bytes = if out.holds_blobs() {
                let mut slices = [IoSlice::new(&[]); MAX_SLICES];
                let filled = out.chunks_vectored(&mut slices);
                ready!(stream.poll_write_vectored(cx, &slices[..filled]))?
            } else {
                ready!(stream.poll_write(cx, out.chunk()))?
            };
            if bytes == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            self.session.counters().add(Counter::BytesWritten, bytes);
            out.advance(bytes);
        }
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    /// Sends everything, however slowly the client reads. No request of its runs meanwhile.
    async fn send(&mut self, out: &mut Output, is_burden: impl Fn() -> bool) -> io::Result<()> {
        self.input.park();
        self.session.admission.client.blocked.store(true, Relaxed);
        let (mut unsent, mut progressed) = (out.remaining(), Instant::now());
        while timeout(STALL_CHECK, poll_fn(|cx| self.poll_send(cx, out)))
            .await
            .ok()
            .transpose()?
            .is_none()
        {
            let node = self.session.node();
            let unread = node.store.bytes_in_transit().saturating_sub(node.net.uploads.held());
            let why = if self.input.is_a_burden(unsent - out.remaining()) {
                "it reads slowly, and others wait for its memory"
            } else if out.remaining() < unsent {
                (unsent, progressed) = (out.remaining(), Instant::now());
                continue;
            } else if node.config.idle_timeout.is_some_and(|limit| progressed.elapsed() > limit) {
                return Err(io::ErrorKind::TimedOut.into());
            } else if out.holds_blobs() && unread > node.store.limit_bytes() / 2 {
                "clients that do not read hold half of the memory"
            } else if is_burden() {
                "clients that do not read hold the memory for forwarded values"
            } else {
                continue;
            };
            let client = &self.session.admission.client.address;
            node.net.slow_readers.warn(format_args!("closed the connection of {client}: {why}"));
            self.session.counters().add(Counter::SlowReaders, 1);
            return Err(io::Error::other(why));
        }
        self.session.admission.client.blocked.store(false, Relaxed);
        Ok(())
    }

    async fn dump(&mut self, mut dump: Dump) -> io::Result<()> {
        let mut out = Output::default();
        let mut cursor = Some(ScanCursor::default());
        while let Some(from) = cursor.filter(|_| dump.wants_more()) {
            let (node, step) = (self.session.node(), Step::measure());
            cursor =
                node.store.scan(from, node.clock.now(), |item| dump.write(item, step, &mut out));
            self.send(&mut out, || false).await?;
            yield_now().await;
        }
        dump.finish(&mut out);
        self.send(&mut out, || false).await
    }
}
