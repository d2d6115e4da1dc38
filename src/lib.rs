//! A drop-in memcached replacement.
//!
//! Most people want the `tidecache` program. The library lets another program embed the same
//! [`Server`], set up by a [`config::Config`].

mod admin;
#[doc(hidden)]
pub mod cli;
mod clock;
pub mod config;
mod memory;
mod op;
pub mod policy;
mod protocol;
mod server;
mod store;
mod text_file;

pub use server::{Server, StartError};
