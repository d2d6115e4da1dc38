//! Splits lines into the fields of CSV rows.

use std::io::BufRead;

use csv_core::{ReadRecordResult, ReaderBuilder};

use super::Fault;
use super::lines::{Lines, MAX_LINE_BYTES};

const MAX_FIELDS: usize = 1024;

pub(super) struct Rows<R> {
    lines: Lines<R>,
    parser: csv_core::Reader,
    text: Vec<u8>,
    ends: Vec<usize>,
}

pub(super) struct Row<'a> {
    text: &'a [u8],
    ends: &'a [usize],
    /// Where it starts. A quoted field may run over several lines.
    pub line: u64,
    pub ended: bool,
}

impl<'a> Row<'a> {
    pub(super) fn len(&self) -> usize {
        self.ends.len()
    }

    /// The length without empty fields at the end.
    pub(super) fn width(&self) -> usize {
        (0..self.len()).rfind(|&column| !self.field(column).is_empty()).map_or(0, |last| last + 1)
    }

    /// The field without spaces around it, or nothing if the row is too short.
    pub(super) fn field(&self, column: usize) -> &'a [u8] {
        let Some(&end) = self.ends.get(column) else { return b"" };
        self.text[column.checked_sub(1).map_or(0, |before| self.ends[before])..end].trim_ascii()
    }

    pub(super) fn fields(&self) -> impl Iterator<Item = &'a [u8]> {
        (0..self.len()).map(|column| self.field(column))
    }
}

impl<R: BufRead> Rows<R> {
    pub(super) fn new(lines: Lines<R>, separator: u8) -> Self {
        let parser = ReaderBuilder::new().delimiter(separator).build();
        Self { lines, parser, text: vec![0; MAX_LINE_BYTES + 1], ends: vec![0; MAX_FIELDS] }
    }

    pub(super) fn next(&mut self) -> Result<Option<Row<'_>>, Fault> {
        let (mut bytes, mut fields, mut start) = (0, 0, None);
        while let Some(line) = self.lines.next()? {
            let mut result = ReadRecordResult::InputEmpty;
            for input in [line, b"\n"] {
                if result == ReadRecordResult::InputEmpty {
                    let (text, ends) = (&mut self.text[bytes..], &mut self.ends[fields..]);
                    let (outcome, _, written, ended) = self.parser.read_record(input, text, ends);
                    (result, bytes, fields) = (outcome, bytes + written, fields + ended);
                }
            }
            let line = *start.get_or_insert(self.lines.number);
            match result {
                ReadRecordResult::InputEmpty => {}
                ReadRecordResult::Record => {
                    let (text, ends) = (&self.text[..bytes], &self.ends[..fields]);
                    return Ok(Some(Row { text, ends, line, ended: self.lines.ended }));
                }
                _ => break,
            }
        }
        let cause = "a quote is never closed, or the row has over 1,024 fields";
        start.map_or(Ok(None), |line| Err(Fault::Line(line, cause.to_owned())))
    }
}
