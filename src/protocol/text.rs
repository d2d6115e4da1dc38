//! The text protocol.

use super::dump::{Dump, Format};
use super::retrieval::Keys;
use super::tokens::{self, Tokens, number};
use super::{
    Answer, Command, Context, Detail, LINK_COMMAND, NEW_LINE, Output, Request, ServerCommand,
    State, Stop, Style, VERSION, WriteHead, c_number, meta, origin,
};
use crate::base::{
    Count, DISCOVERY_KEY, Delete, Get, MAX_KEY_BYTES, Mode, Op, Outcome, Put, Refusal, Ttl,
};

/// The longest unfinished line, unless it lists keys.
const MAX_LINE_BYTES: usize = 2048;

pub(super) const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format";
const BAD_TTL: &str = "CLIENT_ERROR invalid exptime argument";
const UNAVAILABLE: &str = "SERVER_ERROR a node of the cluster cannot be reached";
const ERROR: &str = "ERROR";
const LOUD: Style<'_> = Style::Text { noreply: false };

pub(super) fn say<'a>(line: &'static str) -> Request<'a> {
    Request { command: Command::Answer(Answer::Line(line)), style: LOUD }
}

#[inline]
pub(super) fn decode<'a>(
    context: &mut Context<'a, '_>,
    searched: usize,
) -> Result<Request<'a>, Stop> {
    let input = *context.input;
    let Some(line_feed) = memchr::memchr(b'\n', &input[searched..]).map(|at| searched + at) else {
        let lists_keys =
            [&b"get "[..], b"gets ", b"gat ", b"gats "].iter().any(|verb| input.starts_with(verb));
        if input.len() > MAX_LINE_BYTES && !lists_keys {
            return Err(Stop::Close);
        }
        *context.state = State::Line { searched: input.len() as u32 };
        return Err(Stop::NeedMore);
    };
    *context.state = NEW_LINE;
    let line_bytes = line_feed + 1;
    let line = &input[..line_feed];
    let line = line.strip_suffix(b"\r").unwrap_or(line);
    let mut words = Tokens(line);
    let verb = if line.starts_with(b" ") { b"" } else { words.next().unwrap_or_default() };
    let mode = match verb {
        b"set" | b"cas" => Some(Mode::Set),
        b"add" => Some(Mode::Add),
        b"replace" => Some(Mode::Replace),
        b"append" => Some(Mode::Append),
        b"prepend" => Some(Mode::Prepend),
        _ => None,
    };
    if let Some(mode) = mode {
        return storage(context, words, line_bytes, mode, verb == b"cas");
    }
    let mut retrieve = |keys: Tokens<'_>, touch| {
        let at = line.len() - keys.0.len();
        let keys = Keys::new(&input[at..line_bytes], verb.ends_with(b"s"), touch);
        context.advance(if keys.is_some() { at } else { line_bytes });
        let Some(keys) = keys else { return Ok(say(BAD_FORMAT)) };
        Ok(keys.next_request(context.state, context.input))
    };
    let request = match verb {
        b"get" | b"gets" => return retrieve(words, None),
        b"gat" | b"gats" => match (words.next().map(tokens::ttl), { words }.next()) {
            (Some(Some(ttl)), _) => return retrieve(words, Some(ttl)),
            (Some(None), Some(_)) => say(BAD_TTL),
            _ => say(BAD_FORMAT),
        },
        b"ms" => return meta::decode_set(context, words, line_bytes),
        b"mg" | b"md" | b"ma" | b"me" => meta::decode(verb, words).unwrap_or_else(say),
        b"mn" => say("MN"),
        b"delete" | b"incr" | b"decr" | b"touch" => keyed(verb, words),
        b"quit" => return Err(Stop::Close),
        _ if line_bytes < 4 => say(BAD_FORMAT),
        _ => unkeyed(line)?,
    };
    context.advance(line_bytes);
    Ok(request)
}

#[inline]
fn storage<'a>(
    context: &mut Context<'a, '_>,
    mut words: Tokens<'a>,
    line_bytes: usize,
    mode: Mode,
    with_cas: bool,
) -> Result<Request<'a>, Stop> {
    let (Some(key), Some(flags), Some(ttl), Some(value_bytes)) =
        (words.next(), words.next(), words.next(), words.next().and_then(tokens::value_length))
    else {
        context.advance(line_bytes);
        return Ok(say(BAD_FORMAT));
    };
    let style = Style::Text { noreply: words.end_in_noreply() };
    let compare = if with_cas { words.next().and_then(number).map(Some) } else { Some(None) };
    let (Some(flags), Some(ttl), Some(compare), ..=MAX_KEY_BYTES) =
        (client_flags(flags), storage_ttl(ttl), compare, key.len())
    else {
        context.advance(line_bytes);
        context.swallow(value_bytes + 2, false);
        return Ok(Request { style, ..say(BAD_FORMAT) });
    };
    let (key, put) = (key.into(), Put { mode, flags, ttl, compare, ..Put::default() });
    context.finish_write(WriteHead { key, put, style, header_bytes: line_bytes, value_bytes })
}

