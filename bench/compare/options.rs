//! The command line.

use std::path::PathBuf;

use clap::Parser;
use clap::builder::{PossibleValue, PossibleValuesParser};

use crate::parts::{PARTS, load_names};

/// Measures tidecache beside memcached, and writes a Markdown table and an SVG chart for each part.
#[derive(Parser)]
#[command(name = "bench/run", bin_name = "bench/run")]
pub struct Options {
    /// The parts to run (default: all)
    #[arg(value_name = "PART", value_parser = part_names())]
    pub parts: Vec<String>,

    /// Use tiny sizes, to check that the parts run. The figures mean nothing.
    #[arg(long)]
    pub quick: bool,

    /// Where to write (default: target/bench)
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,

    /// Run only these loads in speed, threads, latency and alone
    #[arg(long, value_delimiter = ',', value_parser = PossibleValuesParser::new(load_names()))]
    pub loads: Vec<String>,

    /// One-second rounds for each server and load (default: 10)
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1000))]
    pub rounds: Option<u32>,

    /// Discard a round in which the host of a virtual machine took more of a core than this
    #[arg(long, value_name = "PERCENT", default_value_t = 5)]
    #[arg(value_parser = clap::value_parser!(u8).range(..=100))]
    pub max_steal: u8,

    /// The length of the soak
    #[arg(long, value_name = "N", default_value_t = 30)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=10_000))]
    pub minutes: u64,

    /// The server to measure (default: a fresh release build)
    #[arg(long, env = "TIDECACHE", value_name = "PROGRAM")]
    pub tidecache: Option<PathBuf>,

    /// The peer, 1.6.45 or later
    #[arg(long, env = "MEMCACHED", value_name = "PROGRAM", default_value = "memcached")]
    pub memcached: PathBuf,

    /// The load generator
    #[arg(long, env = "MEMTIER", value_name = "PROGRAM", default_value = "memtier_benchmark")]
    pub memtier: PathBuf,

    /// The proxy in front of a pool of memcached
    #[arg(
        long,
        env = "NUTCRACKER",
        value_name = "PROGRAM",
        default_value = "/usr/sbin/nutcracker"
    )]
    pub nutcracker: PathBuf,

    /// A folder of traces and their reference.tsv
    #[arg(long, env = "TRACES", value_name = "DIR")]
    pub traces: Option<PathBuf>,

    /// Be the no-work server of the part `lean`, on this port of loopback
    #[arg(long, hide = true, value_name = "PORT")]
    pub no_work_port: Option<u16>,
}

fn part_names() -> PossibleValuesParser {
    PossibleValuesParser::new(PARTS.iter().map(|it| PossibleValue::new(it.name).help(it.about)))
}
