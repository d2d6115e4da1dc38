//! Connection buffers. A connection borrows them from its worker while it has work, so an idle one
//! holds none, and a busy worker keeps reusing the same warm few.

use std::cell::RefCell;
use std::sync::Arc;

use bytes::{Buf, BytesMut};

pub(crate) use super::allowance::{Allowance, Share};
use crate::protocol::{LineRefusal, Output};
use crate::store::Store;

pub(crate) const INPUT_BYTES: usize = 64 << 10;
/// A waiting connection keeps a copy of an unfinished request up to this size, not a whole buffer.
const COPIED_BYTES: usize = INPUT_BYTES / 2;
/// Once this much is unsent, no more requests run until it has gone.
pub(crate) const OUTPUT_BYTES: usize = 64 << 10;
/// Buffers of each kind that a worker keeps.
const SPARE_BUFFERS: usize = 4;
/// The least room that is worth reading into.
const READ_BYTES: usize = INPUT_BYTES / 8;

thread_local! {
    static INPUTS: RefCell<Vec<BytesMut>> = const { RefCell::new(Vec::new()) };
    static OUTPUTS: RefCell<Vec<Output>> = const { RefCell::new(Vec::new()) };
}

/// What all connections together may hold in `get` lines that outgrow their buffer.
pub(crate) fn long_lines(store: Arc<Store>) -> Arc<Allowance> {
    Allowance::new(move |_| (store.limit_bytes() / 4).max(64 << 20))
}

/// Bytes received and not yet run.
#[derive(Default)]
pub(crate) struct Input {
    pub bytes: BytesMut,
    borrowed: bool,
    /// Set while the bytes are elsewhere, and still hold their memory.
    lent: bool,
    /// Set while the buffer has been outgrown by a line.
    long_line: Option<Box<Share>>,
}

impl Input {
    /// Whether it holds so much that [`Self::prepare`] alone may find no room.
    #[inline]
    pub(super) fn is_long(&self) -> bool {
        self.bytes.len() > COPIED_BYTES
    }

    /// Makes room to read, within a buffer of the usual size.
    #[inline]
    pub(super) fn prepare(&mut self) {
        if !self.is_long() && !self.borrowed {
            let mut buffer = INPUTS
                .with_borrow_mut(Vec::pop)
                .unwrap_or_else(|| BytesMut::with_capacity(INPUT_BYTES));
            buffer.extend_from_slice(&self.bytes);
            *self = Self { bytes: buffer, borrowed: true, lent: false, long_line: None };
        }
        // This fails only if the buffer's unused start is shorter than its contents.
        let _ = self.bytes.try_reclaim(INPUT_BYTES.saturating_sub(self.bytes.len()));
    }

    /// Makes room to read the rest of a request that is not a line. Its header bounds that.
    pub(crate) fn extend(&mut self) {
        if !self.bytes.try_reclaim(READ_BYTES) {
            self.move_to(self.bytes.len() + INPUT_BYTES);
        }
    }

    /// Makes room to read more of a line, or says why there is none.
    pub(super) async fn extend_line(&mut self, lines: &Arc<Allowance>) -> Result<(), LineRefusal> {
        // The decoder keeps its place in a line in 32 bits.
        let (held, longest) = (self.bytes.len(), (lines.limit() / 4).min(1 << 30));
        if held > longest {
            return Err(LineRefusal::TooLong);
        }
        if !self.bytes.try_reclaim(READ_BYTES) {
            let size = (held + held / 2).min(longest) + INPUT_BYTES;
            let share = self.long_line.get_or_insert_with(|| Box::new(lines.share()));
            if !share.grow(size.saturating_sub(share.bytes())).await {
                return Err(LineRefusal::NoMemory);
            }
            self.move_to(size);
        }
        Ok(())
    }

    fn move_to(&mut self, capacity: usize) {
        let mut buffer = BytesMut::with_capacity(capacity);
        buffer.extend_from_slice(&self.bytes);
        (self.bytes, self.borrowed) = (buffer, false);
    }

    /// As [`Share::is_a_burden`], for the memory of a long line.
    pub(super) fn is_a_burden(&mut self, moved_bytes: usize) -> bool {
        self.long_line.as_mut().is_some_and(|share| share.is_a_burden(moved_bytes))
    }

    /// Hands the bytes out until [`Self::take_back`]. A long line's share stays, so that a client
    /// that does not read its replies meanwhile can be found a burden.
    pub(crate) fn lend(&mut self) -> BytesMut {
        self.park();
        self.lent = true;
        std::mem::take(&mut self.bytes)
    }

    pub(crate) fn take_back(&mut self, bytes: BytesMut) {
        (self.bytes, self.lent) = (bytes, false);
    }

    /// Keeps a copy of what was read elsewhere and has not run. It must hold nothing.
    #[inline]
    pub(crate) fn keep(&mut self, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.bytes = bytes.into();
        }
    }

    /// Keeps no more memory than the bytes take.
    pub(super) fn shrink(&mut self) {
        self.park();
        self.bytes = BytesMut::from(&self.bytes[..]);
    }

    /// Gives the buffer back before a wait.
    #[inline]
    pub(super) fn park(&mut self) {
        if (self.borrowed || self.long_line.is_some()) && !self.is_long() && !self.lent {
            let copy = BytesMut::from(&self.bytes[..]);
            let mut buffer = std::mem::replace(&mut self.bytes, copy);
            buffer.clear();
            self.long_line = None;
            if std::mem::take(&mut self.borrowed) && buffer.try_reclaim(INPUT_BYTES) {
                INPUTS.with_borrow_mut(|spare| keep(spare, buffer));
            }
        }
    }
}

#[inline]
pub(crate) fn borrow_output() -> Output {
    OUTPUTS.with_borrow_mut(Vec::pop).unwrap_or_default()
}

#[inline]
pub(crate) fn return_output(output: Output) {
    if !output.has_remaining() && (1..=4 * OUTPUT_BYTES).contains(&output.capacity()) {
        OUTPUTS.with_borrow_mut(|spare| keep(spare, output));
    }
}

#[inline]
fn keep<T>(spare: &mut Vec<T>, buffer: T) {
    if spare.len() < SPARE_BUFFERS {
        spare.push(buffer);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_long_line_that_is_lent_keeps_its_share_and_can_be_a_burden() {
        let lines = Allowance::new(|_| 1 << 20);
        let mut input = Input { bytes: BytesMut::zeroed(INPUT_BYTES), ..Input::default() };
        assert!(input.extend_line(&lines).await.is_ok());
        let mut bytes = input.lend();
        input.park();
        assert!(lines.held() > INPUT_BYTES);

        let mut other = lines.share();
        assert!(other.grow(1 << 20).await);
        tokio::time::advance(Duration::from_secs(60)).await;
        assert!(input.is_a_burden(0));

        bytes.clear();
        input.take_back(bytes);
        input.park();
        assert_eq!(lines.held(), other.bytes());
    }
}