/// memcached keeps the low 32 bits of whatever it is given.
#[inline]
fn client_flags(token: &[u8]) -> Option<u32> {
    c_number::unsigned(token).map(|flags| flags as u32)
}

/// The same goes for the lifetime of a storage command, such as a time in milliseconds. The result
/// has a sign, except that Unix times up to 2106 are taken at their word.
#[inline]
fn storage_ttl(token: &[u8]) -> Option<Ttl> {
    let seconds = c_number::signed(token)?;
    Some(u32::try_from(seconds).map_or_else(|_| Ttl::from_signed((seconds as i32).into()), Ttl))
}

fn keyed<'a>(verb: &[u8], mut words: Tokens<'a>) -> Request<'a> {
    let Some(key) = words.next() else { return say(BAD_FORMAT) };
    let style = Style::Text { noreply: words.end_in_noreply() };
    let op = match (verb, words.next()) {
        (b"incr" | b"decr" | b"touch", None) => Err(BAD_FORMAT),
        _ if key.len() > MAX_KEY_BYTES => Err(BAD_FORMAT),
        (b"touch", Some(ttl)) => tokens::ttl(ttl)
            .map(|ttl| Op::Get(Get { touch: Some(ttl), ..Get::default() }))
            .ok_or(BAD_TTL),
        (b"incr" | b"decr", Some(delta)) => number(delta)
            .map(|delta| Op::Count(Count { delta, decrement: verb == b"decr", ..Count::default() }))
            .ok_or("CLIENT_ERROR invalid numeric delta argument"),
        // Old clients send a time before `noreply`. More words than that are probably more keys.
        _ if words.nth(1).is_some() => Err(ERROR),
        _ => Ok(Op::Delete(Delete::default())),
    };
    match op {
        Ok(op) => Request::item(key, op, style),
        Err(line) => Request { style, ..say(line) },
    }
}

/// Commands about the server, and lines that are no command.
fn unkeyed(line: &[u8]) -> Result<Request<'_>, Stop> {
    const MAX_WORDS: usize = 24;
    let mut words: Vec<_> = Tokens(line).take(MAX_WORDS).collect();
    let noreply = words.pop_if(|last| *last == b"noreply").is_some();
    let command = match words[..] {
        [b"version", ..] => {
            return Ok(Request { command: Command::Answer(Answer::Version), style: LOUD });
        }
        [b"stats", ref rest @ ..] if rest.is_empty() && noreply => return Ok(say(ERROR)),
        [b"stats", ref rest @ ..] => {
            return Ok(stats(rest)
                .map_or_else(say, |it| Request { command: Command::Server(it), style: LOUD }));
        }
        [b"config", b"get", b"cluster"] => {
            return Ok(Request::item(DISCOVERY_KEY, Op::Get(Get::default()), Style::Discovery));
        }
        [verb, version] if verb == LINK_COMMAND.as_bytes() => number::<u32>(version)
            .filter(|&it| it >= 1)
            .map(|_| ServerCommand::Link)
            .ok_or(BAD_FORMAT),
        [b"refresh_certs"] => Ok(ServerCommand::ReloadCertificates),
        [b"flush_all"] => Ok(ServerCommand::Flush(Ttl(0))),
        [b"flush_all", delay, ..] => tokens::ttl(delay).map(ServerCommand::Flush).ok_or(BAD_TTL),
        [b"verbosity"] => Err(BAD_FORMAT),
        [b"verbosity", level, ..] => number(level).map(ServerCommand::Verbosity).ok_or(BAD_FORMAT),
        [b"cache_memlimit", size, ..] => {
            number(size).map(|megabytes| ServerCommand::MemoryLimit { megabytes }).ok_or(ERROR)
        }
        [b"origin_latency", ref rest @ ..] => origin::latency(rest),
        [b"shutdown", ref mode @ ..] => {
            Ok(ServerCommand::Shutdown { valid: matches!(mode, [] | [b"graceful"]) })
        }
        [b"lru_crawler", b"metadump", classes] => crawl(Format::Metadump, classes),
        [b"lru_crawler", b"mgdump", classes] => crawl(Format::MetaGets, classes),
        // These tune parts of memcached that have no counterpart here.
        [b"lru_crawler", b"crawl" | b"tocrawl" | b"sleep", _]
        | [b"lru_crawler", b"enable" | b"disable"]
        | [b"lru", b"tune" | b"mode" | b"temp_ttl", _, ..]
        | [b"slabs", b"reassign" | b"automove", _, ..] => Err("OK"),
        [b"watch", ..] => Err("CLIENT_ERROR watch commands not allowed"),
        // A browser can be made to send a request whose body would otherwise run as commands.
        [_, .., last] if last.starts_with(b"HTTP/") => return Err(Stop::Close),
        _ => Err(ERROR),
    };
    let command = command.map_or_else(|line| Command::Answer(Answer::Line(line)), Command::Server);
    Ok(Request { command, style: Style::Text { noreply } })
}

