//! Splits lines into the fields of a table's rows, which may be quoted as in CSV.

use std::fmt;
use std::io::BufRead;

use clap::ValueEnum;
use csv_core::{ReadRecordResult, ReaderBuilder};

use super::Fault;
use super::lines::{Lines, MAX_LINE_BYTES};

const MAX_FIELDS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Separator {
    Comma,
    Semicolon,
    Tab,
    Pipe,
    /// Any run of spaces and tabs
    Space,
}

impl Separator {
    fn byte(self) -> u8 {
        match self {
            Self::Comma => b',',
            Self::Semicolon => b';',
            Self::Tab => b'\t',
            Self::Pipe => b'|',
            Self::Space => b' ',
        }
    }
}

impl fmt::Display for Separator {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&format!("{self:?}").to_lowercase())
    }
}

pub(super) struct Rows<R> {
    lines: Lines<R>,
    separator: Separator,
    /// A line with one space in place of each run.
    spaced: Vec<u8>,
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

    /// Whether it is empty, or a rule like those that database shells draw.
    pub(super) fn is_blank(&self) -> bool {
        self.text.iter().all(|c| b"-+=|: \t".contains(c))
            && (self.width() == 0 || self.text.windows(3).any(|run| run == b"---"))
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
    pub(super) fn new(lines: Lines<R>, separator: Separator) -> Self {
        let parser = ReaderBuilder::new().delimiter(separator.byte()).build();
        let (text, ends) = (vec![0; MAX_LINE_BYTES + 1], vec![0; MAX_FIELDS]);
        Self { lines, separator, spaced: Vec::new(), parser, text, ends }
    }

    pub(super) fn next(&mut self) -> Result<Option<Row<'_>>, Fault> {
        let (mut bytes, mut fields, mut start) = (0, 0, None);
        while let Some(mut line) = self.lines.next()? {
            if self.separator == Separator::Space {
                self.spaced.clear();
                for word in line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()) {
                    self.spaced.extend(word.iter().chain(b" "));
                }
                line = self.spaced.trim_ascii_end();
            }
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
