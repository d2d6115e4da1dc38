//! Commands about the server as a whole.

use std::sync::atomic::Ordering::Relaxed;

use super::Next;
use crate::base::{Seconds, Ttl};
use crate::protocol::{Answer, Detail, Output, ServerCommand, Stop, Style};
use crate::server::figures::figures;
use crate::server::node::Node;
use crate::server::stats;
use crate::telemetry::{Counter, Counters};

const MAX_VERBOSITY: u32 = 2;

/// Runs a command and writes its reply, or says what the connection must do for it.
pub(crate) fn run(
    node: &Node,
    counters: &Counters,
    command: ServerCommand<'_>,
    style: &Style<'_>,
    now: Seconds,
    out: &mut Output,
) -> Option<Next> {
    let config = &node.config;
    let answer = match command {
        ServerCommand::Flush(delay) => {
            counters.add(Counter::Flushes, 1);
            flush(node, delay, now)
        }
        ServerCommand::Stats(group) => match stats::group(node, group) {
            Some(stats) => {
                style.stats(&stats, out);
                return None;
            }
            None => Answer::UnknownStats,
        },
        ServerCommand::ReloadCertificates => match node.net.tls.as_ref().map(|tls| tls.reload()) {
            Some(true) => Answer::Done,
            Some(false) => Answer::Line("SERVER_ERROR the certificates are unusable; see the log"),
            None => Answer::Line("ERROR"),
        },
        ServerCommand::ResetStats => {
            node.telemetry.reset(figures(node));
            Answer::StatsReset
        }
        ServerCommand::Detail(_) if !config.allow_dump => {
            Answer::Line("CLIENT_ERROR stats detail not allowed")
        }
        ServerCommand::Detail(Detail::Dump) => {
            style.detail(node.telemetry.prefixes.dump(), out);
            return None;
        }
        ServerCommand::Detail(switch) => {
            node.telemetry.prefixes.enable(switch == Detail::On);
            Answer::Done
        }
        ServerCommand::Dump(dump) if !config.allow_dump => Answer::Line(dump.forbidden()),
        ServerCommand::Dump(dump) => return Some(Next::Dump(dump)),
        ServerCommand::Link => return Some(Next::Link),
        ServerCommand::Verbosity(level) => {
            node.telemetry.verbosity.store(level.min(MAX_VERBOSITY) as u8, Relaxed);
            Answer::Done
        }
        ServerCommand::MemoryLimit { megabytes } => set_memory_limit(node, megabytes, now),
        ServerCommand::OriginLatency { origin, milliseconds } => {
            match node
                .features
                .note_origin_latency
                .as_ref()
                .is_some_and(|note| note(origin, milliseconds))
            {
                true => Answer::Done,
                false => Answer::Line("SERVER_ERROR too many origins"),
            }
        }
        ServerCommand::Shutdown { .. } if !config.allow_shutdown => {
            Answer::Line("SERVER_ERROR: shutdown not enabled")
        }
        ServerCommand::Shutdown { valid: false } => {
            Answer::Line("CLIENT_ERROR invalid shutdown mode")
        }
        ServerCommand::Shutdown { valid: true } => {
            node.shutdown.notify_one();
            return Some(Next::Stop(Stop::Close));
        }
    };
    style.answer(answer, out);
    None
}

fn flush(node: &Node, delay: Ttl, now: Seconds) -> Answer {
    if !node.config.allow_flush {
        return Answer::FlushForbidden;
    }
    node.store.flush(delay.flush_time(now), now);
    Answer::Done
}

fn set_memory_limit(node: &Node, megabytes: u32, now: Seconds) -> Answer {
    match megabytes {
        ..8 => Answer::Line("MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 8m"),
        1_000_000_001.. => {
            Answer::Line("MEMLIMIT_ADJUST_FAILED input value is megabytes not bytes")
        }
        _ if node.store.set_limit(u64::from(megabytes) << 20, now) => {
            tracing::info!(megabytes, "memory limit changed");
            Answer::Done
        }
        _ => Answer::Line("MEMLIMIT_ADJUST_FAILED out of bounds or unable to adjust"),
    }
}
