//! Undoes compression, and names the containers that cannot be read.

use std::io::{self, Cursor, Read};

use super::Fault;

/// How much of a trace is looked at to find its format.
pub(super) const HEAD_BYTES: usize = 64 << 10;
/// A download may compress a file that was compressed already.
const MAX_LAYERS: usize = 3;

/// The first bytes of what `source` holds, and all of it.
pub(super) fn open<'a>(source: impl Read + 'a) -> Result<(Vec<u8>, Box<dyn Read + 'a>), Fault> {
    let (mut head, mut source) = peek(source)?;
    for _ in 0..=MAX_LAYERS {
        (head, source) = match head[..] {
            [0x1f, 0x8b, 8, ..] => peek(flate2::read::MultiGzDecoder::new(source))?,
            // The second is a skippable frame, with which pzstd starts its files.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50, 0x2a, 0x4d, 0x18, ..] => {
                let mut decoder = zstd::Decoder::new(source)?;
                // Large traces are often packed with `--long=31`.
                decoder.window_log_max(31)?;
                peek(decoder)?
            }
            _ => return container(&head).map_or(Ok((head, source)), Err),
        };
    }
    Err(Fault::Packed("more than three layers of compression"))
}

fn peek<'a>(mut source: impl Read + 'a) -> io::Result<(Vec<u8>, Box<dyn Read + 'a>)> {
    let mut head = Vec::new();
    source.by_ref().take(HEAD_BYTES as u64).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(source))))
}

fn container(head: &[u8]) -> Option<Fault> {
    Some(match head {
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Fault::Packed("xz"),
        [b'B', b'Z', b'h', _, b'1', b'A', ..] => Fault::Packed("bzip2"),
        [b'7', b'z', 0xbc, 0xaf, ..] => Fault::Packed("7-Zip"),
        [4, 0x22, 0x4d, 0x18, ..] => Fault::Packed("lz4"),
        [b'P', b'K', 3, 4, ..] if memchr::memmem::find(head, b"xl/work").is_none() => {
            Fault::Packed("zip")
        }
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => Fault::Binary("a spreadsheet"),
        [b'P', b'A', b'R', b'1', 0x15, ..] => Fault::Binary("a Parquet file"),
        [0xd4, 0xc3, 0xb2, 0xa1, ..] | [0x0a, 0x0d, 0x0d, 0x0a, _, _, 0, 0, ..] => {
            Fault::Binary("a packet capture")
        }
        _ if matches!(head.get(257..263), Some(b"ustar\0" | b"ustar ")) => Fault::Packed("tar"),
        _ => return None,
    })
}
