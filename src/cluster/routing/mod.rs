//! How a node answers for keys that it does not own.

pub(crate) mod client_replicas;
pub(crate) mod discovery;
