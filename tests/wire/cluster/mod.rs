//! Clusters of real processes, driven through their client ports and `tidecache admin`.

mod comeback;
mod console;
mod cooperation;
mod copies;
mod discovery;
mod faults;
mod flush;
mod forwarding;
mod founder;
pub mod harness;
mod load;
mod peers;
mod scaling;
