//! What a server counts, and how that reaches `stats`, `/metrics` and the log.

pub(crate) mod counters;
pub(crate) mod lasting_fault;
pub(crate) mod latency;
pub(crate) mod metrics;
pub(crate) mod prefixes;
pub(crate) mod requests;
pub(crate) mod warnings;