/// The words after `stats`, which the binary protocol sends as its key.
pub(super) fn stats<'a>(words: &[&'a [u8]]) -> Result<ServerCommand<'a>, &'static str> {
    Ok(match *words {
        [] => ServerCommand::Stats(b""),
        [b"reset", ..] => ServerCommand::ResetStats,
        [b"detail", b"on", ..] => ServerCommand::Detail(Detail::On),
        [b"detail", b"off", ..] => ServerCommand::Detail(Detail::Off),
        [b"detail", b"dump", ..] => ServerCommand::Detail(Detail::Dump),
        [b"detail", ..] => return Err("CLIENT_ERROR usage: stats detail on|off|dump"),
        [b"cachedump", class, limit, ..] => {
            let (class, limit): (u32, u64) = number(class).zip(number(limit)).ok_or(BAD_FORMAT)?;
            ServerCommand::Dump(Dump::new(Format::Cachedump, [class], limit))
        }
        [b"cachedump", ..] => return Err("CLIENT_ERROR bad command line"),
        [group, ..] => ServerCommand::Stats(group),
    })
}

fn crawl(format: Format, classes: &[u8]) -> Result<ServerCommand<'static>, &'static str> {
    let class = |word: &[u8]| match word {
        b"all" | b"hash" => Some(super::dump::CLASS),
        _ => number(word).filter(|class| (1..64).contains(class)),
    };
    let classes: Option<Vec<u32>> = classes.split(|&byte| byte == b',').map(class).collect();
    Ok(ServerCommand::Dump(Dump::new(format, classes.ok_or("BADCLASS invalid class id")?, 0)))
}

#[inline]
pub(super) fn write_outcome(op: &Op<'_>, outcome: &Outcome<'_>, out: &mut Output) {
    match outcome {
        Outcome::Stored { .. } => out.put(b"STORED\r\n"),
        Outcome::Found(_) => out.put(b"TOUCHED\r\n"),
        Outcome::Deleted => out.put(b"DELETED\r\n"),
        Outcome::Counted(counted) => {
            out.put_number(b"", counted.value);
            out.put(b"\r\n");
        }
        Outcome::Refused(reason) => out.put_line(refusal(op, *reason)),
    }
}

pub(super) fn write_discovery(outcome: &Outcome<'_>, out: &mut Output) {
    let Outcome::Found(found) = outcome else { return out.put_line(ERROR) };
    out.put_number(b"CONFIG cluster 0 ", found.value.len as u64);
    out.put(b"\r\n");
    out.put_value(&found.value);
    out.put(b"\r\nEND\r\n");
}

pub(super) fn refusal(op: &Op<'_>, reason: Refusal) -> &'static str {
    match reason {
        Refusal::NotFound => "NOT_FOUND",
        Refusal::NotStored => "NOT_STORED",
        Refusal::Exists => "EXISTS",
        Refusal::NotNumeric => "CLIENT_ERROR cannot increment or decrement non-numeric value",
        Refusal::Unavailable => UNAVAILABLE,
        Refusal::TooLarge => "SERVER_ERROR object too large for cache",
        Refusal::NoMemory if matches!(op, Op::Count(_) | Op::Delete(_)) => {
            "SERVER_ERROR out of memory"
        }
        Refusal::NoMemory => "SERVER_ERROR out of memory storing object",
    }
}

#[inline]
pub(super) fn write_answer(answer: Answer, out: &mut Output) {
    let line = match answer {
        Answer::Line(line) | Answer::Unreadable(line) => line,
        Answer::Done => "OK",
        Answer::Unavailable => UNAVAILABLE,
        Answer::StatsReset => "RESET",
        Answer::UnknownStats | Answer::Binary(_) => ERROR,
        Answer::FlushForbidden => "CLIENT_ERROR flush_all not allowed",
        Answer::Version => {
            out.put(b"VERSION ");
            VERSION
        }
    };
    out.put_line(line);
}

pub(super) fn write_stats(stats: &[(String, String)], out: &mut Output) {
    for (name, value) in stats {
        out.put_formatted(format_args!("STAT {name} {value}\r\n"));
    }
    out.put_line("END");
}
