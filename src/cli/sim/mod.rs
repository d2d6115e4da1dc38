//! `tidecache sim`: its flags, and what is done with the results.

mod coded;
mod sharing;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{ArgMatches, Args, Command, FromArgMatches, value_parser};

use super::{Failure, print, tell, warn};
use crate::config::value;
use crate::sim::coded::report as coded_report;
use crate::sim::generate::{SHAPES, Shape, Sizes, Zipf};
use crate::sim::trace::{self, Format, TableFlags};
use crate::sim::{Overrides, Source, Unit, Workload, replay, report, wire};

pub(super) const NAME: &str = "sim";

const GENERATED: &str = "Generated workloads";
const WIRE: &str = "Over the wire";

/// Replay a trace through the eviction policies, or against a server, and print miss ratios
#[derive(Args)]
struct Flags {
    /// A trace: plain, gzip or zstd. `-` is standard input
    #[arg(required_unless_present_any = ["workload", "coded", "copies", "cooperative"], conflicts_with = "workload")]
    trace: Option<PathBuf>,
    /// The trace's format [default: found from its name and content]
    #[arg(long, conflicts_with = "workload")]
    format: Option<Format>,
    /// Policies to compare [default: all but samplex, which needs --coded]
    #[arg(long, value_name = "A,B", value_delimiter = ',', action = clap::ArgAction::Set)]
    #[arg(value_parser = PossibleValuesParser::new(replay::policy_names()))]
    policy: Vec<String>,
    /// Capacities in items, whatever their sizes [default: 1% to 50% of the keys]
    #[arg(long, value_name = "N,N", value_delimiter = ',', action = clap::ArgAction::Set)]
    #[arg(value_parser = |text: &str| value::number(text).and_then(capacity))]
    capacity_items: Vec<u64>,
    /// Capacities in bytes, like 64m,1g
    #[arg(long, value_name = "SIZE,SIZE", value_delimiter = ',', action = clap::ArgAction::Set)]
    #[arg(value_parser = |text: &str| value::size(text, 1).and_then(capacity))]
    #[arg(conflicts_with = "capacity_items")]
    capacity_bytes: Vec<u64>,
    /// Replace value sizes with one size, or with a log-uniform range like 100..10k
    #[arg(long, value_name = "SIZES")]
    value_bytes: Option<Sizes>,
    /// Replace key sizes
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=250))]
    key_bytes: Option<u32>,
    /// Replay writes and deletes as reads
    #[arg(long)]
    all_reads: bool,
    /// Let nothing expire
    #[arg(long)]
    no_ttl: bool,
    /// Seeds hashing, generated requests and sizes
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// The most memory for Belady's bound; 0 turns it off
    #[arg(long, value_name = "SIZE", default_value = "2g")]
    #[arg(value_parser = |text: &str| value::size::<u64>(text, 1))]
    belady_memory: u64,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    /// Draw the results
    #[arg(long, value_name = "FILE.svg")]
    chart: Option<PathBuf>,

    /// Generate requests instead of reading a trace
    #[arg(long, value_name = "NAME", value_parser = shapes(), help_heading = GENERATED)]
    workload: Option<Shape>,
    /// Keys to draw from; 1,000 with --coded, and 400 with --copies
    #[arg(visible_alias = "items", default_value_ifs([("coded", "true", "1000"), ("copies", "true", "400")]))]
    #[arg(long, value_name = "N", default_value_t = 1_000_000, conflicts_with = "trace")]
    #[arg(value_parser = value_parser!(u64).range(1..1 << 48), help_heading = GENERATED)]
    keys: u64,
    /// Requests of all kinds; 100,000 with --coded
    #[arg(default_value_if("coded", "true", "100000"))]
    #[arg(long, value_name = "N", default_value_t = 1_000_000, conflicts_with = "trace")]
    #[arg(value_parser = value_parser!(u64).range(1..), help_heading = GENERATED)]
    requests: u64,
    /// The Zipf exponent [default: the workload's]
    #[arg(long, value_name = "S", conflicts_with = "trace", help_heading = GENERATED)]
    #[arg(value_parser = |text: &str| up_to(10.0, text))]
    exponent: Option<f64>,
    /// The share of requests that are writes; the rest are reads [default: the workload's mix]
    #[arg(long, value_name = "R", conflicts_with = "trace", help_heading = GENERATED)]
    #[arg(value_parser = |text: &str| up_to(1.0, text))]
    update_ratio: Option<f64>,
    /// Requests in a simulated second, for expiry
    #[arg(long, value_name = "N", default_value_t = 100_000, conflicts_with = "trace")]
    #[arg(value_parser = value_parser!(u64).range(1..), help_heading = GENERATED)]
    rate: u64,

    /// Replay against this memcached-protocol server, evicting what it holds
    #[arg(long, value_name = "HOST:PORT", help_heading = WIRE)]
    #[arg(conflicts_with_all = ["policy", "capacity_items", "capacity_bytes", "chart"])]
    server: Option<String>,
    /// Empty the server first
    #[arg(long, requires = "server", help_heading = WIRE)]
    flush: bool,
    /// Requests in flight
    #[arg(long, value_name = "N", default_value_t = 256, requires = "server")]
    #[arg(value_parser = value_parser!(u16).range(1..=4096), help_heading = WIRE)]
    window: u16,
    /// The longest wait for the server; 0 is no limit
    #[arg(long, value_name = "SECONDS", default_value = "30", requires = "server")]
    #[arg(value_parser = value::timeout, help_heading = WIRE)]
    // The full path keeps clap from taking this for a flag that may be absent.
    timeout: std::option::Option<std::time::Duration>,

    #[command(flatten)]
    chunks: coded::Flags,
    #[command(flatten)]
    sharing: sharing::Flags,
    #[command(flatten)]
    table: TableFlags,
}

