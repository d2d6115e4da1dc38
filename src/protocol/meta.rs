//! The meta commands: `mg`, `ms`, `md`, `ma` and `me`.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::{GeneralPurpose, GeneralPurposeConfig};

use super::dump::CLASS;
use super::text::{self, BAD_FORMAT, say};
use super::tokens::{self, Tokens, number};
use super::{Context, Output, Request, Stop, Style, WriteHead};
use crate::base::{
    Contest, Count, Delete, Expiry, Found, Get, MAX_KEY_BYTES, Marks, Mode, Op, Outcome, Put,
    Refusal, Seconds, Ttl,
};

/// Counting the command and its key.
const MAX_WORDS: usize = 20;
/// Counting the `O`.
const MAX_OPAQUE_BYTES: usize = 32;
const BAD_TOKEN: &str = "CLIENT_ERROR bad token in command line format";
const BAD_KEY: &str = "CLIENT_ERROR error decoding key";
const BAD_INITIAL: &str = "CLIENT_ERROR invalid numeric initial value";
const BAD_DELTA: &str = "CLIENT_ERROR invalid numeric delta value";
const OPAQUE_TOO_LONG: &str = "CLIENT_ERROR opaque token too long";

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true),
);

/// A set of flag letters.
#[derive(Clone, Copy, Debug, Default)]
struct Letters(u64);

impl Letters {
    fn bit(letter: u8) -> u64 {
        1u64.checked_shl(letter.wrapping_sub(b'A').into()).unwrap_or(0)
    }

    fn has(self, letter: u8) -> bool {
        self.0 & Self::bit(letter) != 0
    }
}

#[derive(Default)]
struct Flags<'a> {
    key: Cow<'a, [u8]>,
    letters: Letters,
    ttl: Option<Ttl>,
    vivify: Option<Ttl>,
    /// The lifetime of a created item: whichever of `N` and `T` came last.
    last_ttl: Ttl,
    recache: Option<Ttl>,
    recache_after_touch: bool,
    client_flags: u32,
    compare: Option<u64>,
    new_cas: u64,
    mode: Option<u8>,
    initial: u64,
    delta: Option<u64>,
}

impl<'a> Flags<'a> {
    /// `leading` is the number of words before the flags.
    fn parse(key: &'a [u8], words: Tokens<'a>, leading: usize) -> Result<Self, &'static str> {
        if key.len() > MAX_KEY_BYTES {
            return Err(BAD_FORMAT);
        }
        if words.0.len() > MAX_WORDS && leading + words.count() > MAX_WORDS {
            return Err("CLIENT_ERROR options flags are too long");
        }
        let mut flags = Self { key: key.into(), ..Self::default() };
        let mut complaint = None;
        for word in words {
            if flags.letters.has(word[0]) {
                return Err("CLIENT_ERROR duplicate flag");
            }
            match flags.take(word[0], &word[1..]) {
                Ok(true) => {}
                Ok(false) => return Err("CLIENT_ERROR invalid flag"),
                Err(BAD_FORMAT | OPAQUE_TOO_LONG) if complaint.is_some() => {}
                Err(line) => complaint = Some(line),
            }
            flags.letters.0 |= Letters::bit(word[0]);
        }
        complaint.map_or(Ok(flags), Err)
    }

    /// False for an unknown letter.
    fn take(&mut self, letter: u8, argument: &[u8]) -> Result<bool, &'static str> {
        match letter {
            b'b' => self.key = BASE64.decode(&self.key).map_err(|_| BAD_KEY)?.into(),
            b'N' | b'T' => {
                self.last_ttl = tokens::ttl(argument).ok_or(BAD_TOKEN)?;
                *if letter == b'N' { &mut self.vivify } else { &mut self.ttl } =
                    Some(self.last_ttl);
            }
            b'R' => {
                self.recache = Some(tokens::ttl(argument).ok_or(BAD_TOKEN)?);
                self.recache_after_touch = self.ttl.is_some();
            }
            b'F' => self.client_flags = number(argument).ok_or(BAD_FORMAT)?,
            b'C' => self.compare = Some(number(argument).ok_or(BAD_TOKEN)?),
            b'E' => self.new_cas = number(argument).ok_or(BAD_TOKEN)?,
            b'J' => self.initial = number(argument).ok_or(BAD_INITIAL)?,
            b'D' => self.delta = Some(number(argument).ok_or(BAD_DELTA)?),
            b'M' => self.mode = Some(argument.first().copied().unwrap_or(b' ')),
            b'O' if argument.len() >= MAX_OPAQUE_BYTES => return Err(OPAQUE_TOO_LONG),
            b'O' | b'P' | b'L' | b'I' | b'k' | b's' | b't' | b'c' | b'f' | b'v' | b'h' | b'l'
            | b'u' | b'q' | b'x' => {}
            _ => return Ok(false),
        }
        Ok(true)
    }
}

