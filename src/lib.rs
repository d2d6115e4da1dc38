//! A drop-in memcached replacement.

pub mod config;
