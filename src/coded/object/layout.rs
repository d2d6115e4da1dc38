//! Layout 1: how an object is named, cut up and described. `docs/coded.md` specifies it.
//!
//! ```text
//! NAME/@manifest       | JSON of `Manifest` | \n | its XXH3-128 in hex | \n |
//! NAME/@VERSION.INDEX  | one data or parity chunk, a multiple of 64 bytes long |
//! ```

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{Xxh3, xxh3_128};

use crate::base::{MAX_CHUNKS, is_origin_name};

const LAYOUT: u32 = 1;
pub(crate) const MAX_PARITY_CHUNKS: usize = 32;
pub(super) const MAX_MANIFEST_BYTES: usize = 16 << 10;
/// With the longest prefix and origin, a chunk's key is then still short enough.
const MAX_NAME_BYTES: usize = 160;
/// The code works on blocks of this size, each apart from the others.
pub(super) const BLOCK_BYTES: usize = 64;

/// An object's name: a relative path that no file system or URL can read as leading upwards.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Name<'a>(&'a str);

impl<'a> Name<'a> {
    pub(crate) fn parse(bytes: &'a [u8]) -> Result<Self, &'static str> {
        let text = str::from_utf8(bytes).map_err(|_| "a name must be UTF-8")?;
        if !(1..=MAX_NAME_BYTES).contains(&text.len()) {
            Err("a name must be 1 to 160 bytes")
        } else if text.contains(|c: char| c.is_control() || " \\%#@".contains(c)) {
            Err("a name may not hold a space, a control character, `\\`, `%`, `#` or `@`")
        } else if text.split('/').any(|part| matches!(part, "" | "." | "..")) {
            Err("no part of a name between slashes may be empty, `.` or `..`")
        } else {
            Ok(Self(text))
        }
    }

    /// No name has an `@`, so no object's files are in the way of another's folder.
    pub(super) fn manifest_path(self) -> String {
        format!("{self}/@manifest")
    }
}

impl fmt::Display for Name<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

/// The numbers that the code depends on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    pub bytes: usize,
    pub data: usize,
    pub parity: usize,
}

impl Shape {
    pub(crate) fn chunk_bytes(self) -> usize {
        self.bytes.div_ceil(self.data).max(1).next_multiple_of(BLOCK_BYTES)
    }
}

/// One version of an object.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Manifest {
    layout: u32,
    name: String,
    /// Higher for each `put`.
    pub version: u64,
    pub bytes: u64,
    data_chunks: usize,
    /// Data, then parity.
    chunks: Vec<ChunkEntry>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct ChunkEntry {
    origin: String,
    checksum: String,
}