fn shapes() -> impl TypedValueParser<Value = Shape> {
    PossibleValuesParser::new(SHAPES.map(|shape| shape.name))
        .try_map(|name| SHAPES.into_iter().find(|shape| shape.name == name).ok_or("unknown"))
}

fn capacity(amount: u64) -> Result<u64, String> {
    if amount == 0 { Err("a capacity is at least 1".to_owned()) } else { Ok(amount) }
}

fn up_to(most: f64, text: &str) -> Result<f64, String> {
    let number = text.parse().ok().filter(|number| (0.0..=most).contains(number));
    number.ok_or_else(|| format!("give a number from 0 to {most}"))
}

pub(super) fn command() -> Command {
    Flags::augment_args(Command::new(NAME)).args_override_self(true)
}

pub(super) fn run(matches: &ArgMatches) -> Result<ExitCode, Failure> {
    let flags = Flags::from_arg_matches(matches).map_err(Failure::cannot("read the flags"))?;
    if flags.sharing.copies {
        return flags.run_copies();
    } else if flags.sharing.cooperative {
        return flags.run_peers();
    }
    let workload = flags.workload();
    if flags.chunks.coded {
        let rows = flags.chunks.run(&workload, flags.target())?;
        return flags.show(&workload, &rows, coded_report::table, coded_report::chart);
    }
    let rows = match flags.target() {
        Some(target) => vec![wire::run(&workload, &target)?],
        None => replay::run(&workload, &flags.plan())?,
    };
    let lacks_bound = |row: &report::Row| row.wire.is_none() && row.belady_miss_ratio.is_none();
    if flags.belady_memory > 0 && rows.iter().any(lacks_bound) {
        warn(crate::sim::Error::NoBound);
    }
    if rows.iter().any(|row| row.ran_as.is_some()) {
        warn("samplex weighs only chunks, so `our` ran in its place; see --coded");
    }
    flags.show(&workload, &rows, report::table, report::chart)
}

impl Flags {
    /// Prints the rows, and draws them if asked to. `chart` takes the workload's name.
    fn show<R: serde::Serialize>(
        &self,
        workload: &Workload,
        rows: &[R],
        table: fn(&[R]) -> String,
        chart: fn(&str, &[R]) -> String,
    ) -> Result<ExitCode, Failure> {
        let name = workload.name();
        if let Some(notes) = workload.notes() {
            let name = name.escape_debug();
            tell("note", format_args!("{name}: {}", notes.summary()));
            let weighs = !self.capacity_bytes.is_empty() || self.server.is_some();
            let uses_sizes = weighs && self.value_bytes.is_none() && !self.chunks.coded;
            for warning in notes.warnings(uses_sizes) {
                warn(format_args!("{name}: {warning}"));
            }
        }
        let printed = print(&if self.json { report::json(&rows) } else { table(rows) });
        if let Some(path) = &self.chart {
            std::fs::write(path, chart(&name, rows))
                .map_err(Failure::cannot(format_args!("write {}", path.display())))?;
        }
        printed
    }

    fn target(&self) -> Option<wire::Target> {
        let Self { flush, timeout, window, .. } = *self;
        Some(wire::Target { address: self.server.clone()?, flush, timeout, window: window.into() })
    }

    fn workload(&self) -> Workload {
        let Self { keys, requests, rate, key_bytes, value_bytes, all_reads, no_ttl, .. } = *self;
        let mut papers = SHAPES[0];
        papers.exponent = if self.chunks.coded { coded::EXPONENT } else { sharing::EXPONENT };
        let source = match self.workload.or(self.trace.is_none().then_some(papers)) {
            Some(mut shape) => {
                shape.exponent = self.exponent.unwrap_or(shape.exponent);
                shape.mix = self.update_ratio.map_or(shape.mix, |ratio| [1.0 - ratio, ratio, 0.0]);
                Source::Generated(Zipf { shape, keys, requests, rate })
            }
            None => {
                let options =
                    trace::Options { format: self.format, table: self.table.clone(), no_ttl };
                Source::Trace(self.trace.clone().unwrap_or_default(), options)
            }
        };
        let overrides = Overrides { key_bytes, value_bytes, all_reads, no_ttl };
        Workload::new(source, overrides, self.seed)
    }

    fn plan(&self) -> replay::Plan {
        let (unit, capacities) = match &self.capacity_bytes[..] {
            [] => (Unit::Items, self.capacity_items.clone()),
            bytes => (Unit::Bytes, bytes.to_vec()),
        };
        let (policies, belady_memory) = (self.policy.clone(), self.belady_memory);
        replay::Plan { policies, unit, capacities, belady_memory }
    }
}
