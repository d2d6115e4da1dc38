//! The whole pages of a large value.

use std::fmt;
use std::mem::take;
use std::sync::Arc;

use super::{Budget, Charge, PAGE_BYTES, Page, arena};

/// What a blob costs on the heap beside its pages: itself, its `Arc` and their allocators' headers.
const OVERHEAD_BYTES: usize = 112;

/// A run of full pages. Once in an `Arc` it never changes, so a reply can send it without a copy or
/// a lock, and it outlives its item for as long as that takes.
pub(crate) struct Blob {
    pages: Vec<Page>,
    charge: Charge,
}

impl Blob {
    pub(crate) fn new(budget: &Arc<Budget>) -> Self {
        Self { pages: Vec::new(), charge: Charge::new(budget) }
    }

    /// What a blob of `pages` pages counts against the budget.
    pub(crate) const fn cost(pages: usize) -> usize {
        match pages {
            0 => 0,
            _ => OVERHEAD_BYTES + pages * (PAGE_BYTES + size_of::<Page>()),
        }
    }

    /// Adds `count` pages, which the caller must overwrite before sharing the blob.
    pub(crate) fn grow(&mut self, count: usize) -> &mut [Page] {
        let first = self.pages.len();
        self.pages.reserve_exact(count);
        self.pages.extend((0..count).map(|_| Page::dirty()));
        self.charge.set(Self::cost(self.pages.len()));
        &mut self.pages[first..]
    }

    /// Copies as many whole pages as `bytes` holds, and returns the rest.
    pub(crate) fn absorb<'a>(&mut self, bytes: &'a [u8]) -> &'a [u8] {
        let (whole, rest) = bytes.as_chunks::<PAGE_BYTES>();
        for (page, chunk) in self.grow(whole.len()).iter_mut().zip(whole) {
            page.copy_from_slice(chunk);
        }
        rest
    }

    pub(crate) fn pages(&self) -> usize {
        self.pages.len()
    }

    /// The bytes from `offset` on, in as few pieces as possible.
    pub(crate) fn runs(&self, offset: usize) -> impl Iterator<Item = &[u8]> {
        let mut skip = offset % PAGE_BYTES;
        arena::runs(&self.pages[offset / PAGE_BYTES..]).map(move |run| &run[take(&mut skip)..])
    }

    pub(crate) fn runs_mut(&mut self, offset: usize) -> impl Iterator<Item = &mut [u8]> {
        let mut skip = offset % PAGE_BYTES;
        arena::runs_mut(&mut self.pages[offset / PAGE_BYTES..])
            .map(move |run| &mut run[take(&mut skip)..])
    }

    /// Overwrites the start with `bytes`, as far as there are pages.
    pub(crate) fn copy_from(&mut self, bytes: &[u8]) {
        for (page, chunk) in self.pages.iter_mut().zip(bytes.chunks(PAGE_BYTES)) {
            page[..chunk.len()].copy_from_slice(chunk);
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.pages.len() * PAGE_BYTES
    }
}

impl Drop for Blob {
    fn drop(&mut self) {
        // The pool is a stack, so the next blob gets these pages in ascending order again.
        self.pages.reverse();
    }
}

impl fmt::Debug for Blob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Blob({} bytes)", self.len())
    }
}
