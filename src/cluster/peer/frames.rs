//! Length-prefixed frames on a stream.

use std::io;

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::malformed;

/// The largest item, and room for what may travel with it.
const MAX_FRAME_BYTES: usize = (1 << 30) + (16 << 20);
const READ_BYTES: usize = 64 << 10;
/// A buffer that a large frame has grown beyond this is not kept.
const KEPT_BYTES: usize = 4 << 20;

#[derive(Default)]
pub(super) struct Frames {
    buffer: BytesMut,
}

impl Frames {
    fn announced(&self) -> Option<usize> {
        self.buffer.first_chunk().map(|length| u32::from_le_bytes(*length) as usize)
    }

    /// The next frame, if all of it has been read.
    pub(super) fn next(&mut self) -> io::Result<Option<Bytes>> {
        match self.announced() {
            Some(length) if length > MAX_FRAME_BYTES => Err(malformed("it is too long")),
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
            self.buffer.reserve(missing.min(self.buffer.len().max(KEPT_BYTES / 2)) + READ_BYTES);
        }
        match stream.read_buf(&mut self.buffer).await? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(()),
        }
    }
}
