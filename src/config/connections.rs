//! Worker threads, and the limits on connections.

use std::time::Duration;

use super::Config;
use super::settings::{Form, Setting, row, set};
use super::validate::{Checked, refuse_if, within};
use super::value::{self, number};

pub(crate) const MAX_THREADS: usize = 256;
/// The kernel counts descriptors and queued connections in a C `int`.
const MAX_COUNT: u32 = i32::MAX as u32;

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

impl Config {
    pub(super) fn validate_connections(&self) -> Checked {
        within("threads", "the number of threads", self.threads, 1, MAX_THREADS)?;
        within("conn_limit", "the connection limit", self.max_connections, 1, MAX_COUNT as usize)?;
        within("listen_backlog", "the backlog", self.backlog, 0, MAX_COUNT)?;
        within("max_reqs_per_event", "the batches per turn", self.batches_per_turn, 1, MAX_COUNT)?;
        let Some(timeout) = self.idle_timeout else { return Ok(()) };
        let is_wrong = timeout.is_zero() || timeout > Duration::from_secs(MAX_COUNT.into());
        let limit = format!("above zero and at most {MAX_COUNT}s, not {}s", timeout.as_secs());
        refuse_if(is_wrong, "idle_timeout", format!("an idle timeout must be {limit}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::testing::fault;

    #[test]
    fn one_step_past_a_limit_blames_its_setting() {
        assert_eq!(fault(|c| c.threads = 0), Some("threads"));
        assert_eq!(fault(|c| c.threads = 257), Some("threads"));
        assert_eq!(fault(|c| c.max_connections = 0), Some("conn_limit"));
        assert_eq!(fault(|c| c.backlog = 1 << 31), Some("listen_backlog"));
        assert_eq!(fault(|c| c.batches_per_turn = 0), Some("max_reqs_per_event"));
        assert_eq!(fault(|c| c.idle_timeout = Some(Duration::ZERO)), Some("idle_timeout"));
        assert_eq!(fault(|c| c.idle_timeout = Some(Duration::MAX)), Some("idle_timeout"));
    }
}
