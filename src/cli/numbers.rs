//! Numbers that only memcached's way of reading them makes sense of.
//!
//! memcached takes the digits at the start of a word and drops the rest, so a computed `-m 819.2`
//! works there. A value that is sound here is never read in that way: `-m 4g` is 4 GiB.

use crate::config::draft::Assignment;
use crate::config::{MAX_THREADS, value};

const MOST: i64 = i32::MAX as i64;

/// What a server would run with if memcached had read this flag, where that differs from its text.
/// `None` also if memcached would refuse it.
pub(super) fn as_memcached_reads(given: &Assignment) -> Option<String> {
    let (key, text) = (given.setting.key, &*given.text);
    match (key, leading_number(text, 10)?) {
        ("threads", many) if many > MAX_THREADS as i64 => Some(MAX_THREADS.to_string()),
        ("unix_mask", _) if !value::mode(text).is_ok_and(|mode| mode <= 0o777) => {
            Some(format!("{:o}", leading_number(text, 8)? & 0o777))
        }
        (_, number) => reading(key, text, number).filter(|_| !given.setting.takes(text)),
    }
}

/// The MiB that memcached would take a `-m` for, if its unit makes it less than that here.
pub(super) fn more_memory_in_memcached(given: &Assignment) -> Option<i64> {
    let megabytes = leading_number(&given.text, 10)?;
    let bytes: i64 = value::size(&given.text, 1 << 20).ok()?;
    (given.setting.key == "memory_limit" && bytes < megabytes << 20).then_some(megabytes)
}

/// `number` is what `text` starts with.
fn reading(key: &str, text: &str, number: i64) -> Option<String> {
    let number = match (key, number) {
        ("detail_delimiter", _) => return text.get(..1).map(str::to_owned),
        ("max_item_size", 1..) if text.ends_with(['k', 'K']) => number << 10,
        ("max_item_size", 1..) if text.ends_with(['m', 'M']) => number << 20,
        ("max_item_size", 1024..)
        | ("memory_limit", 2..)
        | ("threads" | "conn_limit" | "max_reqs_per_event", 1..)
        | ("port" | "udp_port", -1..=65535)
        | ("listen_backlog", 0..) => number,
        // The kernel takes a negative backlog for the longest that it allows.
        ("listen_backlog", _) => MOST,
        ("idle_timeout", _) => number.max(0),
        ("verbose", _) => 1,
        _ => return None,
    };
    Some(number.to_string())
}

/// As C's `strtol` reads it, so 0 if there is no digit. `None` if it does not fit an `int`.
fn leading_number(text: &str, radix: u32) -> Option<i64> {
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let mut digits = unsigned.chars().map_while(|digit| digit.to_digit(radix));
    let size = digits.try_fold(0, |size, digit| {
        Some(size * i64::from(radix) + i64::from(digit)).filter(|&size| size <= MOST)
    })?;
    Some(if text.starts_with('-') { -size } else { size })
}
