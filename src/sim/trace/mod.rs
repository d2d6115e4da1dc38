//! Reads traces from any stream of bytes: undoes compression, finds the format, yields requests.

mod columns;
mod lines;
mod oracle;
mod rows;
pub(super) mod table;
#[cfg(test)]
mod tests;

use std::io::{self, BufReader, Cursor, Read};
use std::iter;

use xxhash_rust::xxh3::xxh3_64;

pub(crate) use self::columns::ColumnNames;
use self::columns::Layout;
use self::lines::Lines;
use self::rows::Rows;
use super::Request;
use crate::text_file;

/// How much of a trace is looked at to find its format.
const HEAD_BYTES: u64 = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Format {
    Keys,
    Csv,
    Twitter,
    Msr,
    #[value(alias = "oracleGeneral")]
    OracleGeneral,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Options {
    pub format: Option<Format>,
    pub columns: ColumnNames,
}

/// What is wrong with a trace.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error("line {0}: {1}")]
    Line(u64, String),
    #[error("record {0}: {1}")]
    Record(u64, &'static str),
    #[error("it holds no requests")]
    Empty,
    #[error("it is truncated: the compressed data stops part way")]
    Truncated,
    #[error("it is packed with {0}; unpack it, or use gzip or zstd")]
    Packed(&'static str),
    #[error(transparent)]
    Io(io::Error),
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::UnexpectedEof { Self::Truncated } else { Self::Io(error) }
    }
}

/// Requests in order. Nothing follows a fault.
pub(crate) type Trace<'a> = Box<dyn Iterator<Item = Result<Request, Fault>> + 'a>;

/// `name` is the file's, and helps to tell the format.
pub(crate) fn read<'a>(
    source: impl Read + 'a,
    name: &str,
    options: &Options,
) -> Result<Trace<'a>, Fault> {
    let (head, source) = peek(decompress(source)?, HEAD_BYTES)?;
    let name = name.to_ascii_lowercase();
    let name = name.trim_end_matches(".gz").trim_end_matches(".zstd").trim_end_matches(".zst");
    let is_table = name.ends_with(".csv") || name.ends_with(".tsv");
    let format = options.format.or(match name {
        _ if options.columns.any() => Some(Format::Csv),
        _ if name.ends_with(".txt") => Some(Format::Keys),
        _ if is_table => None,
        _ if name.contains("oraclegeneral") || oracle::starts(&head) => Some(Format::OracleGeneral),
        _ => None,
    });
    if format == Some(Format::OracleGeneral) {
        let mut records = oracle::Records::new(BufReader::new(source));
        return Ok(until_fault(move || records.next()));
    }

    let mut lines = Lines::new(BufReader::new(text_file::decode(source)?));
    Ok(match Layout::detect(&head, format, is_table, &options.columns)? {
        None => until_fault(move || {
            let key = lines.next()?.map(|line| xxh3_64(line.trim_ascii()));
            Ok(key.map(|key| Request { key, ..Request::default() }))
        }),
        Some(layout) => {
            let mut rows = Rows::new(lines, layout.separator);
            until_fault(move || layout.next(&mut rows))
        }
    })
}

fn until_fault<'a>(mut next: impl FnMut() -> Result<Option<Request>, Fault> + 'a) -> Trace<'a> {
    let (mut started, mut failed) = (false, false);
    Box::new(iter::from_fn(move || {
        if failed {
            return None;
        }
        let item = next().transpose().or_else(|| (!started).then_some(Err(Fault::Empty)));
        (started, failed) = (true, matches!(item, Some(Err(_))));
        item
    }))
}

/// The first bytes of `source`, and all of it.
fn peek<R: Read>(mut source: R, bytes: u64) -> io::Result<(Vec<u8>, impl Read + use<R>)> {
    let mut head = Vec::new();
    source.by_ref().take(bytes).read_to_end(&mut head)?;
    Ok((head.clone(), Cursor::new(head).chain(source)))
}

fn decompress<'a>(source: impl Read + 'a) -> Result<Box<dyn Read + 'a>, Fault> {
    let (magic, source) = peek(source, 6)?;
    Ok(match magic[..] {
        [0x1f, 0x8b, 8, ..] => Box::new(flate2::read::MultiGzDecoder::new(source)),
        // The second is a skippable frame, with which pzstd starts its files.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50, 0x2a, 0x4d, 0x18, ..] => {
            let mut decoder = zstd::Decoder::new(source)?;
            // Large traces are often packed with `--long=31`.
            decoder.window_log_max(31)?;
            Box::new(decoder)
        }
        [0xfd, b'7', b'z', b'X', b'Z', 0] => return Err(Fault::Packed("xz")),
        [b'B', b'Z', b'h', _, b'1', b'A'] => return Err(Fault::Packed("bzip2")),
        [b'P', b'K', 3, 4, ..] => return Err(Fault::Packed("zip")),
        _ => Box::new(source),
    })
}