/// memcached gives up on a line with a flag that starts with punctuation, before it looks further.
fn well_formed(mut words: Tokens<'_>) -> bool {
    words.all(|word| matches!(word[0], b'A'..=b'z' | b'0'..=b'9'))
}

pub(super) fn decode<'a>(verb: &[u8], mut words: Tokens<'a>) -> Result<Request<'a>, &'static str> {
    let key = words.next().filter(|_| well_formed(words)).ok_or(BAD_FORMAT)?;
    if verb == b"me" {
        let base64 = Tokens(words.next().filter(|word| word == b"b").unwrap_or_default());
        let key = Flags::parse(key, base64, 2).map_err(|_| BAD_FORMAT)?.key;
        let op = Op::Get(Get { peek: true, ..Get::default() });
        return Ok(Request::item(key, op, Style::MetaDebug));
    }
    let flags = Flags::parse(key, words, 2).map_err(|line| match verb {
        b"ma" if line != OPAQUE_TOO_LONG => "CLIENT_ERROR invalid or duplicate flag",
        _ => line,
    })?;
    let Flags { letters, ttl, recache, recache_after_touch, compare, new_cas, .. } = flags;
    let vivify = flags.vivify.map(|_| flags.last_ttl);
    let op = match verb {
        b"mg" => Op::Get(Get {
            touch: ttl,
            peek: letters.has(b'u'),
            contest: Some(Contest { vivify, new_cas, recache, recache_after_touch }),
        }),
        b"md" => Op::Delete(Delete {
            compare,
            mark_stale: letters.has(b'I'),
            empty: letters.has(b'x').then_some(flags.client_flags),
            ttl,
            new_cas,
        }),
        _ => Op::Count(Count {
            delta: flags.delta.unwrap_or(1),
            decrement: match flags.mode {
                None | Some(b'I' | b'+') => false,
                Some(b'D' | b'-') => true,
                Some(_) => return Err("CLIENT_ERROR invalid mode for ma M token"),
            },
            compare,
            vivify: vivify.map(|ttl| (flags.initial, ttl)),
            touch: ttl,
            new_cas,
        }),
    };
    Ok(Request::item(flags.key, op, Style::Meta(MetaStyle { words, letters })))
}

