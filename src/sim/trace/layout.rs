//! How the rows of a table become requests.

use std::io::BufRead;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::columns::{Columns, Headings};
use super::numbers::{self, DecimalMark, Unreadable};
use super::operations::{self, Meaning};
use super::rows::{Row, Rows, Separator};
use super::sample::Sample;
use super::times::{self, Clock, TimeUnit};
use super::{Fault, Format, Notes, Options};
use crate::sim::{Action, Request};

/// The most requests that one row may stand for.
const MAX_COUNT: u32 = 1_000_000;

/// A table as it was found, before the flags are applied.
pub(super) struct Found<'a> {
    pub format: Format,
    pub headings: Headings<'a>,
    /// The header's line, or the first row's. Any line before it is a title.
    pub line: u64,
    /// Fields in a row.
    pub width: usize,
    pub columns: Columns,
    /// The rows after the header.
    pub data: Sample<'a>,
}

pub(super) struct Layout {
    format: Format,
    pub separator: Separator,
    first_line: u64,
    width: usize,
    header: Vec<Vec<u8>>,
    columns: Columns,
    ops: Vec<(String, Meaning)>,
    mark: Option<DecimalMark>,
    size_unit: u64,
    clock: Clock,
    ttl_unit: TimeUnit,
    /// The last row's request, and how many more times it is to be given.
    repeats: (Request, u32),
}

impl Layout {
    pub(super) fn new(found: Found, options: &Options, notes: &mut Notes) -> Result<Self, Fault> {
        let Found { format, headings, line, width, mut columns, data } = found;
        let (flags, fault) = (&options.table, |cause| Fault::Line(line, cause));
        columns.obey(flags, headings, width).map_err(fault)?;
        if flags.op_column.is_none() {
            columns.find_operations(data, width);
        }
        if flags.key_column.is_none() && !headings.0.is_empty() {
            columns.check_key(headings, data, notes).map_err(fault)?;
        }
        columns.check_unused(flags, headings, notes);
        if data.rows.len() >= 5 && columns.time.is_some_and(|time| data.falls(time)) {
            notes.warn("its times fall, and rows are replayed in order; sort it oldest first");
        }
        columns.ttl = columns.ttl.filter(|_| !options.no_ttl);

        let unit = |column: Option<usize>| headings.unit(column?, TimeUnit::named);
        let size_unit = columns.size.and_then(|size| headings.unit(size, numbers::size_unit));
        let mut layout = Self {
            format,
            separator: data.separator,
            first_line: line,
            width,
            header: headings.0.to_vec(),
            ops: flags.ops.clone(),
            mark: flags.decimal_mark,
            size_unit: size_unit.unwrap_or(1),
            clock: Clock::Assumed,
            ttl_unit: flags.ttl_unit.or(unit(columns.ttl)).unwrap_or(TimeUnit::Seconds),
            repeats: Default::default(),
            columns,
        };
        if let Some((time, row)) = layout.columns.time.zip(data.rows.first()) {
            let (first, stated) = (row.field(time), flags.time_unit.or(unit(Some(time))));
            layout.clock = Clock::of(first, stated, layout.time_mark(first));
        }
        layout.describe(notes);
        Ok(layout)
    }

    fn describe(&self, notes: &mut Notes) {
        let (headings, columns) = (Headings(&self.header), &self.columns);
        let key: Vec<_> = columns.key.iter().map(|&column| headings.show(column)).collect();
        let size_unit = match self.size_unit {
            1 => " in bytes".to_owned(),
            bytes => format!(" in units of {bytes} bytes"),
        };
        let time_unit = match (columns.ttl, self.clock) {
            (None, Clock::Assumed) => " (unused without TTLs)".to_owned(),
            (None, clock) => format!(" in {} (unused without TTLs)", clock.name()),
            (Some(_), clock) => format!(" in {}", clock.name()),
        };
        let mut text = format!("{}, {}-separated", self.format, self.separator);
        if self.first_line > 1 {
            text += &format!(" from line {}", self.first_line);
        }
        text += &format!(": key {}", key.join(" + "));
        for (role, column, unit) in [
            ("key size", columns.key_size, ""),
            ("size", columns.size, &size_unit),
            ("operation", columns.op, ""),
            ("count", columns.count, ""),
            ("time", columns.time, &time_unit),
            ("TTL", columns.ttl, &format!(" in {}", self.ttl_unit.name())),
        ] {
            text.extend(column.map(|it| format!(", {role} {}{unit}", headings.show(it))));
        }
        notes.description = text;

        // The published formats count in seconds.
        let is_unsure = self.clock == Clock::Assumed && self.format == Format::Csv;
        match (columns.ttl, columns.time) {
            (Some(_), None) => notes.warn(
                "it has TTLs but no times, so nothing expires in a simulated cache; give \
                 --time-column or --no-ttl",
            ),
            (Some(_), Some(_)) if is_unsure => notes.warn(
                "its times are not Unix times, so seconds are a guess; give --time-unit s, ms, us \
                 or ns",
            ),
            _ => {}
        }
    }

