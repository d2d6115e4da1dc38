//! Values that are read again from their files while the server runs.

use std::fmt::Display;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::RwLock;

/// The last usable value. Clones share it, so a reload reaches every holder.
#[derive(Debug)]
pub(crate) struct Reloadable<T>(Arc<RwLock<State<T>>>);

#[derive(Debug)]
struct State<T> {
    value: Arc<T>,
    failed: bool,
}

impl<T> Reloadable<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(Arc::new(RwLock::new(State { value: value.into(), failed: false })))
    }

    pub(crate) fn get(&self) -> Arc<T> {
        Arc::clone(&self.0.read().value)
    }

    pub(crate) fn set(&self, value: T) {
        *self.0.write() = State { value: value.into(), failed: false };
    }

    /// Takes what was `read`, or keeps the old value. It logs which, and returns true for the first.
    pub(crate) fn reload(&self, what: &str, read: Result<T, impl Display>) -> bool {
        match read {
            Ok(value) => {
                self.set(value);
                tracing::info!("reloaded the {what}");
                true
            }
            Err(problem) => {
                self.0.write().failed = true;
                tracing::error!("kept the old {what}: {problem}");
                false
            }
        }
    }

    /// Whether the last reload left an old value in force.
    pub(crate) fn failed(&self) -> bool {
        self.0.read().failed
    }
}

impl<T> Clone for Reloadable<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

// Public settings hold these. A reload swaps the whole value, so a panic cannot leave half of one.
impl<T> UnwindSafe for Reloadable<T> {}
impl<T> RefUnwindSafe for Reloadable<T> {}

/// A daemon leaves its directory, and must still find the file.
pub(crate) fn absolute(path: PathBuf) -> PathBuf {
    std::path::absolute(&path).unwrap_or(path)
}
