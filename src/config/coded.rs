//! The settings for erasure-coded chunks: the `samplex` policy, and read-through.

use std::time::Duration;

use super::origins::check_latency;
use super::settings::{Form, MILLISECONDS, Setting, row, set};
use super::validate::{Checked, refuse_if, within};
use super::value::{self, GIB, KIB, MIB, Size, TIB, milliseconds, number, size, unless_empty};
use super::{ConfigError, Origin};
use crate::base::MAX_ORIGINS;

const MAX_SAMPLES: u32 = 10_000;
const MAX_PREFIX_BYTES: usize = 32;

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

pub(super) static ROWS: &[Setting] = &[
    row("solver", None, Form::Value("NAME"))
        .help("How the samplex policy shares room: exact, market or samplex (default: exact)")
        .apply(|d, text| set(&mut d.config.coded.solver, solver(text)?)),
    row("samples", None, Form::Value("N"))
        .help("Cache partitions that the samplex solver tries for each decision (default: 5)")
        .apply(|d, text| set(&mut d.config.coded.samples, number(text)?)),
    row("popularity_half_life", None, Form::Value("N"))
        .help("The fewest requests in which a coded item's popularity halves (default: 32768)")
        .apply(|d, text| set(&mut d.config.coded.popularity_half_life, number(text)?)),
    row("ordinary_latency_ms", None, MILLISECONDS)
        .help("What a miss of a key that is not a chunk costs, under samplex (default: 20)")
        .apply(|d, text| set(&mut d.config.coded.ordinary_latency_ms, milliseconds(text)?)),
    row("read_through_prefix", None, Form::Value("PREFIX"))
        .help("Read keys that start with this from the config file's origins")
        .apply(|d, text| set(&mut d.config.coded.read_through_prefix, unless_empty(text))),
    row("manifest_lifetime", None, Form::Value("SECONDS"))
        .help("How long a replaced object may still be read from the cache (default: 60)")
        .apply(|d, text| set(&mut d.config.coded.manifest_lifetime, value::time(text)?)),
    row("max_object_size", None, Form::Value("SIZE"))
        .help("Largest coded object, from 1k to 1g (default: 64m)")
        .apply(|d, text| set(&mut d.config.coded.max_object_bytes, size(text, 1)?)),
    row("read_through_memory", None, Form::Value("MB"))
        .help("The total size of the objects being read through at once (default: 256)")
        .apply(|d, text| set(&mut d.config.coded.read_through_bytes, size(text, MIB)?)),
];

fn solver(text: &str) -> Result<SolverName, String> {
    match text.to_ascii_lowercase().as_str() {
        "exact" => Ok(SolverName::Exact),
        "market" => Ok(SolverName::Market),
        "samplex" => Ok(SolverName::SampleX),
        _ => Err(format!("there is no solver `{text}`; choose exact, market or samplex")),
    }
}

impl CodedConfig {
    pub(super) fn validate(&self) -> Checked {
        within("samples", "the number of samples", self.samples, 1, MAX_SAMPLES)?;
        within("popularity_half_life", "the half-life", self.popularity_half_life, 1, u32::MAX)?;
        check_latency(self.ordinary_latency_ms)
            .map_err(|why| ConfigError::of("ordinary_latency_ms", why))?;
        let lifetime = self.manifest_lifetime.as_secs();
        within("manifest_lifetime", "a manifest's lifetime in seconds", lifetime, 1, 24 * 3600)?;
        let (object, memory) = (Size(self.max_object_bytes), Size(self.read_through_bytes));
        within("max_object_size", "the object size limit", object, Size(KIB), Size(GIB))?;
        within("read_through_memory", "the memory for read-through", memory, Size(KIB), Size(TIB))?;
        within("origins", "the number of origins", self.origins.len(), 0, MAX_ORIGINS)?;
        for (number, origin) in self.origins.iter().enumerate() {
            let name = origin.name.escape_debug();
            let blame = |why| ConfigError::of("origins", format!("origin {name}: {why}"));
            origin.validate().map_err(blame)?;
            let is_taken = self.origins[..number].iter().any(|earlier| earlier.name == origin.name);
            refuse_if(is_taken, "origins", format!("two origins are named {name}; rename one"))?;
        }
        let Some(prefix) = &self.read_through_prefix else { return Ok(()) };
        let is_sound = (1..=MAX_PREFIX_BYTES).contains(&prefix.len())
            && prefix.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'#');
        let limit = format!("1 to {MAX_PREFIX_BYTES} ASCII letters, digits or signs but `#`");
        refuse_if(!is_sound, "read_through_prefix", format!("the prefix must be {limit}"))?;
        let fix = "give an [origins.NAME] table with a `url` in the config file";
        let problem = format!("there is nowhere to read from; {fix}");
        refuse_if(self.origins.iter().all(|it| it.url.is_none()), "read_through_prefix", problem)?;
        let fix = "lower `max_object_size` or raise `read_through_memory`";
        let problem = format!("an object of {object} does not fit in {memory}; {fix}");
        refuse_if(object > memory, "max_object_size", problem)
    }
}
