//! The simulator. A [`Workload`] is a stream of requests, from a [`trace`] or from [`generate`].
//! [`replay`] runs it through the server's own eviction code and [`wire`] against a live server.
//! Both give the rows that [`report`] prints. [`coded`] does the same for erasure-coded items, and
//! [`sharing`] for many caches at once.

mod belady;
mod cache;
#[allow(missing_docs, reason = "public only through `internals`")]
pub(crate) mod chart;
pub(crate) mod coded;
pub(crate) mod generate;
pub(crate) mod replay;
pub(crate) mod report;
pub(crate) mod sharing;
#[cfg(test)]
mod tests;
pub(crate) mod trace;
pub(crate) mod wire;
mod workload;

pub(crate) use workload::{Overrides, Source, Workload};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Action {
    #[default]
    Read,
    Write,
    Delete,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Request {
    pub action: Action,
    /// A hash of the key, which stands for it everywhere.
    pub key: u64,
    /// 0 if the trace does not say.
    pub key_bytes: u32,
    pub value_bytes: Option<u32>,
    /// Seconds from any origin.
    pub time: u64,
    /// Seconds that the item lives if this request stores it. 0 is for ever.
    pub ttl: u32,
}

type Requests<'a> = Box<dyn Iterator<Item = Result<Request, Error>> + 'a>;

/// What a capacity counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unit {
    Items,
    Bytes,
}

impl Unit {
    fn size_of(self, request: &Request) -> Result<u32, Error> {
        match (self, request.value_bytes) {
            (Self::Items, _) => Ok(1),
            (Self::Bytes, Some(value)) => Ok(value.saturating_add(request.key_bytes).max(1)),
            (Self::Bytes, None) => Err(Error::NoSizes),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("{name}: {cause}")]
    Trace { name: String, cause: trace::Fault },
    #[error(
        "the trace has no sizes; use --capacity-items, name a --size-column, or give sizes as in \
         --value-bytes 100..10k"
    )]
    NoSizes,
    #[error("there are no reads, so there is no miss ratio; --all-reads replays writes as reads")]
    NoReads,
    #[error("a pipe can be read only once, so give --capacity-items or --capacity-bytes")]
    NoCapacity,
    #[error("Belady's bound needs more memory for this trace; raise --belady-memory")]
    NoBound,
    #[error("all the requests are among the {0} that warm the caches; lower --warm-up-requests")]
    OnlyWarmUp(u64),
    #[error("{0}")]
    Coded(String),
    #[error("server {address}: {cause}")]
    Server { address: String, cause: std::io::Error },
}

/// A hash of a number. It gives each key properties that depend only on the seed.
fn mix(number: u64, seed: u64) -> u64 {
    xxhash_rust::xxh3::xxh3_64_with_seed(&number.to_le_bytes(), seed)
}
