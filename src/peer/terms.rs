//! Version 2 of the peer protocol and of the client link: frames that expire, and replies of a
//! limited size.
//!
//! A frame can arrive long after its caller has given up on it: the callee was paused, or TCP
//! delivered it late. A write in it would then land on top of newer ones. So a frame that changes
//! something names a deadline, after which the callee does not run it, and the caller reports no
//! failure before that deadline has passed.
//!
//! The deadline is on the callee's own clock, so the two clocks need not agree. The caller adds the
//! time since it last read that clock to the reading. That is never ahead of the truth, and an
//! estimate that is behind costs only a second try.
//!
//! ```text
//! request   kind 7 | Envelope (postcard) | a frame of version 1
//! reply     the callee's clock, 8 bytes, little-endian | the reply of version 1
//! ```
//!
//! A caller first asks for a [`Hello`]. A callee of version 1 gives none, and gets bare frames.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::Kind;
use super::codec::{self, Reader};
use crate::base::BootInstant;
use crate::protocol::Output;

pub(crate) const VERSION: u8 = 2;

/// How long a frame may take to be run. It ends before a silent callee is given up on.
const LIFETIME: Duration = Duration::from_secs(2);
/// A large frame gets the time that it would take at this rate on top.
const SLOWEST_BYTES_PER_SECOND: f64 = 10e6;
/// An older reading of the callee's clock is taken again.
const READING_LIFETIME: Duration = Duration::from_secs(10);

/// What a caller asks of one call.
#[derive(Clone, Copy, Default)]
pub(crate) struct Terms {
    /// Whether the frame changes something, and so must not be run late.
    pub expires: bool,
    /// When the caller will stop waiting by itself, if it will.
    pub given_up_at: Option<Instant>,
    /// The most bytes of values that the reply may hold.
    pub value_bytes: Option<u32>,
}

/// The terms as the callee sees them.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Envelope {
    pub deadline: Option<BootInstant>,
    pub value_bytes: Option<u32>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Hello {
    version: u8,
    clock: BootInstant,
}

/// The callee's clock, and when we saw it.
#[derive(Clone, Copy)]
pub(super) struct Reading(BootInstant, Instant);

impl Terms {
    pub(super) fn are_plain(&self) -> bool {
        !self.expires && self.value_bytes.is_none()
    }

    /// The envelope for a frame that `bytes` must be sent for, and when that is sure to have expired.
    pub(super) fn seal(
        &self,
        Reading(clock, seen): Reading,
        bytes: usize,
    ) -> (Envelope, Option<Instant>) {
        let now = Instant::now();
        let mut lifetime =
            LIFETIME + Duration::from_secs_f64(bytes as f64 / SLOWEST_BYTES_PER_SECOND);
        if let Some(end) = self.given_up_at {
            lifetime = lifetime.min(end.saturating_duration_since(now) / 8 * 7);
        }
        // The fractions allow for clocks that run at different rates.
        let deadline = self.expires.then(|| clock + (now - seen) * 127 / 128 + lifetime);
        let expired_at = self.expires.then(|| now + lifetime * 9 / 8);
        (Envelope { deadline, value_bytes: self.value_bytes }, expired_at)
    }
}

impl Envelope {
    /// Reads the start of a request. If that is an envelope, it also writes the start of the reply.
    pub(crate) fn open(reader: &mut Reader<'_>, out: &mut Output) -> std::io::Result<(Self, u8)> {
        let kind = reader.record()?;
        if kind != Kind::Envelope as u8 {
            return Ok((Self::default(), kind));
        }
        out.put(&BootInstant::now().0.to_le_bytes());
        reader.record()
    }

    pub(super) fn put(&self, out: &mut Output) {
        codec::put(&(Kind::Envelope as u8, self), out);
    }

    #[inline]
    pub(crate) fn has_expired(&self) -> bool {
        self.deadline.is_some_and(BootInstant::has_passed)
    }
}

impl Hello {
    pub(crate) fn now() -> Self {
        Self { version: VERSION, clock: BootInstant::now() }
    }
}

impl Reading {
    /// `None` if the callee speaks only version 1.
    pub(super) fn from_hello(reply: &[u8]) -> Option<Self> {
        let hello = serde_json::from_slice::<Result<Hello, String>>(reply).ok()?.ok()?;
        (hello.version >= VERSION).then(|| Self(hello.clock, Instant::now()))
    }

    /// Takes it from the start of the reply to an envelope.
    pub(super) fn take_from(reply: &mut bytes::Bytes) -> Option<Self> {
        Some(Self(BootInstant(bytes::Buf::try_get_u64_le(reply).ok()?), Instant::now()))
    }

    pub(super) fn is_fresh(&self) -> bool {
        self.1.elapsed() < READING_LIFETIME
    }
}
