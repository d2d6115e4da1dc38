//! Worker threads, and the limits on connections.

use super::settings::{Form, Setting, row, set};
use super::value::{self, number};

pub(crate) const MAX_THREADS: usize = 256;

pub(super) static ROWS: &[Setting] = &[
    row("threads", Some('t'), Form::Value("N"))
        .help("Worker threads (default: one a core)")
        .apply(|d, text| set(&mut d.config.threads, number(text)?)),
    row("conn_limit", Some('c'), Form::Value("N"))
        .help("Most client connections open at once (default: 1024)")
        .apply(|d, text| set(&mut d.config.max_connections, number(text)?)),
    row("listen_backlog", Some('b'), Form::Value("N"))
        .help("Connections that may wait to be accepted (default: 1024)")
        .apply(|d, text| set(&mut d.config.backlog, number(text)?)),
    row("max_reqs_per_event", Some('R'), Form::Value("N"))
        .help("Batches of requests that a connection runs before others get a turn (default: 20)")
        .apply(|d, text| set(&mut d.config.batches_per_turn, number(text)?)),
    row("idle_timeout", None, Form::Value("SECONDS"))
        .help("Close connections that stay silent this long (default: 0, never)")
        .apply(|d, text| set(&mut d.config.idle_timeout, value::timeout(text)?)),
];
