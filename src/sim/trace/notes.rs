//! What the user is told beside the results: how the trace was read, and what may be wrong.

use foldhash::HashSet;
use indicatif::HumanCount;

use super::Options;
use crate::sim::{Action, Request};

/// Keys are checked for repeats among this many requests.
const CHECKED_REQUESTS: u64 = 1 << 19;

#[derive(Debug, Default)]
pub(crate) struct Notes {
    /// The format, columns and units.
    pub(super) description: String,
    warnings: Vec<String>,
    oddities: Vec<Oddity>,
    reads: u64,
    writes: u64,
    deletes: u64,
    empty_reads: u64,
    first_keys: HashSet<u64>,
}

/// Something that any number of lines may have, and that is told once.
#[derive(Debug)]
struct Oddity {
    what: &'static str,
    first_line: u64,
    lines: u64,
}

impl Notes {
    pub(super) fn describe_without_columns(&mut self, description: &str, options: &Options) {
        description.clone_into(&mut self.description);
        if options.table.any() {
            self.warn("this format has no columns, so the flags for tables had no effect");
        }
    }

    pub(super) fn warn(&mut self, warning: impl Into<String>) {
        self.warnings.push(warning.into());
    }

    pub(super) fn odd_line(&mut self, line: u64, what: &'static str) {
        match self.oddities.iter_mut().find(|oddity| oddity.what == what) {
            Some(oddity) => oddity.lines += 1,
            None => self.oddities.push(Oddity { what, first_line: line, lines: 1 }),
        }
    }

    /// A line that was cut in its last field still reads well, so only its end can tell.
    pub(super) fn line_end(&mut self, line: u64, ended: bool) {
        if !ended {
            self.odd_line(line, "the last line has no line end, so the file may be truncated");
        }
    }

    pub(super) fn count(&mut self, request: &Request) {
        if self.requests() < CHECKED_REQUESTS {
            self.first_keys.insert(request.key);
        }
        match request.action {
            Action::Read => {
                self.reads += 1;
                self.empty_reads += u64::from(request.value_bytes == Some(0));
            }
            Action::Write => self.writes += 1,
            Action::Delete => self.deletes += 1,
        }
    }

    pub(super) fn requests(&self) -> u64 {
        self.reads + self.writes + self.deletes
    }

    pub(crate) fn summary(&self) -> String {
        let [reads, writes, deletes] = [self.reads, self.writes, self.deletes].map(HumanCount);
        format!("read as {} (reads {reads}, writes {writes}, deletes {deletes})", self.description)
    }

    /// `uses_sizes` says whether the results depend on the trace's sizes.
    pub(crate) fn warnings(&self, uses_sizes: bool) -> Vec<String> {
        let mut all = self.warnings.clone();
        all.extend(self.oddities.iter().map(|Oddity { what, first_line, lines }| match lines {
            1 => format!("line {first_line}: {what}"),
            _ => format!("line {first_line} and {} more: {what}", HumanCount(lines - 1)),
        }));
        let checked = self.requests().min(CHECKED_REQUESTS);
        let repeats = checked - self.first_keys.len() as u64;
        if checked > 1 && repeats * 100 < checked {
            all.push(format!(
                "{} of the first {} requests repeat a key, so the key may be a row number, a time \
                 or a whole row; check --key-column and --format",
                HumanCount(repeats),
                HumanCount(checked),
            ));
        }
        if uses_sizes && self.empty_reads > 0 {
            all.push(format!(
                "the size is 0 in {} of the reads, as in traces that log a miss so; what they \
                 store has no value until it is written; --value-bytes replaces all sizes",
                HumanCount(self.empty_reads),
            ));
        }
        all
    }
}
