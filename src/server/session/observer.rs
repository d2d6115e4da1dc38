//! How a client's requests are counted and logged, whichever way they reach the store.

use super::Session;
use crate::base::{DISCOVERY_KEY, Op, Outcome};
use crate::protocol::Style;
use crate::store::Caller;
use crate::telemetry::Counters;
use crate::telemetry::requests::Counter;

/// It reads the settings once, so it should last for only one batch.
#[derive(Clone, Copy)]
pub(super) struct Observer<'a> {
    session: &'a Session,
    counters: &'a Counters,
    counts_as: CountsAs,
    by_prefix: bool,
    is_logged: bool,
    /// Whether any key is answered from somewhere other than a store.
    pub has_deferred_keys: bool,
}

#[derive(Clone, Copy)]
enum CountsAs {
    Operation,
    MetaDebug,
    Nothing,
}

impl<'a> Observer<'a> {
    #[inline]
    pub(super) fn new(session: &'a Session) -> Self {
        let node = session.node();
        Self {
            session,
            counters: session.counters(),
            counts_as: CountsAs::Operation,
            by_prefix: node.telemetry.prefixes.is_enabled(),
            is_logged: node.verbosity() > 1,
            has_deferred_keys: node.cluster.is_some() || node.features.read_through.is_some(),
        }
    }

    /// For a request in this style.
    #[inline]
    pub(super) fn of(self, style: &Style<'_>) -> Self {
        let counts_as = match style {
            Style::MetaDebug => CountsAs::MetaDebug,
            Style::Discovery => CountsAs::Nothing,
            _ => CountsAs::Operation,
        };
        Self { counts_as, ..self }
    }
}

impl Caller for Observer<'_> {
    #[inline(always)]
    fn defers(&self, key: &[u8]) -> bool {
        let node = || self.session.node();
        self.has_deferred_keys
            && ((key == DISCOVERY_KEY && node().cluster.is_some()) || node().is_read_through(key))
    }

    #[inline(always)]
    fn count(&self, key: &[u8], op: &Op<'_>, outcome: &Outcome<'_>) {
        match self.counts_as {
            CountsAs::Operation => self.counters.record(op, outcome),
            CountsAs::MetaDebug => self.counters.add(Counter::MetaDebugs, 1),
            CountsAs::Nothing => {}
        }
        if self.by_prefix {
            self.session.node().telemetry.prefixes.record(key, op, outcome);
        }
    }

    #[inline(always)]
    fn is_logged(&self) -> bool {
        self.is_logged
    }

    #[cold]
    fn log(&self, key: &[u8], op: &Op<'_>) {
        if self.is_logged {
            let client = &self.session.admission.client.address;
            tracing::debug!(client, "{} {}", op.name(), key.escape_ascii());
        }
    }
}
