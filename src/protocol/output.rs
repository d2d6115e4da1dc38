//! Replies waiting to be sent.

use std::collections::VecDeque;
use std::fmt;
use std::io::IoSlice;
use std::sync::Arc;

use bytes::Buf;

use crate::memory::Blob;
use crate::op::Value;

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

impl Output {
    #[inline]
    pub(super) fn put(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    #[inline]
    pub(super) fn put_line(&mut self, line: &str) {
        self.put(line.as_bytes());
        self.put(b"\r\n");
    }

    /// Writes `prefix`, then `number` in decimal.
    #[inline]
    pub(super) fn put_number(&mut self, prefix: &[u8], number: u64) {
        self.put(prefix);
        match number {
            ..10 => self.bytes.push(b'0' + number as u8),
            _ => self.put(itoa::Buffer::new().format(number).as_bytes()),
        }
    }

    pub(super) fn put_formatted(&mut self, text: fmt::Arguments<'_>) {
        // Writing to a `Vec` cannot fail.
        let _ = std::io::Write::write_fmt(&mut self.bytes, text);
    }

    #[inline]
    pub(super) fn put_value(&mut self, value: &Value<'_>) {
        if let Some(blob) = value.blob {
            self.unsent_in_blobs += blob.len();
            self.blobs.push_back((self.bytes.len(), Arc::clone(blob)));
        }
        for piece in &value.pieces {
            self.put(piece);
        }
        self.put(value.tail);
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
