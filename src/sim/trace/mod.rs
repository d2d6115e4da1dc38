//! Reads traces from any stream of bytes: undoes compression, finds the format, yields requests.
//!
//! A misread trace still gives plausible miss ratios, so nothing is guessed in silence. What the
//! start of a file makes plain is read, and [`Notes`] says how. What has a likely reading and
//! another gets a warning there. Anything else is a [`Fault`] that names the flag which settles it.

mod columns;
mod detect;
mod layout;
mod lines;
mod notes;
mod numbers;
mod operations;
mod options;
mod oracle;
mod published;
mod rows;
mod sample;
pub(super) mod table;
#[cfg(test)]
mod tests;
mod times;
mod unpack;
mod watch;

use std::io::{self, BufReader, Read};

use xxhash_rust::xxh3::xxh3_64;

use self::detect::Text;
pub(crate) use self::notes::Notes;
pub(crate) use self::options::{Format, Options, TableFlags};
use self::rows::Rows;
use super::Request;

/// What is wrong with a trace.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error("line {0}: {1}")]
    Line(u64, String),
    #[error("record {0}: {1}")]
    Record(u64, &'static str),
    #[error("it holds no requests")]
    Empty,
    #[error("it is truncated: the compressed data stops part way; fetch or copy it again")]
    Truncated,
    #[error("it is packed with {0}; unpack it, or use gzip or zstd")]
    Packed(&'static str),
    #[error("it is {0}; convert it to CSV, or give --format keys if each line is a key")]
    Foreign(&'static str),
    #[error("it is {0}, not text; convert it to CSV, or for 24-byte records check --format")]
    Binary(&'static str),
    #[error(transparent)]
    Io(io::Error),
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::UnexpectedEof { Self::Truncated } else { Self::Io(error) }
    }
}

type Next<'a> = Box<dyn FnMut(&mut Notes) -> Result<Option<Request>, Fault> + 'a>;

/// Requests in order. Nothing follows a fault.
pub(crate) struct Trace<'a> {
    next: Option<Next<'a>>,
    pub notes: Notes,
}

impl Iterator for Trace<'_> {
    type Item = Result<Request, Fault>;

    fn next(&mut self) -> Option<Self::Item> {
        let outcome = self.next.as_mut()?(&mut self.notes);
        if let Ok(Some(request)) = outcome {
            self.notes.count(&request);
            return Some(Ok(request));
        }
        self.next = None;
        outcome.transpose().or_else(|| (self.notes.requests() == 0).then_some(Err(Fault::Empty)))
    }
}

/// `name` is the file's, and helps to tell the format.
pub(crate) fn read<'a>(
    source: impl Read + 'a,
    name: &str,
    options: &Options,
) -> Result<Trace<'a>, Fault> {
    let (head, source) = unpack::open(source)?;
    let name = name.to_ascii_lowercase();
    let name = name.trim_end_matches(".gz").trim_end_matches(".zstd").trim_end_matches(".zst");
    let is_oracle = options.format.map_or_else(
        || oracle::starts(&head) || (name.contains("oraclegeneral") && !detect::is_text(name)),
        |format| format == Format::OracleGeneral,
    );
    let mut notes = Notes::default();
    if is_oracle {
        notes.describe_without_columns("oracle-general: 24-byte records, all reads", options);
        let mut records = oracle::Records::new(BufReader::new(source));
        return Ok(Trace { next: Some(Box::new(move |_| records.next())), notes });
    }

    let text = detect::text(&head, name, options, &mut notes)?;
    let mut lines = lines::decode(source)?;
    let next: Next = match text {
        Text::Keys => {
            notes.describe_without_columns("keys: each line is one key", options);
            Box::new(move |notes| {
                let Some(line) = lines.next()? else { return Ok(None) };
                let key = xxh3_64(line.trim_ascii());
                notes.line_end(lines.number, lines.ended);
                Ok(Some(Request { key, ..Request::default() }))
            })
        }
        Text::Watch => {
            notes.describe_without_columns(watch::DESCRIPTION, options);
            let mut log = watch::Log::new(lines);
            Box::new(move |notes| log.next(notes))
        }
        Text::Table(mut layout) => {
            let mut rows = Rows::new(lines, layout.separator);
            Box::new(move |notes| layout.next(&mut rows, notes))
        }
    };
    Ok(Trace { next: Some(next), notes })
}

/// A user's text for a message: quoted, shortened and escaped.
fn show(text: &[u8]) -> String {
    let start: String = String::from_utf8_lossy(text).chars().take(40).collect();
    format!("`{}`", start.escape_debug())
}
