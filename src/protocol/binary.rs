//! The binary protocol. Requests and responses have one header, whose numbers are big-endian:
//!
//! ```text
//!  0       1        2         4            5      6        8          12       16    24
//! | magic | opcode | key len | extras len | type | status | body len | opaque | CAS | body |
//! ```
//!
//! The body is the extras, the key and the value. A request's type and status are ignored.

use nom::Parser;
use nom::number::complete::{be_u8, be_u16, be_u32, be_u64};
use nom::sequence::terminated;

use super::login::Login;
use super::tokens::Tokens;
use super::{
    Answer, Command, Context, Output, Request, ServerCommand, State, Stop, VERSION, WriteHead, text,
};
use crate::base::{
    Count, DISCOVERY_KEY, Delete, Get, MAX_KEY_BYTES, Mode, Op, Outcome, Put, Refusal, Ttl,
};

pub(super) const REQUEST_MAGIC: u8 = 0x80;
const RESPONSE_MAGIC: u8 = 0x81;
const HEADER_BYTES: usize = 24;
const MAX_BODY_BYTES: usize = 1 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u16)]
pub(crate) enum Status {
    NotFound = 0x01,
    Exists = 0x02,
    TooLarge = 0x03,
    Invalid = 0x04,
    NotStored = 0x05,
    NotNumeric = 0x06,
    Forbidden = 0x20,
    UnknownCommand = 0x81,
    NoMemory = 0x82,
    Unreadable = 0x84,
    Unavailable = 0x86,
}

