//! The whole pages of a large value.

use std::fmt;
use std::sync::Arc;

use super::{Budget, Charge, PAGE_BYTES, Page};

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

    pub(crate) fn pages(&self) -> &[Page] {
        &self.pages
    }

    pub(crate) fn pages_mut(&mut self) -> &mut [Page] {
        &mut self.pages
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
