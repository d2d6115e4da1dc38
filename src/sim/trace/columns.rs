//! Which column of a CSV trace holds what, and how a row becomes a request.

use std::io::{BufRead, BufReader};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::lines::Lines;
use super::rows::{Row, Rows};
use super::{Fault, Format};
use crate::sim::{Action, Request};
use crate::text_file;

pub(super) const SEPARATORS: [u8; 3] = *b",;\t";
/// A header may follow a title or notes, but must be among this many rows.
pub(super) const HEADER_ROWS: usize = 10;

/// Usual names, best first.
const KEY: &str = "key cachekey anonymizedkey objid objectid object lbn lba block offset url id";
const SIZE: &str = "valuesize objsize objectsize size bytes length";
const OP: &str = "op operation command cmd method";

/// The columns that the user named, by heading or by number.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "CSV columns, by name or by number from 1")]
#[group(conflicts_with = "workload")]
pub(crate) struct ColumnNames {
    /// The key
    #[arg(long, value_name = "COLUMN")]
    pub key_column: Option<String>,
    /// The value's size in bytes
    #[arg(long, value_name = "COLUMN")]
    pub size_column: Option<String>,
    /// The operation
    #[arg(long, value_name = "COLUMN")]
    pub op_column: Option<String>,
    /// The time in seconds
    #[arg(long, value_name = "COLUMN")]
    pub time_column: Option<String>,
    /// The item's lifetime in seconds
    #[arg(long, value_name = "COLUMN")]
    pub ttl_column: Option<String>,
}

impl ColumnNames {
    pub(super) fn any(&self) -> bool {
        [&self.key_column, &self.size_column, &self.op_column, &self.time_column, &self.ttl_column]
            .iter()
            .any(|name| name.is_some())
    }
}

#[derive(Default)]
pub(super) struct Layout {
    pub separator: u8,
    first_line: u64,
    /// Fields in a row, without empty ones at its end.
    width: usize,
    header: Vec<Vec<u8>>,
    /// Together these are the key.
    key: Vec<usize>,
    key_size: Option<usize>,
    size: Option<usize>,
    op: Option<usize>,
    time: Option<usize>,
    ttl: Option<usize>,
}

impl Layout {
    /// Finds the layout from a file's first bytes. `None` means one key a line.
    pub(super) fn detect(
        head: &[u8],
        format: Option<Format>,
        is_table: bool,
        names: &ColumnNames,
    ) -> Result<Option<Self>, Fault> {
        if format == Some(Format::Keys) {
            return Ok(None);
        }
        let mut found = Vec::new();
        // The widest row that has no known layout.
        let mut widest: Option<(usize, u64, String)> = None;
        for separator in SEPARATORS {
            let lines = Lines::new(BufReader::new(text_file::decode(head)?));
            let mut rows = Rows::new(lines, separator);
            for _ in 0..HEADER_ROWS {
                let Ok(Some(row)) = rows.next() else { break };
                if let Some(layout) = Self::starting_at(&row, format, names).transpose() {
                    found.push((row.len(), layout.map(|layout| Self { separator, ..layout })));
                    break;
                } else if widest.as_ref().is_none_or(|widest| row.len() > widest.0) {
                    let shown: Vec<_> = row.fields().take(12).map(show).collect();
                    widest = Some((row.len(), row.line, shown.join(", ")));
                }
            }
        }
        let is_table = is_table || format.is_some();
        match (found.into_iter().rev().max_by_key(|(width, _)| *width), widest) {
            (Some((width, layout)), _) if width > 1 || is_table => layout.map(Some),
            (_, Some((width, line, shown))) if width > 1 || is_table => {
                let cause = match (format, &names.key_column) {
                    (Some(Format::Twitter | Format::Msr), _) => {
                        "is not a row of that format".into()
                    }
                    (_, Some(name)) => format!("has no column `{name}`"),
                    _ => "names no key column; give --key-column, or --format keys".to_owned(),
                };
                Err(Fault::Line(line, format!("{shown} {cause}")))
            }
            _ => Ok(None),
        }
    }

    /// The layout of which `row` is the header or the first row, if it is either.
    fn starting_at(
        row: &Row,
        format: Option<Format>,
        names: &ColumnNames,
    ) -> Result<Option<Self>, Fault> {
        let find = |names: &str| position(row, names);
        let width = row.width();
        let data = Self { first_line: row.line, width, ..Self::default() };
        let header = row.fields().map(<[u8]>::to_vec).collect();
        let headed = Self { first_line: row.line + 1, width, header, ..Self::default() };
        let allows = |wanted| format.is_none_or(|format| format == wanted);
        let has_op_at = |column| width == 7 && action(row.field(column)).is_some();

        let msr_header = find("disknumber") == Some(2) && find("offset") == Some(4);
        if allows(Format::Msr) && (msr_header || has_op_at(3) && !row.field(3)[0].is_ascii_digit())
        {
            let base = if msr_header { headed } else { data };
            return Ok(Some(Self { key: vec![1, 2, 4], op: Some(3), size: Some(5), ..base }));
        }
        if allows(Format::Twitter) && has_op_at(5) && !row.field(5)[0].is_ascii_digit() {
            let [time, key_size, size, op, ttl] = [0, 2, 3, 5, 6].map(Some);
            return Ok(Some(Self { key: vec![1], time, key_size, size, op, ttl, ..data }));
        }

        let column = |given: &Option<String>, usual: &str| match given {
            None => Ok(find(usual)),
            Some(name) => match name.parse::<usize>() {
                Ok(number) => (1..=width).contains(&number).then(|| number - 1),
                Err(_) => find(&name.replace(' ', "")),
            }
            .map(Some)
            .ok_or_else(|| Fault::Line(row.line, format!("there is no column `{name}`"))),
        };
        let (true, Ok(Some(key))) = (allows(Format::Csv), column(&names.key_column, KEY)) else {
            return Ok(None);
        };
        let by_number = names.key_column.as_ref().is_some_and(|name| name.parse::<usize>().is_ok());
        let is_header = !by_number || [KEY, SIZE, OP].iter().any(|usual| find(usual).is_some());
        let ttl = column(&names.ttl_column, "ttl")?;
        Ok(Some(Self {
            key: vec![key],
            key_size: find("keysize"),
            size: column(&names.size_column, SIZE)?,
            op: column(&names.op_column, OP)?,
            time: column(&names.time_column, "time timestamp")?.filter(|_| ttl.is_some()),
            ttl,
            ..if is_header { headed } else { data }
        }))
    }

