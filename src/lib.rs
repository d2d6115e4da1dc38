//! A drop-in memcached replacement.
//!
//! Most people want the `tidecache` program. The library lets another program embed the same
//! [`Server`], set up by a [`config::Config`].

mod admin;
#[allow(missing_docs, reason = "public only through `internals`")]
mod chart;
mod chunk_key;
#[doc(hidden)]
pub mod cli;
mod clock;
mod cluster;
mod coded;
pub mod config;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzz;
mod http_client;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
#[cfg(test)]
mod linearizability;
mod memory;
mod op;
pub mod policy;
mod protocol;
mod server;
mod sim;
mod snapshot;
mod store;
#[cfg(test)]
mod test_seeds;
mod text_file;
mod tls;

pub use server::{Server, StartError};
