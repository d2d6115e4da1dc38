//! Bytes to [`Request`]s and results to bytes, for the text, meta and binary protocols. No I/O and
//! no store. Where the protocol's document is silent, replies are those of memcached 1.6.45.

mod binary;
pub(crate) mod c_number;
pub(crate) mod dump;
pub(crate) mod login;
mod meta;
mod origin;
mod output;
mod retrieval;
#[cfg(test)]
mod tests;
mod text;
mod tokens;

use std::borrow::Cow;
use std::sync::Arc;

use self::binary::BinaryStyle;
pub(crate) use self::output::Output;
pub(crate) use self::retrieval::Read;
use crate::base::{ItemLimit, Op, Outcome, Payload, Put, Refusal, Seconds, Ttl};
use crate::config::Protocol;
use crate::memory::{Blob, PAGE_BYTES};

/// The memcached release whose behaviour we match. Clients parse it, so it has no suffix.
pub(crate) const VERSION: &str = "1.6.45";

/// With the newest version of frames that the client library speaks, turns its connection into a
/// link. The reply names the version to use.
pub(crate) const LINK_COMMAND: &str = "tidecache_link";
pub(crate) const LINK_REPLY: &str = "LINK 1\r\n";

/// How much of a value must have arrived before the rest is received straight into pages.
const PAGED_AFTER_BYTES: usize = 2 * PAGE_BYTES;

#[derive(Debug)]
pub(crate) struct Request<'a> {
    pub command: Command<'a>,
    pub style: Style<'a>,
}

impl<'a> Request<'a> {
    #[inline(always)]
    fn item(key: impl Into<Cow<'a, [u8]>>, op: Op<'a>, style: Style<'a>) -> Self {
        Self { command: Command::Item { key: key.into(), op }, style }
    }
}

#[derive(Debug)]
pub(crate) enum Command<'a> {
    /// A multi-get becomes one of these for each key.
    Item {
        key: Cow<'a, [u8]>,
        op: Op<'a>,
    },
    /// Needs nothing but its reply.
    Answer(Answer),
    Server(ServerCommand<'a>),
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum ServerCommand<'a> {
    Flush(Ttl),
    Stats(&'a [u8]),
    ResetStats,
    ReloadCertificates,
    Detail(Detail),
    Dump(dump::Dump),
    Link,
    Verbosity(u32),
    MemoryLimit { megabytes: u32 },
    Shutdown { valid: bool },
    OriginLatency { origin: &'a str, milliseconds: f32 },
}

impl ServerCommand<'_> {
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Flush(_) => "flush_all",
            Self::Stats(_) => "stats",
            Self::ResetStats => "stats reset",
            Self::ReloadCertificates => "refresh_certs",
            Self::Detail(_) => "stats detail",
            Self::Dump(_) => "list keys",
            Self::Link => LINK_COMMAND,
            Self::Verbosity(_) => "verbosity",
            Self::MemoryLimit { .. } => "cache_memlimit",
            Self::Shutdown { .. } => "shutdown",
            Self::OriginLatency { .. } => "origin_latency",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Detail {
    On,
    Off,
    Dump,
}

/// A reply that carries no item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Answer {
    Done,
    Version,
    StatsReset,
    UnknownStats,
    FlushForbidden,
    /// A node that the command needed cannot be reached.
    Unavailable,
    /// An object cannot be read through, as this line of text tells.
    Unreadable(&'static str),
    /// A line of text, without its ending. In binary, "not found".
    Line(&'static str),
    Binary(binary::Status),
}

impl Answer {
    /// Its text, if it tells of a request that was not understood.
    pub(crate) fn complaint(self) -> Option<&'static str> {
        match self {
            Self::Binary(status) => Some(status.message()),
            Self::Line(line) if line.contains("ERROR") => Some(line),
            _ => None,
        }
    }
}

/// How a request wants its reply written.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Style<'a> {
    Text {
        noreply: bool,
    },
    /// One key of a retrieval command.
    TextValue(retrieval::ValueStyle),
    Meta(meta::MetaStyle<'a>),
    MetaDebug,
    /// `config get cluster`.
    Discovery,
    Binary(BinaryStyle),
}

impl Style<'_> {
    /// Whether a text or binary client wants no reply unless the request fails.
    pub(crate) fn is_quiet(&self) -> bool {
        matches!(self, Self::Text { noreply: true } | Self::Binary(BinaryStyle { quiet: true, .. }))
    }

    /// Whether this is a key of a `get` line that goes on.
    pub fn has_more_keys(&self) -> bool {
        matches!(self, Self::TextValue(style) if !style.last)
    }

    #[inline]
    pub(crate) fn outcome(
        &self,
        key: &[u8],
        op: &Op<'_>,
        outcome: &Outcome<'_>,
        now: Seconds,
        out: &mut Output,
    ) {
        match self {
            Self::TextValue(style) => style.write(key, outcome, out),
            Self::Text { noreply: true } => {}
            Self::Text { noreply: false } => text::write_outcome(op, outcome, out),
            Self::Meta(style) => style.write(key, op, outcome, now, out),
            Self::Discovery => text::write_discovery(outcome, out),
            Self::MetaDebug => meta::write_debug(key, outcome, now, out),
            Self::Binary(style) => style.write(key, op, outcome, out),
        }
    }

    #[inline]
    pub(crate) fn answer(&self, answer: Answer, out: &mut Output) {
        match self {
            Self::Binary(style) => style.write_answer(answer, out),
            Self::Text { noreply: true } => {}
            _ => text::write_answer(answer, out),
        }
    }

    /// Writes a whole reply to `stats`.
    pub(crate) fn stats(&self, stats: &[(String, String)], out: &mut Output) {
        match self {
            Self::Binary(style) => style.write_stats(stats, out),
            _ => text::write_stats(stats, out),
        }
    }

    /// Writes the reply to `stats detail dump`, given as lines of text.
    pub(crate) fn detail(&self, lines: String, out: &mut Output) {
        match self {
            Self::Binary(style) => style.write_stats(&[("detailed".to_owned(), lines)], out),
            _ => out.put(lines.as_bytes()),
        }
    }
}

/// Why the decoder has no request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stop {
    NeedMore,
    /// A large value starts at offset `at`. The caller may move its first `pages` whole pages out of
    /// the input, and present them as [`Received`] when the rest has come.
    NeedPages {
        at: usize,
        pages: usize,
    },
    Close,
}

