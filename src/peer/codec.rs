//! Operations, their results and migrating items, as they travel between nodes.
//!
//! Each is a postcard record, followed by the raw bytes of its value if it has one. The order of
//! fields and variants in these types and in [`crate::base::op`] is therefore part of the protocol.

use std::io;

use serde::{Deserialize, Serialize};

use super::loans::{Borrow, Loan};
use super::malformed;
use super::routes::NodeId;
use crate::base::{ChunkState, Expiry, MAX_KEY_BYTES, Meta, Op, Outcome, Seconds};
use crate::policy::Memo;
use crate::protocol::Output;

/// Starts a frame of operations.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Sender {
    pub cluster: u64,
    pub epoch: u64,
}

/// What became of one operation. The reply to a frame of operations is the callee's time, one of
/// these for each operation, and then the callee's map as JSON if that would help the sender.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Verdict<O> {
    /// With the length of the value that follows.
    Done(O, u32),
    /// Not run, because this node does not serve the partition now. It may know who does.
    Elsewhere(Option<NodeId>),
    /// Not run, because the reply is long enough or the frame has expired.
    Later,
    /// Answers a [`Borrow`], and comes before the operation's own verdict.
    Lent(Loan),
}

/// One entry of a frame of operations.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Operation<'a> {
    pub key: &'a [u8],
    pub op: Op<'a>,
    pub borrow: Option<Borrow>,
}

/// In place of a key's length, says that a [`Borrow`] comes first.
const BORROW: u8 = 0;

/// One change to a partition that is being copied. A frame of them starts with the sender's time.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Change {
    Put {
        meta: Meta,
        popularity: Option<Memo>,
        value_bytes: u32,
    },
    Forget,
    /// What is known of a chunk, whether it is cached or not.
    Chunk(ChunkState),
}

#[inline]
pub(crate) fn put(record: &impl Serialize, out: &mut Output) {
    let mut buffer = [0; 192];
    out.put(postcard::to_slice(record, &mut buffer).expect("records are short"));
}

#[inline]
pub(crate) fn put_key(key: &[u8], out: &mut Output) {
    out.put(&[key.len() as u8]);
    out.put(key);
}

/// Goes before an operation.
pub(crate) fn put_borrow(borrow: Borrow, out: &mut Output) {
    put(&(BORROW, borrow), out);
}

#[inline]
pub(crate) fn put_operation(key: &[u8], op: &Op<'_>, out: &mut Output) {
    put_key(key, out);
    put(op, out);
    if let Op::Put(write) = op {
        put(&(write.value.len() as u32), out);
        out.put_payload(write.value);
    }
}

#[inline]
pub(crate) fn put_outcome(outcome: &Outcome<'_>, out: &mut Output) {
    let value = match outcome {
        Outcome::Found(found) => Some(&found.value),
        _ => None,
    };
    put(&Verdict::Done(outcome, value.map_or(0, |value| value.len as u32)), out);
    value.into_iter().for_each(|value| out.put_value(value));
}

/// The unread part of a frame.
pub(crate) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    pub(crate) fn record<T: Deserialize<'a>>(&mut self) -> io::Result<T> {
        let (record, rest) = postcard::take_from_bytes(self.0).map_err(malformed)?;
        self.0 = rest;
        Ok(record)
    }

    #[inline]
    pub(crate) fn bytes(&mut self, count: u32) -> io::Result<&'a [u8]> {
        self.0.split_off(..count as usize).ok_or_else(|| malformed("it ends early"))
    }

    #[inline]
    pub(crate) fn key(&mut self) -> io::Result<&'a [u8]> {
        match self.record::<u8>()? {
            length if (1..=MAX_KEY_BYTES).contains(&length.into()) => self.bytes(length.into()),
            _ => Err(malformed("a key's length is impossible")),
        }
    }

    #[inline]
    fn operation(&mut self) -> io::Result<Operation<'a>> {
        let borrow = self.0.starts_with(&[BORROW]).then(|| self.record::<(u8, Borrow)>());
        let borrow = borrow.transpose()?.map(|(_, borrow)| borrow);
        let (key, mut op) = (self.key()?, self.record()?);
        if let Op::Put(write) = &mut op {
            let length = self.record()?;
            write.value = self.bytes(length)?.into();
        }
        Ok(Operation { key, op, borrow: borrow.filter(|_| op.can_use_copy()) })
    }

    /// A verdict, with its times on our clock, and the value that follows it.
    #[inline]
    pub(crate) fn verdict(
        &mut self,
        skew: Skew,
    ) -> io::Result<(Verdict<Outcome<'static>>, &'a [u8])> {
        let mut verdict = self.record()?;
        let Verdict::Done(outcome, value_bytes) = &mut verdict else { return Ok((verdict, &[])) };
        match outcome {
            Outcome::Found(found) => found.meta = skew.meta(found.meta),
            Outcome::Counted(it) => it.previous_expiry = skew.expiry(it.previous_expiry),
            _ => {}
        }
        let value = self.bytes(*value_bytes)?;
        Ok((verdict, value))
    }

    /// Takes the rest of the frame.
    #[inline]
    pub(crate) fn operations(mut self) -> impl Iterator<Item = io::Result<Operation<'a>>> {
        std::iter::from_fn(move || (!self.0.is_empty()).then(|| self.operation()))
    }
}

