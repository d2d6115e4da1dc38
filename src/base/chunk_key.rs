//! The form of key by which clients say that a value is one chunk of a larger item.

use serde::{Deserialize, Serialize};

/// The most chunks that an item can have.
pub(crate) const MAX_CHUNKS: usize = 32;
/// Chunks that name an origin beyond this many are treated as ordinary keys.
pub(crate) const MAX_ORIGINS: usize = 256;
/// A longer wait for a chunk is a client that came back later, not a fetch.
pub(crate) const MAX_LATENCY_MS: f32 = 60_000.0;
const MAX_ORIGIN_BYTES: usize = 32;

/// `<item>#<index>/<count>@<origin>`, where the origin may be left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ChunkKey<'a> {
    pub item: &'a [u8],
    /// From 0.
    pub index: u8,
    pub count: u8,
    pub origin: Option<&'a str>,
}

/// What goes with one chunk's key when its partition moves to another node.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct ChunkState {
    pub popularity: f32,
    pub own_latency_ms: f32,
}

impl<'a> ChunkKey<'a> {
    /// `None` for any key that is not exactly of the form. Each chunk thus has one spelling.
    #[inline]
    pub(crate) fn parse(key: &'a [u8]) -> Option<Self> {
        let mark = memchr::memrchr(b'#', key).filter(|&at| at > 0)?;
        Self::parse_suffix(&key[..mark], &key[mark + 1..])
    }

    fn parse_suffix(item: &'a [u8], suffix: &'a [u8]) -> Option<Self> {
        let suffix = std::str::from_utf8(suffix).ok()?;
        let (numbers, origin) = suffix
            .split_once('@')
            .map_or((suffix, None), |(numbers, origin)| (numbers, Some(origin)));
        let (index, count) = numbers.split_once('/')?;
        let (index, count) = (number(index)?, number(count)?);
        let sound =
            index < count && usize::from(count) <= MAX_CHUNKS && origin.is_none_or(is_origin_name);
        sound.then_some(Self { item, index, count, origin })
    }

    pub(crate) fn to_bytes(self) -> Vec<u8> {
        let origin = self.origin.map_or(String::new(), |origin| format!("@{origin}"));
        [self.item, format!("#{}/{}{origin}", self.index, self.count).as_bytes()].concat()
    }
}

fn number(digits: &str) -> Option<u8> {
    match *digits.as_bytes() {
        [one @ b'0'..=b'9'] => Some(one - b'0'),
        [ten @ b'1'..=b'9', one @ b'0'..=b'9'] => Some((ten - b'0') * 10 + (one - b'0')),
        _ => None,
    }
}

/// Names go into statistics and metrics, so they are short and plain.
pub(crate) fn is_origin_name(name: &str) -> bool {
    (1..=MAX_ORIGIN_BYTES).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunk_keys_read_back_as_they_were_written() {
        let expected = ChunkKey { item: b"a#b", index: 3, count: 6, origin: Some("tokyo") };
        assert_eq!(ChunkKey::parse(b"a#b#3/6@tokyo"), Some(expected));
        for key in ["v#0/1", "v#31/32@eu-west.1", "a@b/c#10/11"] {
            assert_eq!(ChunkKey::parse(key.as_bytes()).unwrap().to_bytes(), key.as_bytes());
        }
    }

    #[test]
    fn keys_that_only_look_like_chunks_are_not() {
        let bad_numbers = ["v#1/1", "v#0/0", "v#0/33", "v#01/6", "v#+1/6", "v#1/6x", "v#1/"];
        let bad_origins = ["v#1/6@", "v#1/6@a@b", "v#1/6@a\"b"];
        for key in ["v", "#0/1"].into_iter().chain(bad_numbers).chain(bad_origins) {
            assert_eq!(ChunkKey::parse(key.as_bytes()), None, "{key}");
        }
    }
}
