//! Length-prefixed frames on a stream.

use std::io;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::{Stream, malformed};
use crate::protocol::Output;

/// No more of a frame's operations run once its reply is this long.
pub(crate) const REPLY_BYTES: usize = 256 << 10;
/// The largest item, and room for what may travel with it.
const MAX_FRAME_BYTES: usize = (1 << 30) + (16 << 20);
const READ_BYTES: usize = 64 << 10;
/// A buffer that a large frame has grown beyond this is not kept, since a node has many links.
const KEPT_BYTES: usize = 320 << 10;
/// What is reserved for a frame before any more than its length has come.
const TRUSTED_BYTES: usize = 2 << 20;
/// A caller that takes none of its replies for this long is given up on.
const STALL_LIMIT: Duration = Duration::from_secs(10);

pub(crate) struct Frames {
    buffer: BytesMut,
    max_bytes: usize,
}

impl Default for Frames {
    fn default() -> Self {
        Self::new(&[], MAX_FRAME_BYTES)
    }
}

impl Frames {
    /// For frames of up to `max_bytes`, which start with what has been `received` already.
    pub(crate) fn new(received: &[u8], max_bytes: usize) -> Self {
        Self { buffer: received.into(), max_bytes }
    }

    /// The next frame to answer. The replies in `out` are sent before any wait, or when they are many.
    pub(crate) async fn next_request(
        &mut self,
        stream: &mut impl Stream,
        out: &mut Output,
    ) -> io::Result<Bytes> {
        loop {
            if out.remaining() < REPLY_BYTES
                && let Some(frame) = self.next()?
            {
                return Ok(frame);
            }
            if !out.has_remaining() {
                self.fill(stream).await?;
                continue;
            }
            while out.has_remaining() {
                if timeout(STALL_LIMIT, stream.write_buf(out)).await?? == 0 {
                    return Err(io::ErrorKind::WriteZero.into());
                }
            }
            stream.flush().await?;
            shrink_if_sent(out);
        }
    }

    /// Ends a link with an impossible length. A caller that saw it merely close would suspect that
    /// this process had [stopped](super::stops).
    pub(crate) async fn break_off(stream: &mut impl Stream) {
        let write =
            async { stream.write_all(&u32::MAX.to_le_bytes()).await.and(stream.flush().await) };
        let _ = timeout(STALL_LIMIT, write).await;
    }

    fn announced(&self) -> Option<usize> {
        self.buffer.first_chunk().map(|length| u32::from_le_bytes(*length) as usize)
    }

    /// Whether [`Self::next_request`] would send what is in `out`.
    pub(crate) fn would_send(&self, out: &Output) -> bool {
        out.remaining() >= REPLY_BYTES
            || self.announced().is_none_or(|it| self.buffer.len() - 4 < it)
    }

    /// The next frame, if all of it has been read.
    pub(super) fn next(&mut self) -> io::Result<Option<Bytes>> {
        match self.announced() {
            Some(length) if length > self.max_bytes => Err(malformed("it is too long")),
            Some(length) if self.buffer.len() - 4 >= length => {
                self.buffer.advance(4);
                let frame = self.buffer.split_to(length).freeze();
                if length > KEPT_BYTES {
                    self.buffer = BytesMut::from(&self.buffer[..]);
                }
                Ok(Some(frame))
            }
            _ => Ok(None),
        }
    }

    /// Reads once. A length that is only announced reserves little. Safe to cancel.
    pub(super) async fn fill(&mut self, stream: &mut (impl AsyncRead + Unpin)) -> io::Result<()> {
        if self.buffer.capacity() - self.buffer.len() < READ_BYTES / 4 {
            let missing =
                self.announced().map_or(0, |length| (length + 4).saturating_sub(self.buffer.len()));
            self.buffer.reserve(missing.min(self.buffer.len().max(TRUSTED_BYTES)) + READ_BYTES);
        }
        match stream.read_buf(&mut self.buffer).await? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(()),
        }
    }
}

pub(super) fn shrink_if_sent(out: &mut Output) {
    if !out.has_remaining() && out.capacity() > KEPT_BYTES {
        *out = Output::default();
    }
}
