//! Replies, or frames for a peer, waiting to be sent.

use std::collections::VecDeque;
use std::fmt;
use std::io::IoSlice;
use std::sync::Arc;

use bytes::{Buf, Bytes};

use crate::base::{Payload, Value};
use crate::memory::Blob;

/// Small things are copied into one buffer. The pages of large values are only referred to.
#[derive(Debug, Default)]
pub(crate) struct Output {
    bytes: Vec<u8>,
    sent: usize,
    /// Each blob, with the offset in `bytes` before which it goes.
    blobs: VecDeque<(usize, Arc<Blob>)>,
    first_blob_sent: usize,
    unsent_in_blobs: usize,
}

pub(crate) struct FrameStart {
    at: usize,
    remaining: usize,
}

impl Output {
    pub(crate) fn with_capacity(bytes: usize) -> Self {
        Self { bytes: Vec::with_capacity(bytes), ..Self::default() }
    }

    #[inline]
    pub(crate) fn put(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    #[inline]
    pub(super) fn put_line(&mut self, line: &str) {
        self.put(line.as_bytes());
        self.put(b"\r\n");
    }

    /// Writes `prefix`, then `number` in decimal.
    #[inline(always)]
    pub(super) fn put_number(&mut self, prefix: &[u8], number: u64) {
        self.put(prefix);
        match number {
            ..10 => self.bytes.push(b'0' + number as u8),
            10..100 => self.put(&[number / 10, number % 10].map(|digit| b'0' + digit as u8)),
            100..1000 => self.put(
                &[number / 100, number / 10 % 10, number % 10].map(|digit| b'0' + digit as u8),
            ),
            _ => self.put(itoa::Buffer::new().format(number).as_bytes()),
        }
    }

    pub(super) fn put_formatted(&mut self, text: fmt::Arguments<'_>) {
        // Writing to a `Vec` cannot fail.
        let _ = std::io::Write::write_fmt(&mut self.bytes, text);
    }

    #[inline(always)]
    pub(crate) fn put_value(&mut self, value: &Value<'_>) {
        if value.len > value.tail.len() {
            self.put_blob(value.blob);
            value.pieces.iter().for_each(|piece| self.put(piece));
        }
        self.put(value.tail);
    }

    #[inline]
    pub(crate) fn put_payload(&mut self, payload: Payload<'_>) {
        self.put_blob(payload.blob);
        self.put(payload.tail);
    }

    #[inline]
    fn put_blob(&mut self, blob: Option<&Arc<Blob>>) {
        if let Some(blob) = blob {
            self.unsent_in_blobs += blob.len();
            self.blobs.push_back((self.bytes.len(), Arc::clone(blob)));
        }
    }

    /// Leaves room for the 32-bit length of what follows, for [`Self::end_frame`] to fill in.
    pub(crate) fn begin_frame(&mut self) -> FrameStart {
        self.put(&[0; 4]);
        FrameStart { at: self.bytes.len(), remaining: self.remaining() }
    }

    pub(crate) fn end_frame(&mut self, start: FrameStart) {
        let length = (self.remaining() - start.remaining) as u32;
        self.bytes[start.at - 4..start.at].copy_from_slice(&length.to_le_bytes());
    }

    /// Adds a frame of `head` and then all of `body`, of which nothing has been sent.
    pub(crate) fn append_frame(&mut self, head: &[u8], body: Self) {
        if self.sent > self.bytes.len() / 2 {
            // A queue that never runs empty must not grow for ever.
            self.bytes.drain(..self.sent);
            self.blobs.iter_mut().for_each(|(at, _)| *at -= self.sent);
            self.sent = 0;
        }
        self.put_frame_head(head, body.remaining());
        let before = self.bytes.len();
        self.blobs.extend(body.blobs.into_iter().map(|(at, blob)| (before + at, blob)));
        self.unsent_in_blobs += body.unsent_in_blobs;
        self.put(&body.bytes);
    }

    /// Adds the start of a frame, whose last `body_bytes` the caller must send straight after this.
    pub(crate) fn put_frame_head(&mut self, head: &[u8], body_bytes: usize) {
        self.put(&((head.len() + body_bytes) as u32).to_le_bytes());
        self.put(head);
    }

    pub(crate) fn into_bytes(mut self) -> Bytes {
        match self.blobs.is_empty() && self.sent == 0 {
            true => self.bytes.into(),
            false => self.copy_to_bytes(self.remaining()),
        }
    }

    pub(crate) fn holds_blobs(&self) -> bool {
        !self.blobs.is_empty()
    }

    /// The size of the buffer, used or not.
    pub(crate) fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    /// Everything unsent, in order. Some chunks may be empty.
    fn chunks(&self) -> impl Iterator<Item = &[u8]> {
        let (mut from, mut skip) = (self.sent, self.first_blob_sent);
        let last = &self.bytes[self.blobs.back().map_or(from, |(at, _)| *at)..];
        let with_blobs = self.blobs.iter().flat_map(move |(at, blob)| {
            let before = &self.bytes[std::mem::replace(&mut from, *at)..*at];
            std::iter::once(before).chain(blob.runs(std::mem::take(&mut skip)))
        });
        with_blobs.chain([last])
    }
}

impl Buf for Output {
    #[inline]
    fn remaining(&self) -> usize {
        self.bytes.len() - self.sent + self.unsent_in_blobs
    }

    #[inline]
    fn chunk(&self) -> &[u8] {
        match self.blobs.is_empty() {
            true => &self.bytes[self.sent..],
            false => self.chunks().find(|chunk| !chunk.is_empty()).unwrap_or_default(),
        }
    }

    fn chunks_vectored<'a>(&'a self, slices: &mut [IoSlice<'a>]) -> usize {
        let chunks = self.chunks().filter(|chunk| !chunk.is_empty());
        slices.iter_mut().zip(chunks).map(|(slice, chunk)| *slice = IoSlice::new(chunk)).count()
    }

    #[inline]
    fn advance(&mut self, mut count: usize) {
        while let Some((at, blob)) = self.blobs.front() {
            let before = count.min(at - self.sent);
            let within = (count - before).min(blob.len() - self.first_blob_sent);
            self.sent += before;
            self.first_blob_sent += within;
            self.unsent_in_blobs -= within;
            count -= before + within;
            if self.first_blob_sent < blob.len() {
                return;
            }
            self.blobs.pop_front();
            self.first_blob_sent = 0;
        }
        self.sent += count;
        if self.sent == self.bytes.len() {
            self.bytes.clear();
            self.sent = 0;
        }
    }
}
