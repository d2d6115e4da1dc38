//! Numbered lines of bounded length, whichever of LF, CRLF and CR ends them.

use std::io::{BufRead, BufReader, Read};

use super::Fault;
use crate::base::text_file;

pub(super) const MAX_LINE_BYTES: usize = 64 << 10;

pub(super) struct Lines<R> {
    source: R,
    line: Vec<u8>,
    after_cr: bool,
    /// The line last returned, counting from 1.
    pub number: u64,
    /// Whether that line had an end, as the last of a truncated file does not.
    pub ended: bool,
}

/// The lines of a text file in any of the encodings that editors use.
pub(super) fn decode<R: Read>(source: R) -> Result<Lines<impl BufRead + use<R>>, Fault> {
    Ok(Lines::new(BufReader::new(text_file::decode(source)?)))
}

impl<R: BufRead> Lines<R> {
    pub(super) fn new(source: R) -> Self {
        Self { source, line: Vec::new(), after_cr: false, number: 0, ended: true }
    }

    /// The next line that is not blank.
    pub(super) fn next(&mut self) -> Result<Option<&[u8]>, Fault> {
        while self.ended {
            self.read_line()?;
            // Files that were joined have marks in the middle, and DOS ends files with Ctrl-Z.
            let start = if self.line.starts_with("\u{feff}".as_bytes()) { 3 } else { 0 };
            if memchr::memchr(0, &self.line).is_some() {
                return Err(self.fault("it is binary, not text; for a trace, check --format"));
            } else if !matches!(self.line[start..].trim_ascii(), b"" | b"\x1a") {
                return Ok(Some(&self.line[start..]));
            }
        }
        Ok(None)
    }

    fn read_line(&mut self) -> Result<(), Fault> {
        self.line.clear();
        self.number += 1;
        if self.after_cr && self.source.fill_buf()?.first() == Some(&b'\n') {
            self.source.consume(1);
        }
        loop {
            let buffer = self.source.fill_buf()?;
            let end = memchr::memchr2(b'\n', b'\r', buffer);
            let taken = end.map_or(buffer.len(), |end| end + 1);
            self.line.extend_from_slice(&buffer[..end.unwrap_or(taken)]);
            (self.ended, self.after_cr) =
                (end.is_some(), end.is_some_and(|at| buffer[at] == b'\r'));
            self.source.consume(taken);
            if self.line.len() > MAX_LINE_BYTES {
                return Err(self.fault("it is longer than 64 KiB"));
            } else if self.ended || taken == 0 {
                return Ok(());
            }
        }
    }

    fn fault(&self, cause: &str) -> Fault {
        Fault::Line(self.number, cause.to_owned())
    }
}
