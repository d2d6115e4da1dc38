//! Time as the cache sees it: whole Unix seconds that never run backwards.

use std::time::{Duration, SystemTime};

// The same as the standard one, except that a simulation can move it.
use tokio::time::Instant;

/// Seconds since the Unix epoch.
pub(crate) type Seconds = u32;

/// Reads the wall clock once and then follows the monotonic clock, so that setting the system time
/// neither expires items early nor revives them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Clock {
    started: Instant,
    started_unix: Duration,
}

impl Clock {
    pub(crate) fn system() -> Self {
        Self::starting_at(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
    }

    pub(crate) fn starting_at(started_unix: Duration) -> Self {
        Self { started: Instant::now(), started_unix }
    }

    #[inline]
    pub(crate) fn now(&self) -> Seconds {
        (self.started_unix + self.started.elapsed()).as_secs() as Seconds
    }

    pub(crate) fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    pub(crate) fn started(&self) -> Seconds {
        self.started_unix.as_secs() as Seconds
    }
}