/// The part of the first request's value that is not in the input.
#[derive(Debug, Default)]
pub(crate) enum Received {
    #[default]
    Nothing,
    Pages(Arc<Blob>),
    /// This many bytes were dropped for lack of memory.
    Lost(usize),
}

#[derive(Clone, Copy, Debug)]
enum State {
    Detect,
    /// The first `searched` bytes are known to hold no line feed.
    Line {
        searched: u32,
    },
    Keys(retrieval::Keys),
    Binary,
    /// Skipping the value of a refused request.
    Swallow {
        bytes: u32,
        binary: bool,
    },
    /// At the start of a line that is to be refused.
    Refuse(LineRefusal),
    /// Skipping the rest of that line.
    SkipLine,
    Closed,
}

impl State {
    /// The state for the protocol that a connection's first byte belongs to.
    #[inline]
    fn detect(first: u8) -> Self {
        if first == binary::REQUEST_MAGIC { Self::Binary } else { NEW_LINE }
    }
}

/// Why the rest of a `get` line cannot be waited for.
#[derive(Clone, Copy, Debug)]
pub(crate) enum LineRefusal {
    TooLong,
    NoMemory,
}

const NEW_LINE: State = State::Line { searched: 0 };

/// One connection's place in its stream of requests. A copy can be restored to go back.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Decoder {
    state: State,
}

/// What the parsers share for the length of one request.
struct Context<'a, 'b> {
    state: &'b mut State,
    input: &'b mut &'a [u8],
    received: &'a Received,
    limit: ItemLimit,
}

impl Decoder {
    pub(crate) fn new(protocol: Protocol) -> Self {
        let state = match protocol {
            Protocol::Auto => State::Detect,
            Protocol::Ascii => NEW_LINE,
            Protocol::Binary => State::Binary,
        };
        Self { state }
    }

    /// Whether the input is the start of a line. The caller must bound that of a `get`.
    pub(crate) fn is_within_line(&self) -> bool {
        matches!(self.state, State::Line { searched: 1.. })
    }

    /// Answers that line with an error, and goes on after its end.
    pub(crate) fn refuse_line(&mut self, refusal: LineRefusal) {
        self.state = State::Refuse(refusal);
    }

