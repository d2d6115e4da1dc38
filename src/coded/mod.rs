//! Caching for erasure-coded storage.
//!
//! An item is K chunks, and reading it takes as long as its slowest uncached chunk. So the cache
//! chooses how many chunks of each item to keep, slowest first. The [`solver`]s make that choice for
//! a table of items, and the [`ledger`] keeps making it as requests come.

pub(crate) mod latency;
pub(crate) mod ledger;
pub(crate) mod object;
pub(crate) mod read_through;
pub(crate) mod solver;
