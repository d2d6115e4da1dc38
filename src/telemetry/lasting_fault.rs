//! Faults that last, such as a dead node or an origin that refuses every read.

use std::fmt::Display;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

/// The state of a task that is tried again and again. It logs a fault when it starts, changes its
/// cause or ends, and not at each try. [`Self::stands`] is for the metric.
#[derive(Debug, Default)]
pub(crate) struct LastingFault {
    stands: AtomicBool,
    cause: Mutex<Option<String>>,
}

impl LastingFault {
    /// Notes how a try went. `task` completes "cannot ...". A cause should not vary between tries.
    pub(crate) fn note<T>(&self, task: impl Display, result: Result<T, impl Display>) -> Option<T> {
        if result.is_ok() && !self.stands() {
            return result.ok();
        }
        let (cause, mut last) = (result.as_ref().err().map(ToString::to_string), self.cause.lock());
        if cause != *last {
            match &cause {
                Some(cause) => tracing::warn!("cannot {task}, and will keep trying: {cause}"),
                None => tracing::info!("can {task} again"),
            }
            self.stands.store(cause.is_some(), Relaxed);
            *last = cause;
        }
        result.ok()
    }

    pub(crate) fn cause(&self) -> Option<String> {
        self.cause.lock().clone()
    }

    pub(crate) fn stands(&self) -> bool {
        self.stands.load(Relaxed)
    }
}
