//! The output of memcached's `watch fetchers mutations deletions`: lines of `name=value` words.

use std::io::BufRead;

use xxhash_rust::xxh3::xxh3_64;

use super::lines::Lines;
use super::numbers::digits;
use super::{Fault, Notes, show};
use crate::sim::{Action, Request};

pub(super) const DESCRIPTION: &str = "watch: key `key`, size `size`, operation `type`, \
                                      time `ts` in seconds, TTL `ttl` in seconds";

pub(super) fn is_entry(line: &[u8]) -> bool {
    line.starts_with(b"ts=") && value(line, "gid").is_some()
}

fn value<'a>(line: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let mut words = line.split(u8::is_ascii_whitespace);
    words.find_map(|word| word.strip_prefix(name.as_bytes())?.strip_prefix(b"="))
}

#[derive(Clone, Copy)]
struct Entry {
    request: Request,
    connection: Option<u64>,
    /// False for a write that the server turned down, like an `add` of a key that exists.
    took_effect: bool,
}

impl Entry {
    /// memcached logs a fetch for the look-up with which every write and delete begins.
    fn is_look_up_for(&self, next: &Self) -> bool {
        self.request.action == Action::Read
            && next.request.action != Action::Read
            && self.request.key == next.request.key
            && next.connection.is_none_or(|_| next.connection == self.connection)
    }
}

pub(super) struct Log<R> {
    lines: Lines<R>,
    /// The entry after the one being judged.
    ahead: Option<Entry>,
    has_writes: bool,
}

impl<R: BufRead> Log<R> {
    pub(super) fn new(lines: Lines<R>) -> Self {
        Self { lines, ahead: None, has_writes: false }
    }

    pub(super) fn next(&mut self, notes: &mut Notes) -> Result<Option<Request>, Fault> {
        if self.ahead.is_none() {
            self.ahead = self.entry(notes)?;
        }
        while let Some(entry) = self.ahead {
            self.ahead = self.entry(notes)?;
            self.has_writes |= entry.request.action != Action::Read;
            if entry.took_effect && !self.ahead.is_some_and(|next| entry.is_look_up_for(&next)) {
                return Ok(Some(entry.request));
            }
        }
        if !self.has_writes {
            notes.warn(
                "the log has only fetches, among which memcached lists its writes too; record \
                 with `watch fetchers mutations deletions`",
            );
        }
        Ok(None)
    }

    fn entry(&mut self, notes: &mut Notes) -> Result<Option<Entry>, Fault> {
        while let Some(line) = self.lines.next()? {
            let line = line.trim_ascii();
            let (is_gap, parsed) = (line.starts_with(b"skipped="), parse(line));
            let number = self.lines.number;
            match parsed {
                // A recording is stopped by hand, and so at any byte.
                _ if !self.lines.ended => notes.odd_line(number, "left out, as it was cut short"),
                _ if is_gap => notes.odd_line(number, "the server dropped entries here"),
                Ok(None) => {}
                Ok(entry) => return Ok(entry),
                Err(cause) => return Err(Fault::Line(number, cause)),
            }
        }
        Ok(None)
    }
}

/// `None` is a line that tells of no request.
fn parse(line: &[u8]) -> Result<Option<Entry>, String> {
    if line == b"OK" || line.starts_with(b"watch") {
        return Ok(None);
    }
    let malformed = || format!("{} is not an entry of a watch log; check --format", show(line));
    let number = |name| match value(line, name) {
        Some(text) => {
            digits(text).and_then(|it| u32::try_from(it).ok()).map(Some).ok_or_else(malformed)
        }
        None => Ok(None),
    };
    let time = value(line, "ts").and_then(|it| digits(it.split(|&c| c == b'.').next()?));
    let time = time.ok_or_else(malformed)?;
    let (action, ttl) = match value(line, "type") {
        Some(b"item_get") => (Action::Read, 0),
        Some(b"item_store") => match number("ttl")?.unwrap_or(0) {
            // An expiry in the past is logged as a negative number that has wrapped round.
            ttl if ttl.cast_signed() < 0 => (Action::Delete, 0),
            ttl => (Action::Write, ttl),
        },
        Some(b"deleted") => (Action::Delete, 0),
        _ => return Ok(None),
    };
    let key = value(line, "key").ok_or_else(malformed)?;
    // Each byte that is not safe in a URL takes three.
    let key_bytes = percent_encoding::percent_decode(key).count() as u32;
    let value_bytes = number("size")?;
    Ok(Some(Entry {
        request: Request { action, key: xxh3_64(key), key_bytes, value_bytes, time, ttl },
        connection: value(line, "cfd").and_then(digits),
        took_effect: action == Action::Read
            || value(line, "status").is_none_or(|status| status == b"stored"),
    }))
}
