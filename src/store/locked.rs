//! A locked shard.

use std::ops::{Deref, DerefMut};

use parking_lot::MutexGuard;

use super::shard::Shard;

pub(super) struct Locked<'a>(pub MutexGuard<'a, Shard>);

impl Deref for Locked<'_> {
    type Target = Shard;

    #[inline(always)]
    fn deref(&self) -> &Shard {
        &self.0
    }
}

impl DerefMut for Locked<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Shard {
        &mut self.0
    }
}

/// A panic may leave the shard half changed, and stopping beats serving a wrong value. The program
/// aborts at any panic, but one that embeds the server may unwind.
#[cfg(all(panic = "unwind", not(test)))]
impl Drop for Locked<'_> {
    #[inline]
    fn drop(&mut self) {
        if std::thread::panicking() {
            std::process::abort();
        }
    }
}