    /// Takes the next request off `input` if it is a plain read in the text protocol. That is the
    /// same as [`Self::decode`] would give, in fewer steps and bytes.
    #[inline(always)]
    pub(crate) fn plain_read<'a>(&mut self, input: &mut &'a [u8]) -> Option<Read<'a>> {
        retrieval::plain_read(&mut self.state, input)
    }

    /// Takes one request off the front of `input`, which may advance even if there is none.
    #[inline(always)]
    pub(crate) fn decode<'a>(
        &mut self,
        input: &mut &'a [u8],
        received: &'a Received,
        limit: ItemLimit,
    ) -> Result<Request<'a>, Stop> {
        let mut context = Context { state: &mut self.state, input, received, limit };
        loop {
            match *context.state {
                State::Closed => return Err(Stop::Close),
                State::Keys(keys) => return Ok(keys.next_request(context.state, context.input)),
                _ if context.input.is_empty() => return Err(Stop::NeedMore),
                State::Line { searched } => return text::decode(&mut context, searched as usize),
                State::Binary => return binary::decode(&mut context),
                State::Detect => *context.state = State::detect(context.input[0]),
                State::Refuse(refusal) => {
                    *context.state = State::SkipLine;
                    return Ok(text::say(match refusal {
                        LineRefusal::TooLong => {
                            "SERVER_ERROR the line is too long; send fewer keys"
                        }
                        LineRefusal::NoMemory => "SERVER_ERROR out of memory reading request",
                    }));
                }
                State::SkipLine => match memchr::memchr(b'\n', context.input) {
                    Some(line_feed) => {
                        context.advance(line_feed + 1);
                        *context.state = NEW_LINE;
                    }
                    None => context.advance(context.input.len()),
                },
                State::Swallow { bytes, binary } => {
                    let skipped = context.input.len().min(bytes as usize);
                    context.advance(skipped);
                    context.swallow(bytes as usize - skipped, binary);
                }
            }
        }
    }
}

/// A storage request whose header has been read.
struct WriteHead<'a> {
    key: Cow<'a, [u8]>,
    put: Put<'a>,
    style: Style<'a>,
    header_bytes: usize,
    value_bytes: usize,
}

impl<'a> Context<'a, '_> {
    #[inline]
    fn advance(&mut self, bytes: usize) {
        *self.input = &self.input[bytes..];
    }

    fn swallow(&mut self, bytes: usize, binary: bool) {
        *self.state = match (bytes, binary) {
            (0, true) => State::Binary,
            (0, false) => NEW_LINE,
            _ => State::Swallow { bytes: bytes as u32, binary },
        };
    }

    /// Takes a storage request's header and value, once all of it is here.
    #[inline]
    fn finish_write(&mut self, write: WriteHead<'a>) -> Result<Request<'a>, Stop> {
        let WriteHead { key, mut put, style, header_bytes, value_bytes } = write;
        let binary = matches!(style, Style::Binary(_));
        let ending: &[u8] = if binary { b"" } else { b"\r\n" };
        let (blob, elsewhere) = match self.received {
            Received::Nothing => (None, 0),
            Received::Pages(blob) => (Some(blob), blob.len()),
            Received::Lost(bytes) => (None, *bytes),
        };
        let tail_bytes = value_bytes - elsewhere;
        let reason = match self.received {
            Received::Lost(_) => Some(Refusal::NoMemory),
            _ if self.limit.allows(key.len(), put.flags, value_bytes) => None,
            _ => Some(Refusal::TooLarge),
        };
        if let Some(reason) = reason {
            self.advance(header_bytes);
            self.swallow(tail_bytes + ending.len(), binary);
            let op = Op::Reject { reason, invalidate: put.invalidates() };
            return Ok(Request::item(key, op, style));
        }
        let arrived = &self.input[header_bytes..];
        let Some(body) = arrived.get(..tail_bytes + ending.len()) else {
            let pages = tail_bytes / PAGE_BYTES;
            return Err(match (PAGED_AFTER_BYTES..pages * PAGE_BYTES).contains(&arrived.len()) {
                true => Stop::NeedPages { at: header_bytes, pages },
                false => Stop::NeedMore,
            });
        };
        self.advance(header_bytes + body.len());
        let Some(tail) = body.strip_suffix(ending) else {
            return Ok(Request { style, ..text::say("CLIENT_ERROR bad data chunk") });
        };
        put.value = Payload { blob, tail };
        Ok(Request::item(key, Op::Put(put), style))
    }
}
