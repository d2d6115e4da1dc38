//! Time as the cache sees it: whole seconds that never run backwards, and that count a suspend.
//!
//! The cache's time starts as Unix time and then follows the boot clock, so setting the system's
//! clock moves no lifetime. From then on the two differ by a [`Step`]. A Unix time that comes from
//! a client or a file, or goes to one, must be converted by it. Nodes need no conversion between
//! them, because each frame says what its sender's time was.

use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use super::boot_clock::since_boot;

/// Seconds since the Unix epoch, as the system's clock had it when the process started.
pub(crate) type Seconds = u32;

/// The cache's time at boot, in nanoseconds. All system clocks of a process share it.
static BOOTED_AT: LazyLock<i128> = LazyLock::new(unix_time_of_boot);

/// In nanoseconds. It changes only when the system's clock is set.
fn unix_time_of_boot() -> i128 {
    loop {
        let before = since_boot();
        let unix = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        // A thread that lost its processor between the readings would see a step that is not there.
        if since_boot() - before < Duration::from_millis(50) {
            return unix.as_nanos() as i128 - before.as_nanos() as i128;
        }
    }
}

/// The cache's time.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Clock {
    started: Start,
    started_unix: Duration,
}

#[derive(Clone, Copy, Debug)]
enum Start {
    SinceBoot(Duration),
    #[cfg_attr(not(test), allow(dead_code, reason = "only the simulation has such a clock"))]
    Simulated(tokio::time::Instant),
}

impl Clock {
    pub(crate) fn system() -> Self {
        let (booted_at, started) = (*BOOTED_AT, since_boot());
        let nanoseconds = u64::try_from(booted_at + started.as_nanos() as i128).unwrap_or(0);
        Self { started: Start::SinceBoot(started), started_unix: Duration::from_nanos(nanoseconds) }
    }

    /// A clock that follows Tokio's.
    #[cfg(test)]
    pub(crate) fn starting_at(started_unix: Duration) -> Self {
        Self { started: Start::Simulated(tokio::time::Instant::now()), started_unix }
    }

    #[inline]
    pub(crate) fn now(&self) -> Seconds {
        (self.started_unix + self.uptime()).as_secs() as Seconds
    }

    #[inline]
    pub(crate) fn uptime(&self) -> Duration {
        match self.started {
            Start::SinceBoot(started) => since_boot().saturating_sub(started),
            Start::Simulated(started) => started.elapsed(),
        }
    }

    pub(crate) fn started(&self) -> Seconds {
        self.started_unix.as_secs() as Seconds
    }
}

/// The seconds by which the system's clock has been set forwards since the process started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Step(pub i64);

impl Step {
    pub(crate) fn measure() -> Self {
        const SECOND: i128 = 1_000_000_000;
        let at_start = *BOOTED_AT;
        Self((unix_time_of_boot() - at_start + SECOND / 2).div_euclid(SECOND) as i64)
    }

    /// The Unix time for one of the cache's times.
    pub(crate) fn unix_time(self, time: Seconds) -> Seconds {
        shift(time, self.0)
    }

    /// The cache's time for a Unix time.
    pub(crate) fn cache_time(self, unix_time: Seconds) -> Seconds {
        shift(unix_time, -self.0)
    }
}

/// The greatest time stands for never, and stays as it is.
fn shift(time: Seconds, by: i64) -> Seconds {
    match time {
        Seconds::MAX => time,
        _ => (i64::from(time) + by).clamp(0, (Seconds::MAX - 1).into()) as Seconds,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_moves_every_time_but_never() {
        assert_eq!([Step(60).unix_time(1000), Step(60).cache_time(1000)], [1060, 940]);
        assert_eq!([Step(-60).unix_time(10), Step(-60).cache_time(10)], [0, 70]);
        assert_eq!(Step(-60).unix_time(Seconds::MAX), Seconds::MAX);
        assert_eq!(Step(60).unix_time(Seconds::MAX - 5), Seconds::MAX - 1);
    }
}
