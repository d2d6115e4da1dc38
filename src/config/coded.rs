//! The settings for erasure-coded chunks.

/// How the `samplex` policy decides, and where chunks come from.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct CodedConfig {
    /// How room is shared between items.
    pub solver: SolverName,
    /// The cache partitions that [`SolverName::SampleX`] tries for each decision.
    pub samples: u32,
    /// The fewest requests for items in which popularity halves.
    pub popularity_half_life: u32,
    /// What a miss of a key that is not a chunk costs, for sharing memory between the two kinds.
    pub ordinary_latency_ms: f32,
    /// The places that chunks live in.
    pub origins: Vec<Origin>,
}

impl Default for CodedConfig {
    fn default() -> Self {
        Self {
            solver: SolverName::Exact,
            samples: 5,
            popularity_half_life: 1 << 15,
            ordinary_latency_ms: 20.0,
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
}

impl Origin {
    /// An origin of which nothing is known but its name.
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), latency_ms: None }
    }
}