/// How far our clock is ahead of a peer's.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Skew(i32);

impl Skew {
    /// A second or two is only the time that the frame took.
    pub(crate) fn between(ours: Seconds, theirs: Seconds) -> Self {
        let skew = ours.wrapping_sub(theirs) as i32;
        Self(if skew.unsigned_abs() <= 2 { 0 } else { skew })
    }

    pub(crate) fn expiry(self, expiry: Expiry) -> Expiry {
        if expiry == Expiry::NEVER {
            expiry
        } else {
            Expiry(expiry.0.saturating_add_signed(self.0))
        }
    }

    pub(crate) fn meta(self, meta: Meta) -> Meta {
        Meta {
            expiry: self.expiry(meta.expiry),
            accessed: meta.accessed.saturating_add_signed(self.0),
            ..meta
        }
    }
}

#[cfg(test)]
mod tests {
    use bytes::Buf;

    use super::*;
    use crate::base::op::{Count, Delete, Found, Get, Marks, Mode, Put, Refusal, Ttl, Value};

    /// Released nodes read these bytes. If this fails, keep the old layout or raise the version.
    #[test]
    fn the_layout_of_version_1_is_unchanged() {
        let mut out = Output::default();
        let write = Put {
            mode: Mode::Append,
            flags: 2,
            ttl: Ttl(3),
            compare: Some(4),
            value: b"v"[..].into(),
            ..Put::default()
        };
        put_operation(b"k", &Op::Put(write), &mut out);
        put_operation(b"k", &Op::Get(Get { touch: Some(Ttl(5)), ..Get::default() }), &mut out);
        put_operation(b"k", &Op::Delete(Delete { empty: Some(6), ..Delete::default() }), &mut out);
        put_operation(
            b"k",
            &Op::Count(Count { delta: 7, new_cas: 8, ..Count::default() }),
            &mut out,
        );
        let meta = Meta { flags: 1, cas: 2, expiry: Expiry(3), accessed: 4, marks: Marks::STALE };
        let value = Value { len: 1, tail: b"v", ..Value::default() };
        put_outcome(
            &Outcome::Found(Found { meta, value, bytes: 9, won: true, created: false }),
            &mut out,
        );
        put_outcome(&Outcome::Refused(Refusal::Unavailable), &mut out);
        put(&Change::Put { meta, popularity: Some(5), value_bytes: 6 }, &mut out);
        put_borrow(Borrow { lease_to: Some(7), stamp: None }, &mut out);
        put(
            &Verdict::<()>::Lent(Loan { updates: 2.0, lease_millis: 9, unchanged: true }),
            &mut out,
        );
        let expected: [&[u8]; 9] = [
            b"\x01k\x01\x03\x02\x03\x01\x04\0\0\0\0\x01v",
            b"\x01k\0\x01\x05\0\0",
            b"\x01k\x02\0\0\x01\x06\0\0",
            b"\x01k\x03\x07\0\0\0\0\x08",
            b"\0\0\x01\x02\x03\x04\x02\x09\x01\0\x01v",
            b"\0\x04\x06\0",
            b"\0\x01\x02\x03\x04\x02\x01\x05\x06",
            b"\0\x01\x07\0",
            b"\x03\0\0\0\x40\x09\x01",
        ];
        assert_eq!(out.chunk(), expected.concat());
    }
}
