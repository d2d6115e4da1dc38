//! The settings for erasure-coded chunks.

use std::time::Duration;

use super::Secret;

/// How the `samplex` policy decides, and where chunks come from.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct CodedConfig {
    /// How room is shared between items.
    pub solver: SolverName,
    /// The cache partitions that [`SolverName::SampleX`] tries for each decision: 1 to 10,000.
    pub samples: u32,
    /// The fewest requests for items in which popularity halves.
    pub popularity_half_life: u32,
    /// What a miss of a key that is not a chunk costs, for sharing memory between the two kinds.
    pub ordinary_latency_ms: f32,
    /// Keys that start with this name objects in the origins: up to 32 ASCII characters, not `#`.
    pub read_through_prefix: Option<String>,
    /// How long an object's manifest is cached: a second to a day.
    pub manifest_lifetime: Duration,
    /// The largest object: 1 KiB to 1 GiB.
    pub max_object_bytes: u64,
    /// The total size of the objects being read through at once. The largest must fit.
    pub read_through_bytes: u64,
    /// The places that chunks live in: at most 256, each with its own name.
    pub origins: Vec<Origin>,
}

impl Default for CodedConfig {
    fn default() -> Self {
        Self {
            solver: SolverName::Exact,
            samples: 5,
            popularity_half_life: 1 << 15,
            ordinary_latency_ms: 20.0,
            read_through_prefix: None,
            manifest_lifetime: Duration::from_secs(60),
            max_object_bytes: 64 << 20,
            read_through_bytes: 256 << 20,
            origins: Vec::new(),
        }
    }
}

/// A method of choosing how many chunks of each item to keep.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SolverName {
    /// A dynamic programme, which is exact and the fastest.
    Exact,
    /// Market clearing prices for every cache partition.
    Market,
    /// Market clearing prices for a few cache partitions.
    SampleX,
}

/// A place that chunks live in.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Origin {
    /// As it appears after the `@` of a chunk's key.
    pub name: String,
    /// The starting estimate of the time to fetch a chunk. Without one, it is learned from clients.
    pub latency_ms: Option<f32>,
    /// `s3://BUCKET/PREFIX` or `file:///FULL/PATH`. Without one, nothing is read through from it.
    pub url: Option<String>,
    /// The limit on one fetch or upload: a millisecond to ten minutes.
    pub timeout: Duration,
    /// An S3-compatible server, in place of Amazon's.
    pub endpoint: Option<String>,
    /// The bucket's region. Without one it is `AWS_REGION`, `AWS_DEFAULT_REGION` or `us-east-1`.
    pub region: Option<String>,
    /// Whether the endpoint may be unencrypted.
    pub allow_http: bool,
    /// Without a key here or in the `AWS_*` variables, requests are unsigned.
    pub access_key_id: Option<String>,
    /// The secret that goes with `access_key_id`.
    pub secret_access_key: Option<Secret>,
}

impl Origin {
    /// An origin of which nothing is known but its name.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            latency_ms: None,
            url: None,
            timeout: Duration::from_secs(10),
            endpoint: None,
            region: None,
            allow_http: false,
            access_key_id: None,
            secret_access_key: None,
        }
    }
}
