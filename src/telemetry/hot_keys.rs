//! The keys that a shard is asked for most, from a sample of its requests.
//!
//! About a thousand requests a second are sampled however busy the shard is, so a quiet cache is
//! counted exactly and a busy one pays almost nothing. Counts halve every few seconds.

use std::collections::HashMap;

use crate::base::Seconds;

/// When this many keys are being counted, the cooler half are dropped.
const MAX_KEYS: usize = 512;
const SAMPLES_PER_SECOND: u32 = 1000;
const HALF_LIFE_SECONDS: f64 = 10.0;

#[derive(Default)]
pub(crate) struct HotKeys {
    /// Requests to pass over before the next sample, and the mean of that.
    skip: u32,
    mean_skip: u32,
    samples_this_second: u32,
    second: Seconds,
    counts: HashMap<Box<[u8]>, f64>,
    draws: u64,
}

impl HotKeys {
    #[inline(always)]
    pub(crate) fn note(&mut self, key: &[u8], now: Seconds) {
        match self.skip.checked_sub(1) {
            Some(skip) => self.skip = skip,
            None => self.sample(key, now),
        }
    }

    /// Each key with a moving average of its requests a second.
    pub(crate) fn rates(&mut self, now: Seconds) -> Vec<(Box<[u8]>, f64)> {
        self.pass_time(now);
        let rate = |count| count * std::f64::consts::LN_2 / HALF_LIFE_SECONDS;
        self.counts.iter().map(|(key, &count)| (key.clone(), rate(count))).collect()
    }

    #[cold]
    fn sample(&mut self, key: &[u8], now: Seconds) {
        let weight = f64::from(self.mean_skip + 1);
        self.pass_time(now);
        if let Some(count) = self.counts.get_mut(key) {
            *count += weight;
        } else {
            if self.counts.len() >= MAX_KEYS {
                let mut counts: Vec<_> = self.counts.drain().collect();
                counts.select_nth_unstable_by(MAX_KEYS / 2, |a, b| b.1.total_cmp(&a.1));
                self.counts.extend(counts.into_iter().take(MAX_KEYS / 2));
            }
            self.counts.insert(key.into(), weight);
        }
        self.samples_this_second += 1;
        if self.samples_this_second == 2 * SAMPLES_PER_SECOND {
            (self.mean_skip, self.samples_this_second) =
                ((self.mean_skip * 2 + 1).min(1 << 16), SAMPLES_PER_SECOND);
        }
        // A fixed stride could fall in step with a client that goes round its keys.
        self.draws += 1;
        self.skip = fastrand::Rng::with_seed(self.draws).u32(..=2 * self.mean_skip);
    }

    fn pass_time(&mut self, now: Seconds) {
        let seconds = now.saturating_sub(self.second);
        if seconds > 0 {
            let kept = (-f64::from(seconds) / HALF_LIFE_SECONDS).exp2();
            self.counts.retain(|_, count| {
                *count *= kept;
                *count > 0.1
            });
            let requests = self.samples_this_second * (self.mean_skip + 1) / seconds;
            (self.mean_skip, self.samples_this_second, self.second) =
                (requests / SAMPLES_PER_SECOND, 0, now);
            self.skip = self.skip.min(2 * self.mean_skip);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hot_key_stands_out_from_a_flood_at_about_its_true_rate() {
        let mut hot = HotKeys::default();
        for request in 0..6_000_000u32 {
            let key = if request % 20 == 0 { [0; 4] } else { request.to_le_bytes() };
            hot.note(&key, 1000 + request / 100_000);
        }
        let (key, rate) = hot.rates(1059).into_iter().max_by(|a, b| a.1.total_cmp(&b.1)).unwrap();
        assert_eq!(*key, [0; 4]);
        assert!((4_000.0..6_000.0).contains(&rate), "{rate}");
        assert!(hot.counts.len() <= MAX_KEYS && hot.draws < 80_000);
    }
}
