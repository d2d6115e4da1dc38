//! The first rows of a trace, split by one separator, and what their columns seem to hold.

use foldhash::HashSet;

use super::lines::Lines;
use super::rows::{Rows, Separator};
use super::{numbers, operations, show, times};

const MAX_ROWS: usize = 1000;

pub(super) struct Record {
    pub line: u64,
    pub fields: Vec<Vec<u8>>,
    /// The fields without empty ones at the end.
    pub width: usize,
}

impl Record {
    /// The field, or nothing if the row is too short.
    pub(super) fn field(&self, column: usize) -> &[u8] {
        self.fields.get(column).map_or(b"", Vec::as_slice)
    }

    pub(super) fn has_number(&self) -> bool {
        self.fields.iter().any(|field| times::instant(field).is_some())
    }

    pub(super) fn show(&self) -> String {
        let shown: Vec<_> = self.fields.iter().take(12).map(|field| show(field)).collect();
        shown.join(", ")
    }
}

/// Splits `text`, which is UTF-8. A row that cannot be split ends it, and is reported when read.
pub(super) fn split(text: &[u8], separator: Separator) -> Vec<Record> {
    let mut rows = Rows::new(Lines::new(text), separator);
    let mut records = Vec::new();
    while let (Ok(Some(row)), true) = (rows.next(), records.len() < MAX_ROWS) {
        if !row.is_blank() {
            let fields = row.fields().map(<[u8]>::to_vec).collect();
            records.push(Record { line: row.line, fields, width: row.width() });
        }
    }
    records
}

#[derive(Clone, Copy)]
pub(super) struct Sample<'a> {
    pub separator: Separator,
    pub rows: &'a [Record],
}

impl<'a> Sample<'a> {
    pub(super) fn skip(self, rows: usize) -> Self {
        Self { rows: &self.rows[rows..], ..self }
    }

    /// The share of the rows that pass `test`, or 0 if there are none.
    pub(super) fn share(self, test: impl Fn(&Record) -> bool) -> f64 {
        self.rows.iter().filter(|row| test(row)).count() as f64 / self.rows.len().max(1) as f64
    }

    /// The commonest number of fields, and the greater of two that are as common.
    pub(super) fn usual_len(self) -> usize {
        let mut lens: Vec<_> = self.rows.iter().map(|row| row.fields.len()).collect();
        lens.sort_unstable();
        lens.chunk_by(PartialEq::eq).max_by_key(|run| run.len()).map_or(0, |run| run[0])
    }

    pub(super) fn is_split(self) -> bool {
        self.share(|row| row.width > 1) >= 0.5
    }

    pub(super) fn is_regular(self) -> bool {
        let usual = self.usual_len();
        self.share(|row| row.fields.len() == usual) >= 0.9
    }

    fn column(self, column: usize) -> impl Iterator<Item = &'a [u8]> {
        self.rows.iter().map(move |row| row.field(column))
    }

    pub(super) fn distinct(self, column: usize) -> usize {
        self.column(column).collect::<HashSet<_>>().len()
    }

    pub(super) fn holds_numbers(self, column: usize) -> bool {
        self.share(|row| numbers::is_number(row.field(column))) > 0.5
    }

    pub(super) fn holds_operations(self, column: usize) -> bool {
        self.share(|row| operations::word(row.field(column)).is_some()) > 0.5
    }

    /// Whether the column holds times or row numbers that rise. Logs are never quite in order.
    pub(super) fn rises(self, column: usize) -> bool {
        self.steps(column).is_some_and(|(up, down)| up > 0 && down * 5 <= up)
    }

    pub(super) fn falls(self, column: usize) -> bool {
        self.steps(column).is_some_and(|(up, down)| down > 0 && up * 5 <= down)
    }

    /// Whether the column holds times that stand still or rise.
    pub(super) fn holds_times(self, column: usize) -> bool {
        self.steps(column).is_some_and(|(up, down)| down * 5 <= up)
    }

    /// How often the column's value goes up and down, if most of them could be times.
    fn steps(self, column: usize) -> Option<(usize, usize)> {
        let times: Vec<_> = self.column(column).filter_map(times::instant).collect();
        let count = |step: fn(&f64, &f64) -> bool| {
            times.windows(2).filter(|pair| step(&pair[0], &pair[1])).count()
        };
        (times.len() * 2 > self.rows.len()).then(|| (count(f64::lt), count(f64::gt)))
    }
}
