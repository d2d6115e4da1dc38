//! Uniform pages and the budget that they count against.
//!
//! Items, the index and the policy's history are all built from pages of one size, so memory that
//! one of them gives up is usable by any other and the process never fragments.

mod arena;
mod blob;
mod budget;

pub(crate) use arena::{
    PAGE_BYTES, Page, prefetch, release_idle_pages, touch_ahead, wait_for_demand,
};
pub(crate) use blob::Blob;
pub(crate) use budget::{Budget, Charge};
