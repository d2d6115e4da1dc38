//! Counts by key prefix, for `stats detail`.

use std::fmt::Write;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use dashmap::DashMap;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use crate::base::{Op, Outcome};

/// Prefixes beyond this many are not counted.
const MAX_PREFIXES: usize = 20_000;
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ');

#[derive(Default)]
struct Counts {
    gets: u64,
    hits: u64,
    sets: u64,
    deletes: u64,
}

pub(crate) struct Prefixes {
    enabled: AtomicBool,
    delimiter: u8,
    counts: DashMap<Box<[u8]>, Counts>,
}

impl Prefixes {
    pub(crate) fn new(enabled: bool, delimiter: u8) -> Self {
        Self { enabled: enabled.into(), delimiter, counts: DashMap::new() }
    }

    #[inline]
    pub(crate) fn is_enabled(&self) -> bool {
        self.enabled.load(Relaxed)
    }

    pub(crate) fn enable(&self, enabled: bool) {
        self.enabled.store(enabled, Relaxed);
    }

    pub(crate) fn clear(&self) {
        self.counts.clear();
    }

    pub(crate) fn record(&self, key: &[u8], op: &Op<'_>, outcome: &Outcome<'_>) {
        let Some(prefix) = memchr::memchr(self.delimiter, key).map(|end| &key[..end]) else {
            return;
        };
        let mut counts = match self.counts.get_mut(prefix) {
            Some(counts) => counts,
            None if self.counts.len() >= MAX_PREFIXES => return,
            None => self.counts.entry(prefix.into()).or_default(),
        };
        match op {
            Op::Get(_) => counts.gets += 1,
            Op::Put(_) | Op::Reject { .. } => counts.sets += 1,
            Op::Delete(_) => counts.deletes += 1,
            Op::Count(_) => {}
        }
        counts.hits += u64::from(matches!(outcome, Outcome::Found(_)));
    }

    pub(crate) fn dump(&self) -> String {
        let mut lines = String::new();
        for entry in &self.counts {
            let (prefix, Counts { gets, hits, sets, deletes }) =
                (percent_encode(entry.key(), ESCAPED), entry.value());
            // Writing to a `String` cannot fail.
            let _ =
                write!(lines, "PREFIX {prefix} get {gets} hit {hits} set {sets} del {deletes}\r\n");
        }
        lines + "END\r\n"
    }
}
