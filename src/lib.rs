//! A drop-in memcached replacement.

#[doc(hidden)]
pub mod cli;
pub mod config;
mod text_file;
