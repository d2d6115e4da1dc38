//! Frames as the stored conversations write them.
//!
//! A line that starts with `>` is a request, and the `<` line after it is the reply. Their words are:
//!
//! | Word | Bytes |
//! |---|---|
//! | `0a` | That byte |
//! | `'text` | That text |
//! | `NOW` | The time as a varint. Any time matches. |
//! | `*` | Any one varint |
//! | `...` | Anything, to the end |
//! | `json` | The rest of the line. Any JSON that [`covers`] it matches. |
//!
//! A line `$NAME = text` defines a name for later lines.

use crate::fixture;
use crate::support::unix_time;
use tidecache::testkit::covers;

pub struct Exchange {
    pub request: Frame,
    pub reply: Frame,
    /// The number of blank lines before it.
    pub paragraph: usize,
}

/// The exchanges of some files, with `names` filled in.
pub fn read(files: &[&str], names: &[(&str, String)]) -> Vec<Exchange> {
    let mut names: Vec<_> = names.iter().map(|(name, it)| (name.to_string(), it.clone())).collect();
    let (mut request, mut exchanges, mut paragraph) = (None, Vec::new(), 0);
    for line in files.iter().map(|file| fixture(file)).collect::<String>().lines() {
        let line = names.iter().fold(line.to_owned(), |line, (name, it)| line.replace(name, it));
        if let Some((name, text)) = line.split_once(" = ").filter(|_| line.starts_with('$')) {
            names.push((name.to_owned(), text.to_owned()));
        } else if let Some(words) = line.strip_prefix('>') {
            request = Some(Frame(words.to_owned()));
        } else if let Some(words) = line.strip_prefix('<') {
            let (request, reply) = (request.take().unwrap(), Frame(words.to_owned()));
            exchanges.push(Exchange { request, reply, paragraph });
        }
        paragraph += usize::from(line.is_empty());
    }
    exchanges
}

/// The body of a frame, or a pattern for one.
pub struct Frame(pub String);

impl Frame {
    fn parts(&self) -> (impl Iterator<Item = &str>, Option<&str>) {
        let (words, json) =
            self.0.split_once(" json ").map_or((&*self.0, None), |(a, b)| (a, Some(b)));
        (words.split_whitespace(), json)
    }

    pub fn bytes(&self) -> Vec<u8> {
        let (words, json) = self.parts();
        words.flat_map(bytes_of).chain(json.unwrap_or("").bytes()).collect()
    }

    pub fn matches(&self, mut bytes: &[u8]) -> bool {
        let (words, json) = self.parts();
        for word in words {
            let rest = match word {
                "..." => return true,
                "*" | "NOW" => postcard::take_from_bytes::<u64>(bytes).ok().map(|(_, rest)| rest),
                _ => bytes.strip_prefix(&bytes_of(word)[..]),
            };
            let Some(rest) = rest else { return false };
            bytes = rest;
        }
        json.map_or(bytes.is_empty(), |json| {
            serde_json::from_slice(bytes).is_ok_and(|it| covers(&it, &json.parse().expect(json)))
        })
    }
}

fn bytes_of(word: &str) -> Vec<u8> {
    match word.strip_prefix('\'') {
        Some(text) => text.into(),
        None if word == "NOW" => postcard::to_slice(&unix_time(), &mut [0; 10]).unwrap().to_vec(),
        None => vec![u8::from_str_radix(word, 16).expect(word)],
    }
}

/// Bytes in the same notation.
pub fn show(bytes: &[u8]) -> String {
    match bytes.iter().position(|byte| b"{\"".contains(byte)) {
        Some(at) if at < 2 => format!("{} json {}", show(&bytes[..at]), bytes[at..].escape_ascii()),
        _ => bytes.iter().map(|byte| format!(" {byte:02x}")).collect(),
    }
}
