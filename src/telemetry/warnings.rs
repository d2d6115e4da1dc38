//! Logging of what clients can cause as often as they like, so that a flood fills no disk.

use std::fmt::{self, Display};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::lasting_fault::LastingFault;

/// The least time between two ends of a fault, and between two changes of its cause.
const CALM: Duration = Duration::from_secs(10);

/// Logs the first of one kind of warning and ever fewer after it.
#[derive(Default)]
pub(crate) struct Warnings(AtomicU64);

impl Warnings {
    pub(crate) fn warn(&self, text: fmt::Arguments<'_>) {
        let count = self.0.fetch_add(1, Relaxed) + 1;
        if count.is_power_of_two() {
            tracing::warn!(count, "{text}");
        }
    }
}

/// A [`LastingFault`] that could come and go with each request. One that comes back soon stands
/// for [`CALM`]. `task` completes "cannot ...".
#[derive(Default)]
pub(crate) struct FlappingFault {
    fault: LastingFault,
    last_cause: Mutex<Option<Instant>>,
    last_end: Mutex<Option<Instant>>,
}

impl FlappingFault {
    pub(crate) fn failed(&self, task: impl Display, cause: impl Display) {
        if is_calm(&self.last_cause) || !self.stands() {
            self.fault.note(task, Err::<(), _>(cause));
        }
    }

    pub(crate) fn worked(&self, task: impl Display) {
        if self.stands() && is_calm(&self.last_end) {
            self.fault.note(task, Ok::<_, &str>(()));
        }
    }

    pub(crate) fn stands(&self) -> bool {
        self.fault.stands()
    }
}

/// True at most once in [`CALM`].
fn is_calm(last_time: &Mutex<Option<Instant>>) -> bool {
    let mut last_time = last_time.lock();
    let is_calm = last_time.is_none_or(|time| time.elapsed() >= CALM);
    if is_calm {
        *last_time = Some(Instant::now());
    }
    is_calm
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_fault_that_comes_back_at_once_stands_for_a_while() {
        let fault = FlappingFault::default();
        let fails_and_ends = || {
            fault.failed("work", "it is broken");
            assert!(fault.stands());
            fault.worked("work");
            !fault.stands()
        };
        assert_eq!([fails_and_ends(), fails_and_ends(), fails_and_ends()], [true, false, false]);
        tokio::time::sleep(CALM).await;
        assert!(fails_and_ends());
    }
}