    /// Programs write fractions of a second with a point, often to three places. Only where
    /// semicolons separate columns is a point likely to group thousands.
    fn time_mark(&self, time: &[u8]) -> Option<DecimalMark> {
        let is_point = self.separator != Separator::Semicolon && !time.contains(&b',');
        self.mark.or(is_point.then_some(DecimalMark::Point))
    }

    pub(super) fn next(
        &mut self,
        rows: &mut Rows<impl BufRead>,
        notes: &mut Notes,
    ) -> Result<Option<Request>, Fault> {
        while self.repeats.1 == 0 {
            let Some(row) = rows.next()? else { return Ok(None) };
            if row.line < self.first_line || row.is_blank() || self.is_header(&row) {
                continue;
            } else if self.is_comment(&row) {
                notes.odd_line(row.line, "left out as a comment");
                continue;
            }
            let hint = if row.ended { "" } else { "; the file may be truncated" };
            let fault = |cause| Fault::Line(row.line, format!("{cause}{hint}"));
            self.repeats = self.requests(&row).map_err(fault)?;
            notes.line_end(row.line, row.ended);
            // CacheLib may leave out the TTL.
            if row.len() < self.width && self.format != Format::Kvcache {
                notes
                    .odd_line(row.line, "the row is short, and was read as a request all the same");
            }
        }
        self.repeats.1 -= 1;
        Ok(Some(self.repeats.0))
    }

    /// Files that were joined repeat their header.
    fn is_header(&self, row: &Row) -> bool {
        !self.header.is_empty()
            && (row.line == self.first_line
                || row.fields().eq(self.header.iter().map(Vec::as_slice)))
    }

    /// A key may start with `#` too, but then its row is whole.
    fn is_comment(&self, row: &Row) -> bool {
        let first = row.field(0);
        first.starts_with(b"#")
            && (row.len() != self.width || first == b"#" || first.starts_with(b"# "))
    }

    /// A row's request, and how many times it was made.
    fn requests(&self, row: &Row) -> Result<(Request, u32), String> {
        // A key in Twitter's traces may hold commas, and is not quoted.
        let is_twitter = self.format == Format::Twitter;
        let spill = row.width().saturating_sub(self.width);
        // Between spaces an empty field leaves no mark, so the later ones would shift.
        let must_be_whole = is_twitter || !row.ended || self.separator == Separator::Space;
        if spill > 0 && !is_twitter {
            return Err(format!(
                "it has {} fields, not {}; put quotes round a field that holds a {}",
                row.len(),
                self.width,
                self.separator,
            ));
        } else if row.len() < self.width && must_be_whole {
            return Err(format!("it has {} fields, not {}", row.len(), self.width));
        }
        let columns = &self.columns;
        let field = |column: usize| row.field(if column > 1 { column + spill } else { column });
        let meaning = columns.op.map(|op| operations::meaning(field(op), &self.ops)).transpose()?;
        let Some(action) = meaning.unwrap_or(Some(Action::Read)) else {
            return Ok(Default::default());
        };
        let mut key = 0;
        for part in columns.key.iter().copied().chain(2..2 + spill).map(|it| row.field(it)) {
            if part.is_empty() && spill == 0 {
                return Err("the key is missing; remove the row, or check --key-column".to_owned());
            }
            key = xxh3_64_with_seed(part, key);
        }

        let size = |column: Option<usize>, unit, fix| match column.map(field) {
            None => Ok(None),
            Some(b"") if action == Action::Delete => Ok(Some(0)),
            Some(text) => numbers::size(text, unit, self.mark)
                .map(Some)
                .map_err(|why| why.message(text, "a size", fix)),
        };
        let fix = "write whole bytes or a size like 1.5k, below 4g, or give another --size-column \
                   or --size-column none";
        let value_bytes = size(columns.size, self.size_unit, fix)?;
        let key_bytes = size(columns.key_size, 1, "write the key's length in bytes")?.unwrap_or(0);
        let time = match columns.ttl.and(columns.time).map(field) {
            Some(text) => self.clock.seconds(text, self.time_mark(text))?,
            None => 0,
        };
        let ttl = columns.ttl.map(field).filter(|text| !text.is_empty());
        let ttl = ttl.map_or(Ok(0), |text| times::ttl(text, self.ttl_unit, self.mark, time))?;
        let count = columns.count.map(field).map_or(Ok(1), |text| self.count(text))?;
        Ok((Request { action, key, key_bytes, value_bytes, time, ttl }, count))
    }

    fn count(&self, text: &[u8]) -> Result<u32, String> {
        let count = numbers::quantity(text, self.mark).and_then(|(count, unit)| {
            let is_whole = unit.is_empty() && count.fract() == 0.0;
            let count = Some(count as u32).filter(|it| is_whole && (1..=MAX_COUNT).contains(it));
            count.ok_or(Unreadable::Malformed)
        });
        let fix = "write a whole number from 1 to 1000000, or give --count-column none";
        count.map_err(|why| why.message(text, "a count of requests", fix))
    }
}
