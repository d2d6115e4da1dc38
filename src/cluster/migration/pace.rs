//! How fast a source sends: CacheScale's controlled migration.
//!
//! The source pauses after each frame. While its link is busy the pause grows by 18% a frame, but
//! never so far that the migration gets under 8% of the bandwidth. The paper's pause only grows; this
//! one shrinks again by the same factor when the link is not busy.

use std::time::Duration;

/// The share of the bandwidth, for clients and migration together, above which the link is busy.
const BUSY: f64 = 0.7;
const STEP: f64 = 1.18;
const FLOOR: f64 = 0.08;

pub(crate) struct Pace {
    bandwidth: f64,
    /// The pause after each byte, in seconds.
    pause: f64,
}

impl Pace {
    pub(crate) fn new(bytes_per_second: u64) -> Self {
        let bandwidth = bytes_per_second as f64;
        Self { bandwidth, pause: 1.0 / bandwidth }
    }

    /// About a hundredth of a second's worth, so that pauses are short and the pace adapts quickly.
    pub(crate) fn frame_bytes(&self) -> usize {
        (self.bandwidth as usize / 100).clamp(1 << 10, 256 << 10)
    }

    /// How long to pause after `bytes` took `sending`, while clients use `client_rate` bytes a second.
    pub(crate) fn pause_after(
        &mut self,
        bytes: usize,
        sending: Duration,
        client_rate: f64,
    ) -> Duration {
        let sending = sending.as_secs_f64() / bytes.max(1) as f64;
        let rate = 1.0 / (sending + self.pause);
        let busy = client_rate + rate > BUSY * self.bandwidth;
        let longest = (1.0 / (FLOOR * self.bandwidth) - sending).max(0.0);
        let pause = if busy { self.pause * STEP } else { self.pause / STEP };
        self.pause = pause.min(longest).max(1e-3 / self.bandwidth);
        Duration::from_secs_f64(self.pause * bytes as f64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of a 1 MB/s link that the migration settles at.
    fn settled_share(pace: &mut Pace, client_share: f64) -> f64 {
        let (bytes, sending) = (pace.frame_bytes(), Duration::from_micros(50));
        let mut frame_time =
            || (sending + pace.pause_after(bytes, sending, client_share * 1e6)).as_secs_f64();
        let _warm_up: f64 = (0..100).map(|_| frame_time()).sum();
        100.0 * bytes as f64 / (0..100).map(|_| frame_time()).sum::<f64>() / 1e6
    }

    #[test]
    fn it_takes_what_clients_leave_keeps_its_floor_and_speeds_up_again() {
        let mut pace = Pace::new(1_000_000);
        for (clients, expected) in [(0.0, 0.7), (0.4, 0.3), (0.95, 0.08), (0.1, 0.6)] {
            let share = settled_share(&mut pace, clients);
            assert!((share / expected - 1.0).abs() < 0.12, "{share} beside clients at {clients}");
        }
    }
}