pub(super) fn decode_set<'a>(
    context: &mut Context<'a, '_>,
    mut words: Tokens<'a>,
    line_bytes: usize,
) -> Result<Request<'a>, Stop> {
    let (Some(key), Some(value_bytes), true) =
        (words.next(), words.next().and_then(tokens::value_length), well_formed(words))
    else {
        context.advance(line_bytes);
        return Ok(say(BAD_FORMAT));
    };
    let parsed = Flags::parse(key, words, 3).and_then(|flags| match flags.mode {
        None | Some(b'S') => Ok((Mode::Set, flags)),
        Some(b'E') => Ok((Mode::Add, flags)),
        Some(b'R') => Ok((Mode::Replace, flags)),
        Some(b'A') => Ok((Mode::Append, flags)),
        Some(b'P') => Ok((Mode::Prepend, flags)),
        Some(_) => Err("CLIENT_ERROR invalid mode for ms M token"),
    });
    let (mode, flags) = match parsed {
        Ok(parsed) => parsed,
        Err(line) => {
            context.advance(line_bytes);
            context.swallow(value_bytes + 2, false);
            return Ok(say(line));
        }
    };
    let vivify = flags.vivify.filter(|_| matches!(mode, Mode::Append | Mode::Prepend));
    let put = Put {
        mode,
        flags: flags.client_flags,
        ttl: vivify.or(flags.ttl).unwrap_or_default(),
        compare: flags.compare,
        new_cas: flags.new_cas,
        allow_stale: flags.letters.has(b'I'),
        vivify: vivify.is_some(),
        base64_key: flags.letters.has(b'b'),
        ..Put::default()
    };
    let style = Style::Meta(MetaStyle { words, letters: flags.letters });
    let (key, put) = (flags.key, put.invalidating());
    context.finish_write(WriteHead { key, put, style, header_bytes: line_bytes, value_bytes })
}

/// The request's flags, which the reply answers in order.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MetaStyle<'a> {
    words: Tokens<'a>,
    letters: Letters,
}

/// The values that flags can ask for. Which are there depends on the command and its outcome.
#[derive(Default)]
struct Facts<'a> {
    cas: Option<u64>,
    size: Option<usize>,
    /// As it was before the request.
    expiry: Option<Expiry>,
    created: bool,
    found: Option<&'a Found<'a>>,
}