    pub(super) fn next(&self, rows: &mut Rows<impl BufRead>) -> Result<Option<Request>, Fault> {
        while let Some(row) = rows.next()? {
            // Files that were joined repeat their header.
            let skipped = row.line < self.first_line
                || row.fields().all(<[u8]>::is_empty)
                || row.fields().eq(self.header.iter().map(Vec::as_slice));
            if !skipped {
                let hint = if row.ended { "" } else { "; the file may be truncated" };
                let fault = |cause| Fault::Line(row.line, format!("{cause}{hint}"));
                return self.request(&row).map(Some).map_err(fault);
            }
        }
        Ok(None)
    }

    fn request(&self, row: &Row) -> Result<Request, String> {
        // A key in Twitter's traces may hold commas, and is not quoted.
        let is_twitter = self.header.is_empty() && self.key_size.is_some();
        let spill = row.width().saturating_sub(self.width);
        if (spill > 0 && !is_twitter) || (row.len() < self.width && (is_twitter || !row.ended)) {
            return Err(format!("it has {} fields, not {}", row.len(), self.width));
        }
        let field = |column: usize| row.field(if column > 1 { column + spill } else { column });
        let mut key = 0;
        for part in self.key.iter().copied().chain(2..2 + spill).map(|column| row.field(column)) {
            if part.is_empty() && spill == 0 {
                return Err("the key is missing".to_owned());
            }
            key = xxh3_64_with_seed(part, key);
        }
        let action = self.op.map_or(Ok(Action::Read), |column| {
            let known = "get, set, delete, read or write";
            let op = field(column);
            action(op).ok_or_else(|| format!("{} is not an operation like {known}", show(op)))
        })?;
        let ttl = self.ttl.map(field).filter(|text| !text.is_empty());
        let size = |text: &[u8]| match (text, action) {
            (b"", Action::Delete) => Ok(0),
            _ => number(text, "size in bytes"),
        };
        Ok(Request {
            action,
            key,
            key_bytes: self.key_size.map(field).map_or(Ok(0), size)?,
            value_bytes: self.size.map(field).map(size).transpose()?,
            time: self.time.map(field).map_or(Ok(0), seconds)?,
            ttl: ttl.map_or(Ok(0), |text| number(text, "TTL in seconds"))?,
        })
    }
}

/// The column under the first of `names`, which spaces separate, that `header` has.
pub(super) fn position(header: &Row, names: &str) -> Option<usize> {
    let is = |field, name: &str| plain(field).eq(plain(name.as_bytes()));
    names.split(' ').find_map(|name| header.fields().position(|field| is(field, name)))
}

/// A heading without its case, spaces and punctuation.
fn plain(name: &[u8]) -> impl Iterator<Item = u8> {
    name.iter().filter(|c| c.is_ascii_alphanumeric() || !c.is_ascii()).map(u8::to_ascii_lowercase)
}

fn action(text: &[u8]) -> Option<Action> {
    let mut lower = [0; 8];
    let lower = lower.get_mut(..text.len())?;
    lower.copy_from_slice(text);
    lower.make_ascii_lowercase();
    // The numbers are SCSI's READ and WRITE commands of 6, 10, 12 and 16 bytes.
    match lower.strip_prefix(b"0x").unwrap_or(lower) {
        b"get" | b"gets" | b"gat" | b"gats" | b"mg" | b"read" | b"r" | b"head" | b"8" | b"08"
        | b"28" | b"a8" | b"88" => Some(Action::Read),
        b"set" | b"add" | b"replace" | b"cas" | b"append" | b"prepend" | b"incr" | b"decr"
        | b"ms" | b"ma" | b"write" | b"w" | b"update" | b"put" | b"post" | b"patch" | b"a"
        | b"0a" | b"2a" | b"aa" | b"8a" => Some(Action::Write),
        b"delete" | b"del" | b"md" => Some(Action::Delete),
        _ => None,
    }
}

/// A whole number. Data tools may write it as `512.0`; `1.000` could be a thousand, and is refused.
fn number<T: std::str::FromStr>(text: &[u8], what: &str) -> Result<T, String> {
    let digits = text.strip_suffix(b".0").or(text.strip_suffix(b".00")).unwrap_or(text);
    let parsed = str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok());
    parsed.ok_or_else(|| format!("{} is not a {what}; write a whole number in digits", show(text)))
}

fn seconds(text: &[u8]) -> Result<u64, String> {
    let whole = text.split(|&c| c == b'.').next().unwrap_or(text);
    number(whole, "time in seconds")
}

pub(super) fn show(text: &[u8]) -> String {
    let start: String = String::from_utf8_lossy(text).chars().take(40).collect();
    format!("`{}`", start.escape_debug())
}