impl Status {
    pub(super) fn message(self) -> &'static str {
        match self {
            Self::NotFound => "Not found",
            Self::Exists => "Data exists for key.",
            Self::TooLarge => "Too large.",
            Self::Invalid => "Invalid arguments",
            Self::NotStored => "Not stored.",
            Self::NotNumeric => "Non-numeric server-side value for incr or decr",
            Self::Forbidden => "Auth failure.",
            Self::UnknownCommand => "Unknown command",
            Self::Unavailable => "A node of the cluster cannot be reached",
            Self::Unreadable => "The object cannot be read from its origins",
            Self::NoMemory => "Out of memory allocating item",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verb {
    Get { touch: bool, with_key: bool },
    Touch,
    Put(Mode),
    Delete,
    Count { decrement: bool },
    Quit,
    Flush,
    Noop,
    Version,
    Stat,
    Discovery,
    Unknown,
}

/// What an opcode does, and whether it is the quiet form.
#[inline]
fn meaning(opcode: u8) -> (Verb, bool) {
    let verb = match opcode {
        0x00 | 0x09 => Verb::Get { touch: false, with_key: false },
        0x0c | 0x0d => Verb::Get { touch: false, with_key: true },
        0x1d | 0x1e => Verb::Get { touch: true, with_key: false },
        0x23 | 0x24 => Verb::Get { touch: true, with_key: true },
        0x1c => Verb::Touch,
        0x01 | 0x11 => Verb::Put(Mode::Set),
        0x02 | 0x12 => Verb::Put(Mode::Add),
        0x03 | 0x13 => Verb::Put(Mode::Replace),
        0x0e | 0x19 => Verb::Put(Mode::Append),
        0x0f | 0x1a => Verb::Put(Mode::Prepend),
        0x04 | 0x14 => Verb::Delete,
        0x05 | 0x15 => Verb::Count { decrement: false },
        0x06 | 0x16 => Verb::Count { decrement: true },
        0x07 | 0x17 => Verb::Quit,
        0x08 | 0x18 => Verb::Flush,
        0x0a => Verb::Noop,
        0x0b => Verb::Version,
        0x10 => Verb::Stat,
        0x60 => Verb::Discovery,
        _ => Verb::Unknown,
    };
    (verb, matches!(opcode, 0x09 | 0x0d | 0x1e | 0x24 | 0x11..=0x1a))
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct BinaryStyle {
    opcode: u8,
    verb: Verb,
    pub(super) quiet: bool,
    opaque: u32,
}

#[inline]
fn fields<'a, T>(
    mut parser: impl Parser<&'a [u8], Output = T, Error = ()>,
    bytes: &'a [u8],
) -> Result<T, Stop> {
    parser.parse(bytes).map(|(_, fields)| fields).map_err(|_| Stop::NeedMore)
}

/// The magic, the opcode, the lengths of the key, extras and body, the opaque and the CAS token.
#[inline]
#[expect(clippy::type_complexity, reason = "its one caller names the fields")]
fn header(input: &[u8]) -> Result<(u8, u8, u16, u8, u32, u32, u64), Stop> {
    let header = input.first_chunk::<HEADER_BYTES>().ok_or(Stop::NeedMore)?;
    let extra_bytes = terminated(be_u8, (be_u8, be_u16));
    fields((be_u8, be_u8, be_u16, extra_bytes, be_u32, be_u32, be_u64), &header[..])
}

#[inline]
pub(super) fn decode<'a>(context: &mut Context<'a, '_>) -> Result<Request<'a>, Stop> {
    let input = *context.input;
    let (magic, opcode, key_bytes, extra_bytes, body_bytes, opaque, cas) = header(input)?;
    if magic != REQUEST_MAGIC {
        return Err(Stop::Close);
    }
    let (key_at, body_bytes) = (HEADER_BYTES + usize::from(extra_bytes), body_bytes as usize);
    let header_bytes = key_at + usize::from(key_bytes);
    let key = input.get(key_at..header_bytes).ok_or(Stop::NeedMore)?;
    let extras = &input[HEADER_BYTES..key_at];
    let (verb, quiet) = meaning(opcode);
    let style = super::Style::Binary(BinaryStyle { opcode, verb, quiet, opaque });
    let fatal = |context: &mut Context<'_, '_>, status| {
        *context.state = State::Closed;
        Ok(Request { command: Command::Answer(Answer::Binary(status)), style })
    };
    let Some(value_bytes) = (HEADER_BYTES + body_bytes).checked_sub(header_bytes) else {
        return fatal(context, Status::UnknownCommand);
    };
    let compare = (cas != 0).then_some(cas);
    let item = |op| Command::Item { key: key.into(), op };
    let command = match (verb, extras.len(), key.len(), value_bytes) {
        _ if body_bytes > MAX_BODY_BYTES || key.len() > MAX_KEY_BYTES => {
            return fatal(context, Status::Invalid);
        }
        (Verb::Get { touch: false, .. }, 0, 1.., 0) => item(Op::Get(Get::default())),
        (Verb::Get { touch: true, .. } | Verb::Touch, 4, 1.., _) => {
            item(Op::Get(Get { touch: Some(Ttl(fields(be_u32, extras)?)), ..Get::default() }))
        }
        (Verb::Put(mode @ (Mode::Set | Mode::Add | Mode::Replace)), 8, 1.., _)
        | (Verb::Put(mode @ (Mode::Append | Mode::Prepend)), 0, 1.., _) => {
            let (flags, ttl) = fields((be_u32, be_u32), extras).unwrap_or_default();
            let invalidate = mode == Mode::Set;
            let mode = if mode == Mode::Add && compare.is_some() { Mode::Set } else { mode };
            let put = Put { mode, flags, ttl: Ttl(ttl), compare, ..Put::default() };
            let (key, put) = (key.into(), if invalidate { put.invalidating() } else { put });
            return context.finish_write(WriteHead { key, put, style, header_bytes, value_bytes });
        }
        (Verb::Delete, 0, 1.., 0) => item(Op::Delete(Delete { compare, ..Delete::default() })),
        (Verb::Count { decrement }, 20, 1.., 0) => {
            let (delta, initial, ttl) = fields((be_u64, be_u64, be_u32), extras)?;
            let vivify = (ttl != u32::MAX).then_some((initial, Ttl(ttl)));
            item(Op::Count(Count { delta, decrement, compare, vivify, ..Count::default() }))
        }
        (Verb::Flush, 0 | 4, 0, 0) => {
            Command::Server(ServerCommand::Flush(Ttl(fields(be_u32, extras).unwrap_or(0))))
        }
        (Verb::Noop | Verb::Quit, 0, 0, 0) => Command::Answer(Answer::Done),
        (Verb::Version, 0, 0, 0) => Command::Answer(Answer::Version),
        (Verb::Stat, 0, _, _) => match text::stats(&Tokens(key).collect::<Vec<_>>()) {
            Ok(ServerCommand::Dump(_)) | Err(_) => Command::Answer(Answer::UnknownStats),
            Ok(command) => Command::Server(command),
        },
        (Verb::Discovery, ..) if key == b"cluster" => {
            Command::Item { key: DISCOVERY_KEY.into(), op: Op::Get(Get::default()) }
        }
        (Verb::Unknown | Verb::Discovery, ..) => {
            Command::Answer(Answer::Binary(Status::UnknownCommand))
        }
        _ => return fatal(context, Status::Invalid),
    };
    context.advance(header_bytes);
    match verb {
        Verb::Quit => *context.state = State::Closed,
        _ => context.swallow(value_bytes, true),
    }
    Ok(Request { command, style })
}

/// Takes one request of a client that has not logged in, and writes its reply.
pub(super) fn log_in(
    input: &mut &[u8],
    most_bytes: usize,
    admit: impl Fn(&[u8], &[u8]) -> bool,
    out: &mut Output,
) -> Result<Login, Stop> {
    const LIST_MECHANISMS: u8 = 0x20;
    const AUTHENTICATE: u8 = 0x21;
    let (magic, opcode, key_bytes, extra_bytes, body_bytes, opaque, _cas) = header(input)?;
    let style = BinaryStyle { opcode, verb: meaning(opcode).0, quiet: false, opaque };
    let value_at = usize::from(extra_bytes) + usize::from(key_bytes);
    let known = matches!(opcode, LIST_MECHANISMS | AUTHENTICATE) || style.verb == Verb::Version;
    if magic != REQUEST_MAGIC || !known || !(value_at..=most_bytes).contains(&(body_bytes as usize))
    {
        style.fail(Status::Forbidden, out);
        return Err(Stop::Close);
    }
    let packet = input.split_off(..HEADER_BYTES + body_bytes as usize).ok_or(Stop::NeedMore)?;
    let (mechanism, message) = packet[HEADER_BYTES..].split_at(value_at);
    if opcode != AUTHENTICATE {
        // Some clients ask for the version before they log in.
        let text = if opcode == LIST_MECHANISMS { "PLAIN" } else { VERSION };
        style.succeed(0, b"", text.as_bytes(), out);
        return Ok(Login::Other);
    }
    // Whom to act as, the user and the password.
    match message.splitn(3, |&byte| byte == 0).collect::<Vec<_>>()[..] {
        [_, user, password] if mechanism == b"PLAIN" && admit(user, password) => {
            style.succeed(0, b"", b"Authenticated", out);
            Ok(Login::Accepted)
        }
        _ => {
            style.fail(Status::Forbidden, out);
            Ok(Login::Refused)
        }
    }
}

impl BinaryStyle {
    /// Writes a response's header, extras and key. `value_bytes` more must follow.
    #[inline]
    fn begin(
        &self,
        status: u16,
        cas: u64,
        extras: &[u8],
        key: &[u8],
        value_bytes: usize,
        out: &mut Output,
    ) {
        let body_bytes = extras.len() + key.len() + value_bytes;
        let mut header = [0; HEADER_BYTES];
        header[..2].copy_from_slice(&[RESPONSE_MAGIC, self.opcode]);
        header[2..4].copy_from_slice(&(key.len() as u16).to_be_bytes());
        header[4] = extras.len() as u8;
        header[6..8].copy_from_slice(&status.to_be_bytes());
        header[8..12].copy_from_slice(&(body_bytes as u32).to_be_bytes());
        header[12..16].copy_from_slice(&self.opaque.to_be_bytes());
        header[16..].copy_from_slice(&cas.to_be_bytes());
        out.put(&header);
        out.put(extras);
        out.put(key);
    }

    #[inline]
    fn succeed(&self, cas: u64, key: &[u8], value: &[u8], out: &mut Output) {
        if !self.quiet {
            self.begin(0, cas, b"", key, value.len(), out);
            out.put(value);
        }
    }

    fn fail(&self, status: Status, out: &mut Output) {
        self.begin(status as u16, 0, b"", b"", status.message().len(), out);
        out.put(status.message().as_bytes());
    }

    #[inline]
    pub(super) fn write(&self, key: &[u8], op: &Op<'_>, outcome: &Outcome<'_>, out: &mut Output) {
        let with_key = matches!(self.verb, Verb::Get { with_key: true, .. });
        match outcome {
            Outcome::Found(found) => {
                let flags = found.meta.flags.to_be_bytes();
                if self.verb == Verb::Touch {
                    return self.begin(0, found.meta.cas, &flags, b"", 0, out);
                }
                let key = if with_key { key } else { b"" };
                self.begin(0, found.meta.cas, &flags, key, found.value.len, out);
                out.put_value(&found.value);
            }
            Outcome::Stored { cas, .. } => self.succeed(*cas, b"", b"", out),
            Outcome::Counted(counted) => {
                self.succeed(counted.cas, b"", &counted.value.to_be_bytes(), out)
            }
            Outcome::Deleted => self.succeed(0, b"", b"", out),
            Outcome::Refused(Refusal::NotFound) if self.quiet && matches!(op, Op::Get(_)) => {}
            Outcome::Refused(Refusal::NotFound) if with_key => {
                self.begin(Status::NotFound as u16, 0, b"", key, 0, out)
            }
            Outcome::Refused(reason) => {
                let status = match (reason, self.verb) {
                    (_, Verb::Discovery) => Status::UnknownCommand,
                    (Refusal::Unavailable, _) => Status::Unavailable,
                    (Refusal::NotFound, _) => Status::NotFound,
                    (Refusal::Exists, _) => Status::Exists,
                    (Refusal::NotStored, Verb::Put(Mode::Replace)) => Status::NotFound,
                    (Refusal::NotStored, Verb::Put(Mode::Add)) => Status::Exists,
                    (Refusal::NotStored, _) => Status::NotStored,
                    (Refusal::NotNumeric, _) => Status::NotNumeric,
                    (Refusal::TooLarge, _) => Status::TooLarge,
                    (Refusal::NoMemory, _) => Status::NoMemory,
                };
                self.fail(status, out);
            }
        }
    }

    pub(super) fn write_answer(&self, answer: Answer, out: &mut Output) {
        match answer {
            Answer::Done | Answer::StatsReset => self.succeed(0, b"", b"", out),
            Answer::Version => self.succeed(0, b"", VERSION.as_bytes(), out),
            Answer::UnknownStats | Answer::Line(_) => self.fail(Status::NotFound, out),
            Answer::Unavailable => self.fail(Status::Unavailable, out),
            Answer::Unreadable(_) => self.fail(Status::Unreadable, out),
            Answer::FlushForbidden => self.fail(Status::Forbidden, out),
            Answer::Binary(status) => self.fail(status, out),
        }
    }

    pub(super) fn write_stats(&self, stats: &[(String, String)], out: &mut Output) {
        for (name, value) in stats {
            self.succeed(0, name.as_bytes(), value.as_bytes(), out);
        }
        self.succeed(0, b"", b"", out);
    }
}