impl Manifest {
    /// Takes each chunk with the name of its origin.
    pub(super) fn new<'a>(
        name: Name<'_>,
        version: u64,
        shape: Shape,
        chunks: impl Iterator<Item = (&'a str, &'a Bytes)>,
    ) -> Self {
        let mut manifest = Self {
            layout: LAYOUT,
            name: name.to_string(),
            version,
            bytes: shape.bytes as u64,
            data_chunks: shape.data,
            chunks: Vec::new(),
        };
        for (index, (origin, bytes)) in chunks.enumerate() {
            let checksum = manifest.checksum(index, bytes);
            manifest.chunks.push(ChunkEntry { origin: origin.to_owned(), checksum });
        }
        manifest
    }

    pub(crate) fn to_bytes(&self) -> Bytes {
        let json = serde_json::to_string(self).expect("a manifest is only text and numbers");
        format!("{json}\n{}\n", hex(xxh3_128(json.as_bytes()))).into()
    }

    pub(crate) fn parse(name: Name<'_>, bytes: &[u8]) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Head {
            layout: u32,
        }
        let damaged = || "the manifest is damaged".to_owned();
        let text = str::from_utf8(bytes).ok().filter(|text| text.len() <= MAX_MANIFEST_BYTES);
        let (json, checksum) = text.and_then(|text| text.split_once('\n')).ok_or_else(damaged)?;
        if checksum.trim_end() != hex(xxh3_128(json.as_bytes())) {
            return Err(damaged());
        }
        let Head { layout } = serde_json::from_str(json).map_err(|_| damaged())?;
        if layout != LAYOUT {
            return Err(format!("the manifest has layout {layout}; upgrade tidecache to read it"));
        }
        let manifest: Self = serde_json::from_str(json).map_err(|_| damaged())?;
        if manifest.name != name.0 {
            return Err("the manifest is another object's".to_owned());
        }
        let parity = manifest.chunks.len().checked_sub(manifest.data_chunks);
        let sound = (1..=MAX_CHUNKS).contains(&manifest.data_chunks)
            && parity.is_some_and(|parity| parity <= MAX_PARITY_CHUNKS)
            && manifest.bytes <= i32::MAX as u64
            && manifest.chunks.iter().all(|chunk| is_origin_name(&chunk.origin));
        sound.then_some(manifest).ok_or_else(damaged)
    }

    pub(crate) fn shape(&self) -> Shape {
        let parity = self.chunks.len() - self.data_chunks;
        Shape { bytes: self.bytes as usize, data: self.data_chunks, parity }
    }

    pub(crate) fn origin(&self, index: usize) -> &str {
        &self.chunks[index].origin
    }

    pub(super) fn chunk_path(&self, index: usize) -> String {
        format!("{}/@{}.{index}", self.name, self.version)
    }

    /// Whether `bytes` is this very chunk of this very version.
    pub(crate) fn vouches_for(&self, index: usize, bytes: &[u8]) -> bool {
        bytes.len() == self.shape().chunk_bytes()
            && self.checksum(index, bytes) == self.chunks[index].checksum
    }

    fn checksum(&self, index: usize, bytes: &[u8]) -> String {
        let mut hasher = Xxh3::new();
        hasher.update(format!("{}\n", self.chunk_path(index)).as_bytes());
        hasher.update(bytes);
        hex(hasher.digest128())
    }

    /// The object's bytes: its data chunks without their padding.
    pub(crate) fn content<'a>(&self, data: &'a [Bytes]) -> impl Iterator<Item = &'a [u8]> {
        let mut left = self.bytes as usize;
        data.iter().map(move |chunk| {
            let used = left.min(chunk.len());
            left -= used;
            &chunk[..used]
        })
    }
}

fn hex(checksum: u128) -> String {
    format!("{checksum:032x}")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn manifest(name: &str, version: u64) -> Manifest {
        let chunks = [Bytes::from(vec![0; 64]), Bytes::from(vec![1; 64])];
        let shape = Shape { bytes: 3, data: 1, parity: 1 };
        Manifest::new(Name(name), version, shape, ["a", "b"].into_iter().zip(&chunks))
    }

    #[test]
    fn a_chunk_passes_only_in_its_own_place() {
        let own = manifest("x", 7);
        assert!(own.vouches_for(1, &[1; 64]));
        assert!(!own.vouches_for(0, &[1; 64]) && !own.vouches_for(1, &[1; 63]));
        for other in [manifest("y", 7), manifest("x", 8)] {
            assert!(!Manifest { chunks: own.chunks.clone(), ..other }.vouches_for(1, &[1; 64]));
        }
    }

    #[test]
    fn a_manifest_is_refused_unless_it_is_whole_and_ours() {
        let parse = |manifest: Manifest| Manifest::parse(Name("x"), &manifest.to_bytes());
        let sound = || manifest("x", 7);
        assert_eq!(parse(sound()).unwrap().to_bytes(), sound().to_bytes());
        assert!(parse(manifest("y", 7)).unwrap_err().contains("another object's"));
        assert!(parse(Manifest { layout: 2, ..sound() }).unwrap_err().contains("layout 2"));
        assert!(parse(Manifest { bytes: u64::MAX, ..sound() }).is_err());
        for data_chunks in [0, 3] {
            assert!(parse(Manifest { data_chunks, ..sound() }).is_err());
        }
        for at in 0..sound().to_bytes().len() - 1 {
            let mut bytes = sound().to_bytes().to_vec();
            bytes[at] ^= 1;
            assert!(Manifest::parse(Name("x"), &bytes).is_err(), "{at}");
        }
    }

    #[test]
    fn names_cannot_lead_upwards() {
        for name in ["a", "a/b.c", "..a", "größe?*", &"n".repeat(160)] {
            assert!(Name::parse(name.as_bytes()).is_ok(), "{name}");
        }
        for name in ["", "..", "a/../b", "./a", "/a", "a/", "a//b", "%2e", "..\\a", "a\0", "a@b"] {
            assert!(Name::parse(name.as_bytes()).is_err(), "{name}");
        }
        assert!(Name::parse(&[b'n'; 161]).is_err() && Name::parse(b"\xc0\xae").is_err());
    }
}
