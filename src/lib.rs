//! A drop-in memcached replacement.
//!
//! Most people want the `tidecache` program. The library has an async [`client`], and lets another
//! program embed the same [`Server`], set up by a [`config::Config`].

mod base;
#[doc(hidden)]
pub mod cli;
pub mod client;
mod cluster;
mod coded;
pub mod config;
mod cooperation;
mod copies;
mod memory;
mod peer;
pub mod policy;
mod protocol;
mod server;
mod sim;
mod store;
mod telemetry;
#[cfg(any(feature = "internals", feature = "fuzzing"))]
#[doc(hidden)]
pub mod testkit;

pub use server::{Server, StartError};
