//! `get`, `gets`, `gat` and `gats`: one line that is taken a key at a time, so that a long one can
//! pause for its replies to be sent. Most requests are these, so they have a short path of their own.

use super::tokens::Tokens;
use super::{NEW_LINE, Output, Request, State, Style};
use crate::base::{Get, MAX_KEY_BYTES, Op, Outcome, Ttl};

/// One key of a retrieval command.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Read<'a> {
    pub key: &'a [u8],
    pub style: ValueStyle,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct ValueStyle {
    cas: bool,
    /// Whether the command ends with this key.
    pub last: bool,
}

/// A retrieval command part-way through its keys.
#[derive(Clone, Copy, Debug)]
pub(super) struct Keys {
    /// From here to the end of the last key, and from there to the end of the line.
    key_bytes: u32,
    ending_bytes: u32,
    cas: bool,
    pub touch: Option<Ttl>,
}

impl Keys {
    /// `rest` is the line from its keys on, with its ending. `None` if it has no key or one that is too
    /// long, which fails the whole command before any value is sent.
    #[inline]
    pub(super) fn new(rest: &[u8], cas: bool, touch: Option<Ttl>) -> Option<Self> {
        let keys = &rest[..rest.len() - 1];
        let mut keys = keys.strip_suffix(b"\r").unwrap_or(keys);
        while let [before @ .., b' '] = keys {
            keys = before;
        }
        // A key that is too long covers one of these blocks, so mostly no key need be measured.
        let has_long_run = keys.len() > MAX_KEY_BYTES
            && keys
                .chunks_exact(MAX_KEY_BYTES / 2)
                .any(|block| memchr::memchr(b' ', block).is_none());
        if keys.is_empty() || (has_long_run && Tokens(keys).any(|key| key.len() > MAX_KEY_BYTES)) {
            return None;
        }
        let (key_bytes, ending_bytes) = (keys.len() as u32, (rest.len() - keys.len()) as u32);
        Some(Self { key_bytes, ending_bytes, cas, touch })
    }

    /// Takes the next key off `input`.
    #[inline(always)]
    pub(super) fn next<'a>(self, state: &mut State, input: &mut &'a [u8]) -> Read<'a> {
        let mut keys = Tokens(&input[..self.key_bytes as usize]);
        let key = keys.next().unwrap_or_default();
        let last = keys.0.is_empty();
        let ending_bytes = if last { self.ending_bytes as usize } else { 0 };
        *input = &input[self.key_bytes as usize - keys.0.len() + ending_bytes..];
        let rest = Self { key_bytes: keys.0.len() as u32, ..self };
        *state = if last { NEW_LINE } else { State::Keys(rest) };
        Read { key, style: ValueStyle { cas: self.cas, last } }
    }

    pub(super) fn next_request<'a>(self, state: &mut State, input: &mut &'a [u8]) -> Request<'a> {
        let Read { key, style } = self.next(state, input);
        let op = Op::Get(Get { touch: self.touch, ..Get::default() });
        Request::item(key, op, Style::TextValue(style))
    }
}

/// The next key, if the input is at or within a complete and valid `get` or `gets` line.
#[inline(always)]
pub(super) fn plain_read<'a>(state: &mut State, input: &mut &'a [u8]) -> Option<Read<'a>> {
    let keys = match (*state, *input) {
        (State::Keys(keys), _) if keys.touch.is_none() => keys,
        (
            State::Line { searched: 0 },
            [b'g', b'e', b't', b' ', rest @ ..] | [b'g', b'e', b't', b's', b' ', rest @ ..],
        ) => {
            let keys = Keys::new(&rest[..=memchr::memchr(b'\n', rest)?], input[3] == b's', None)?;
            *input = rest;
            keys
        }
        _ => return None,
    };
    Some(keys.next(state, input))
}

impl ValueStyle {
    #[inline(always)]
    pub(crate) fn write(self, key: &[u8], outcome: &Outcome<'_>, out: &mut Output) {
        let Outcome::Found(found) = outcome else {
            return out.put(if self.last { b"END\r\n" } else { b"" });
        };
        out.put(b"VALUE ");
        out.put(key);
        if found.meta.flags == 0 {
            out.put_number(b" 0 ", found.value.len as u64);
        } else {
            out.put_number(b" ", found.meta.flags.into());
            out.put_number(b" ", found.value.len as u64);
        }
        if self.cas {
            out.put_number(b" ", found.meta.cas);
        }
        out.put(b"\r\n");
        out.put_value(&found.value);
        if self.last { out.put(b"\r\nEND\r\n") } else { out.put(b"\r\n") }
    }
}
