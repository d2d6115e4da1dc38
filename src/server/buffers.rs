//! Connection buffers. A connection borrows them from its worker while it has work, so an idle one
//! holds none, and a busy worker keeps reusing the same warm few.

use std::cell::RefCell;
use std::sync::Arc;

use bytes::{Buf, BytesMut};

use crate::memory::{Budget, Charge};
use crate::protocol::Output;

const INPUT_BYTES: usize = 64 << 10;
/// A waiting connection keeps a copy of an unfinished request up to this size, not a whole buffer.
const COPIED_BYTES: usize = INPUT_BYTES / 2;
/// Once this much is unsent, no more requests run until it has gone.
pub(super) const OUTPUT_BYTES: usize = 64 << 10;
/// Buffers of each kind that a worker keeps.
const SPARE_BUFFERS: usize = 4;
/// What all connections together may hold in `get` lines that outgrow their buffer.
const LONG_LINES_BYTES: usize = 64 << 20;

thread_local! {
    static INPUTS: RefCell<Vec<BytesMut>> = const { RefCell::new(Vec::new()) };
    static OUTPUTS: RefCell<Vec<Output>> = const { RefCell::new(Vec::new()) };
}

pub(super) struct Allowance(Arc<Budget>);

impl Default for Allowance {
    fn default() -> Self {
        Self(Budget::new(LONG_LINES_BYTES))
    }
}

/// Bytes received and not yet run.
#[derive(Default)]
pub(super) struct Input {
    pub bytes: BytesMut,
    borrowed: bool,
    /// Set while the buffer is an outgrown one.
    long_line: Option<Charge>,
}

impl Input {
    /// Makes room to read. False if the allowance for long lines is used up.
    #[inline]
    pub(super) fn prepare(&mut self, allowance: &Allowance) -> bool {
        let held = self.bytes.len();
        if held <= COPIED_BYTES && !self.borrowed {
            let mut buffer = INPUTS
                .with_borrow_mut(Vec::pop)
                .unwrap_or_else(|| BytesMut::with_capacity(INPUT_BYTES));
            buffer.extend_from_slice(&self.bytes);
            *self = Self { bytes: buffer, borrowed: true, long_line: None };
        }
        if self.bytes.try_reclaim(INPUT_BYTES.saturating_sub(held).max(INPUT_BYTES / 8)) {
            return true;
        }
        let size = held * 2 + INPUT_BYTES;
        let charge = self.long_line.get_or_insert_with(|| Charge::new(&allowance.0));
        if !allowance.0.has_room(size.saturating_sub(charge.bytes())) {
            return false;
        }
        charge.set(size);
        let mut buffer = BytesMut::with_capacity(size);
        buffer.extend_from_slice(&self.bytes);
        (self.bytes, self.borrowed) = (buffer, false);
        true
    }

    /// Gives the buffer back before a wait.
    #[inline]
    pub(super) fn park(&mut self) {
        if self.borrowed && self.bytes.len() <= COPIED_BYTES {
            let copy = BytesMut::from(&self.bytes[..]);
            let mut buffer = std::mem::replace(&mut self.bytes, copy);
            buffer.clear();
            self.borrowed = false;
            if buffer.try_reclaim(INPUT_BYTES) {
                INPUTS.with_borrow_mut(|spare| keep(spare, buffer));
            }
        }
    }
}

#[inline]
pub(super) fn borrow_output() -> Output {
    OUTPUTS.with_borrow_mut(Vec::pop).unwrap_or_default()
}

#[inline]
pub(super) fn return_output(output: Output) {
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
