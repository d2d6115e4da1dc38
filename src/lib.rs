//! A drop-in memcached replacement.
//!
//! Most people want the `tidecache` program. The library has an async [`client`], and lets another
//! program embed the same [`Server`], set up by a [`config::Config`].

mod boot_clock;
#[allow(missing_docs, reason = "public only through `internals`")]
mod chart;
mod chunk_key;
#[doc(hidden)]
pub mod cli;
pub mod client;
mod clock;
mod cluster;
mod coded;
pub mod config;
mod cooperation;
mod copies;
mod counters;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzz;
mod http_client;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
mod lasting_fault;
#[cfg(test)]
mod linearizability;
mod memory;
mod op;
mod pem;
pub mod policy;
mod protocol;
#[cfg(test)]
mod released;
mod seed;
mod server;
mod sim;
mod snapshot;
mod store;
#[cfg(test)]
mod test_seeds;
mod text_file;

pub use server::{Server, StartError};
