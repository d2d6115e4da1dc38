//! A clock that goes on while the machine is suspended, which [`std::time::Instant`] does not.
//!
//! Whoever relies on a lease or a deadline must time it by this clock: others go on counting while
//! it sleeps. Whoever only waits for one to end may use any clock, since waiting longer is safe.

use std::ops::Add;
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

#[cfg(any(target_os = "linux", target_os = "android"))]
const CLOCK: ClockId = ClockId::CLOCK_BOOTTIME;
#[cfg(not(any(target_os = "linux", target_os = "android")))]
const CLOCK: ClockId = ClockId::CLOCK_MONOTONIC;

#[cfg(test)]
thread_local! {
    /// What the clock reads on this thread, while a simulation runs on it.
    pub(crate) static SIMULATED: std::cell::Cell<Option<Duration>> = const { std::cell::Cell::new(None) };
}

/// The real clock, whatever a simulation says.
#[inline]
pub(super) fn since_boot() -> Duration {
    clock_gettime(CLOCK).expect("the system has this clock").into()
}

/// Nanoseconds since the machine started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct BootInstant(pub u64);

impl BootInstant {
    #[inline]
    pub(crate) fn now() -> Self {
        #[cfg(test)]
        if let Some(time) = SIMULATED.get() {
            return Self(0) + time;
        }
        Self(0) + since_boot()
    }

    pub(crate) fn elapsed(self) -> Duration {
        Duration::from_nanos(Self::now().0.saturating_sub(self.0))
    }

    pub(crate) fn remaining(self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(Self::now().0))
    }

    #[inline]
    pub(crate) fn has_passed(self) -> bool {
        self <= Self::now()
    }
}

impl Add<Duration> for BootInstant {
    type Output = Self;

    #[inline]
    fn add(self, time: Duration) -> Self {
        Self(self.0.saturating_add(time.as_nanos().try_into().unwrap_or(u64::MAX)))
    }
}
