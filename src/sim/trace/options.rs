//! What the user can say about a trace.

use std::fmt;

use clap::ValueEnum;

use super::numbers::DecimalMark;
use super::operations::{self, Meaning};
use super::rows::Separator;
use super::times::TimeUnit;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Format {
    Keys,
    Csv,
    Twitter,
    Msr,
    #[value(alias = "oracleGeneral")]
    OracleGeneral,
    Kvcache,
    TimeIdSize,
    Watch,
}

impl fmt::Display for Format {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_possible_value().map_or(Ok(()), |value| out.write_str(value.get_name()))
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Options {
    pub format: Option<Format>,
    pub table: TableFlags,
    /// Nothing will expire, so times and TTLs need not be read.
    pub no_ttl: bool,
}

impl Options {
    /// Whether the trace may be in `format`.
    pub(super) fn allows(&self, format: Format) -> bool {
        self.format.is_none_or(|given| given == format)
    }
}

#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
#[command(next_help_heading = "Tables (a COLUMN is a name, a number from 1, or `none`)")]
#[group(conflicts_with = "workload")]
pub(crate) struct TableFlags {
    /// The key, or several columns that make it, like disk,offset
    #[arg(long, value_name = "COLUMN")]
    pub key_column: Option<String>,
    /// The value's size
    #[arg(long, value_name = "COLUMN")]
    pub size_column: Option<String>,
    /// The operation
    #[arg(long, value_name = "COLUMN")]
    pub op_column: Option<String>,
    /// The time of the request
    #[arg(long, value_name = "COLUMN")]
    pub time_column: Option<String>,
    /// The item's lifetime
    #[arg(long, value_name = "COLUMN")]
    pub ttl_column: Option<String>,
    /// The number of requests that a row stands for
    #[arg(long, value_name = "COLUMN")]
    pub count_column: Option<String>,
    /// The unit of times [default: found from the heading or the first time]
    #[arg(long, value_name = "UNIT")]
    pub time_unit: Option<TimeUnit>,
    /// The unit of TTLs [default: the heading's, or s]
    #[arg(long, value_name = "UNIT")]
    pub ttl_unit: Option<TimeUnit>,
    /// What the trace's operations mean: read, write, delete or skip, like 0=read,1=write
    #[arg(long, value_name = "NAME=MEANING", value_delimiter = ',')]
    #[arg(value_parser = operations::definition)]
    pub ops: Vec<(String, Meaning)>,
    /// What separates columns [default: found from the content]
    #[arg(long, value_name = "NAME")]
    pub separator: Option<Separator>,
    /// What starts a fraction; the other mark then groups thousands
    #[arg(long, value_name = "MARK")]
    pub decimal_mark: Option<DecimalMark>,
}

impl TableFlags {
    pub(super) fn any(&self) -> bool {
        *self != Self::default()
    }
}
