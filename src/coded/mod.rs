//! Caching for erasure-coded storage.
//!
//! An item is K chunks, and reading it takes as long as its slowest uncached chunk. So the cache
//! chooses how many chunks of each item to keep, slowest first. The [`solver`]s make that choice for
//! a table of items, and the [`ledger`] keeps making it as requests come. [`samplex`] puts
//! the ledger in the store, and [`read_through`] assembles whole [`object`]s from their origins.

mod hooks;
pub(crate) mod latency;
pub(crate) mod ledger;
pub(crate) mod object;
mod read_through;
mod samplex;
#[cfg(test)]
mod samplex_tests;
pub(crate) mod solver;
pub(crate) use self::hooks::install;
