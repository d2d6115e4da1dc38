//! Reads text as editors and shells save it: UTF-8 or UTF-16, with or without a byte-order mark.

use std::io::{self, Cursor, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

/// Streams `source` as UTF-8 with no byte-order mark.
///
/// Anything that is not UTF-16 passes through unchecked, so that the caller can name the line of
/// an invalid byte, or treat it as data. Line ends are left as they are.
pub(crate) fn decode(mut source: impl Read) -> io::Result<impl Read> {
    let mut head = Vec::new();
    source.by_ref().take(4).read_to_end(&mut head)?;
    let unmarked = match head[..] {
        [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] | [1..=255, 0, 0, 0] | [0, 0, 0, 1..=255] => {
            let cause = "it is UTF-32 or not text; save it as UTF-8";
            return Err(io::Error::new(io::ErrorKind::InvalidData, cause));
        }
        [1..=255, 0, 1..=255, 0] => Some(UTF_16LE),
        [0, 1..=255, 0, 1..=255] => Some(UTF_16BE),
        _ => None,
    };
    Ok(DecodeReaderBytesBuilder::new()
        .encoding(unmarked)
        .utf8_passthru(true)
        .strip_bom(true)
        .build(Cursor::new(head).chain(source)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decoded(bytes: &[u8]) -> io::Result<Vec<u8>> {
        let mut text = Vec::new();
        decode(bytes)?.read_to_end(&mut text)?;
        Ok(text)
    }

    #[test]
    fn utf8_and_utf16_read_alike_with_or_without_a_mark() {
        let text = "key = \"naïve 🌊\"\r\n".repeat(2000);
        for saved in [text.clone(), format!("\u{feff}{text}")] {
            let little = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [little, big, saved.into_bytes()] {
                assert_eq!(decoded(&bytes).unwrap(), text.as_bytes());
            }
        }
    }

    #[test]
    fn short_and_invalid_input_passes_through() {
        for bytes in [&b""[..], b"a", b"ab\n", b"caf\xe9 noir\n"] {
            assert_eq!(decoded(bytes).unwrap(), bytes);
        }
    }

    #[test]
    fn utf32_is_named() {
        let error = decoded(b"\xff\xfe\0\0a\0\0\0").unwrap_err();
        assert!(error.to_string().contains("UTF-32"));
    }
}