impl MetaStyle<'_> {
    pub(super) fn write(
        &self,
        key: &[u8],
        op: &Op<'_>,
        outcome: &Outcome<'_>,
        now: Seconds,
        out: &mut Output,
    ) {
        let quiet = self.letters.has(b'q');
        let mut facts = Facts::default();
        let code = match outcome {
            Outcome::Found(found) => return self.write_found(key, found, now, out),
            Outcome::Stored { .. } | Outcome::Deleted | Outcome::Counted(_) if quiet => return,
            Outcome::Stored { cas, value_bytes } => {
                (facts.cas, facts.size) = (Some(*cas), Some(*value_bytes));
                b"HD"
            }
            Outcome::Deleted => b"HD",
            Outcome::Counted(counted) => {
                facts.cas = Some(counted.cas);
                facts.expiry = Some(counted.previous_expiry);
                facts.created = counted.created;
                if self.letters.has(b'v') {
                    let mut digits = itoa::Buffer::new();
                    let digits = digits.format(counted.value);
                    out.put_number(b"VA ", digits.len() as u64);
                    self.write_flags(key, &facts, now, out);
                    out.put(b"\r\n");
                    return out.put_line(digits);
                }
                b"HD"
            }
            Outcome::Refused(reason) => {
                if let Op::Put(put) = op {
                    (facts.cas, facts.size) = (Some(0), Some(put.value.len()));
                }
                match (reason, op) {
                    (Refusal::NotFound, Op::Get(_)) if quiet => return,
                    (Refusal::NotFound, Op::Get(_)) => b"EN",
                    (Refusal::NotFound, _) => b"NF",
                    (Refusal::NotStored, _) => b"NS",
                    (Refusal::Exists, _) => b"EX",
                    _ => return out.put_line(text::refusal(op, *reason)),
                }
            }
        };
        out.put(code);
        self.write_flags(key, &facts, now, out);
        out.put(b"\r\n");
    }

    fn write_found(&self, key: &[u8], found: &Found<'_>, now: Seconds, out: &mut Output) {
        let has_it = |word: &[u8]| word[0] == b'C' && number(&word[1..]) == Some(found.meta.cas);
        let with_value =
            self.letters.has(b'v') && !(self.letters.has(b'C') && { self.words }.any(has_it));
        if with_value {
            out.put_number(b"VA ", found.value.len as u64);
        } else {
            out.put(b"HD");
        }
        let facts = Facts {
            cas: Some(found.meta.cas),
            size: Some(found.value.len),
            expiry: Some(found.meta.expiry),
            created: found.created,
            found: Some(found),
        };
        self.write_flags(key, &facts, now, out);
        let marks = found.meta.marks;
        let (claimed, stale) = (marks.has(Marks::CLAIMED), marks.has(Marks::STALE));
        for (flag, on) in [(b" Z", claimed), (b" X", stale), (b" W", found.won)] {
            if on {
                out.put(flag);
            }
        }
        out.put(b"\r\n");
        if with_value {
            out.put_value(&found.value);
            out.put(b"\r\n");
        }
    }

    fn write_flags(&self, key: &[u8], facts: &Facts<'_>, now: Seconds, out: &mut Output) {
        // Flags take effect in order, so a `t` shows the old lifetime until a new one is named.
        let mut expiry = facts.expiry;
        for word in self.words {
            match (word[0], facts) {
                (b'T', _) | (b'N', Facts { created: true, .. }) => {
                    expiry = expiry.and(tokens::ttl(&word[1..])).map(|ttl| ttl.expiry(now));
                }
                (b'O', _) => {
                    out.put(b" ");
                    out.put(word);
                }
                (b'k', _) => {
                    let base64 = match facts.found {
                        Some(found) => shown_in_base64(key, found.meta.marks),
                        None => self.letters.has(b'b'),
                    };
                    out.put(b" k");
                    write_key(key, base64, out);
                }
                (b'c', Facts { cas: Some(cas), .. }) => out.put_number(b" c", *cas),
                (b's', Facts { size: Some(size), .. }) => out.put_number(b" s", *size as u64),
                (b't', _) => match expiry.map(|expiry| expiry.remaining(now)) {
                    Some(Some(seconds)) => out.put_number(b" t", seconds.into()),
                    Some(None) => out.put(b" t-1"),
                    None => {}
                },
                (b'f', Facts { found: Some(found), .. }) => {
                    out.put_number(b" f", found.meta.flags.into())
                }
                (b'l', Facts { found: Some(found), .. }) => {
                    out.put_number(b" l", now.saturating_sub(found.meta.accessed).into())
                }
                (b'h', Facts { found: Some(found), .. }) => {
                    out.put_number(b" h", found.meta.marks.has(Marks::FETCHED).into())
                }
                _ => {}
            }
        }
    }
}

pub(super) fn shown_in_base64(key: &[u8], marks: Marks) -> bool {
    marks.has(Marks::BASE64_KEY) || !tokens::is_one_token(key)
}

/// Writes a key, followed by the flag `b` if it is in base64.
pub(super) fn write_key(key: &[u8], base64: bool, out: &mut Output) {
    if base64 {
        out.put_formatted(format_args!("{} b", base64::display::Base64Display::new(key, &BASE64)));
    } else {
        out.put(key);
    }
}

pub(super) fn write_debug(key: &[u8], outcome: &Outcome<'_>, now: Seconds, out: &mut Output) {
    let Outcome::Found(Found { meta, bytes, .. }) = outcome else {
        return out.put_line("EN");
    };
    out.put(b"ME ");
    match shown_in_base64(key, meta.marks) {
        true => out.put(BASE64.encode(key).as_bytes()),
        false => out.put(key),
    }
    out.put_formatted(format_args!(
        " exp={} la={} cas={} fetch={} cls={CLASS} size={bytes}\r\n",
        meta.expiry.remaining(now).map_or(-1, i64::from),
        now.saturating_sub(meta.accessed),
        meta.cas,
        if meta.marks.has(Marks::FETCHED) { "yes" } else { "no" },
    ));
}
