//! Synthetic workloads: independent requests for keys of Zipf popularity.

use std::str::FromStr;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::{Action, Request, mix};
use crate::config::value;

/// Value sizes, spread log-uniformly over the keys.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Sizes {
    low: f64,
    high: f64,
}

impl Sizes {
    /// Sizes with this mean, of which the largest is 16 times the smallest.
    const fn around(mean: f64) -> Self {
        let low = mean * 4.0 * std::f64::consts::LN_2 / 15.0;
        Self { low, high: low * 16.0 }
    }

    pub(super) fn of(self, key: u64, seed: u64) -> u32 {
        if self.low == self.high {
            return self.low as u32;
        }
        let share = mix(key, !seed) as f64 / u64::MAX as f64;
        (self.low * (self.high / self.low).powf(share)).round() as u32
    }
}

impl FromStr for Sizes {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (low, high) = text.split_once("..").unwrap_or((text, text));
        let (low, high): (u32, u32) = (value::size(low, 1)?, value::size(high, 1)?);
        if low > high || (low == 0 && high > 0) {
            return Err("a range runs upwards from 1 or more, like 100..10k".to_owned());
        }
        Ok(Self { low: low.into(), high: high.into() })
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    pub name: &'static str,
    key_bytes: u32,
    value_bytes: Sizes,
    /// The relative weights of reads, writes and deletes.
    pub mix: [f64; 3],
    pub exponent: f64,
    ttl: u32,
}

const fn shape(
    name: &'static str,
    key_bytes: u32,
    value_bytes: Sizes,
    mix: [f64; 3],
    exponent: f64,
    ttl: u32,
) -> Shape {
    Shape { name, key_bytes, value_bytes, mix, exponent, ttl }
}

/// The figures are from the statistics in twitter/cache-trace, March 2020.
pub(crate) const SHAPES: [Shape; 6] = [
    shape("zipf", 20, Sizes { low: 100.0, high: 100.0 }, [100.0, 0.0, 0.0], 1.0, 0),
    shape("twitter52", 20, Sizes::around(273.0), [93.0, 6.0, 0.0], 1.21, 86_400),
    shape("twitter14", 96, Sizes::around(414.0), [65.0, 13.0, 22.0], 1.30, 86_400),
    shape("twitter19", 42, Sizes::around(101.0), [75.0, 25.0, 0.0], 0.74, 7 * 3600),
    shape("twitter23", 35, Sizes::around(224.0), [36.0, 61.0, 2.0], 0.27, 120),
    shape("twitter4", 67, Sizes::around(2439.0), [93.0, 7.0, 0.0], 1.10, 60),
];

/// `keys` and `rate` are at least 1, and the shape's exponent is finite and not negative.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Zipf {
    pub shape: Shape,
    pub keys: u64,
    pub requests: u64,
    /// Requests in a simulated second.
    pub rate: u64,
}

impl Zipf {
    pub(super) fn generate(self, seed: u64) -> impl Iterator<Item = Request> {
        let Shape { key_bytes, value_bytes, mix: [reads, writes, deletes], ttl, .. } = self.shape;
        let ranks = rand_distr::Zipf::new(self.keys as f64, self.shape.exponent)
            .expect("the command line checks the keys and the exponent");
        let mut rng = SmallRng::seed_from_u64(seed);
        (0..self.requests).map(move |nth| {
            let key = mix(rng.sample(ranks) as u64, 0);
            let action = match rng.random::<f64>() * (reads + writes + deletes) {
                draw if draw < reads => Action::Read,
                draw if draw < reads + writes => Action::Write,
                _ => Action::Delete,
            };
            let value_bytes = Some(value_bytes.of(key, seed));
            Request { action, key, key_bytes, value_bytes, time: nth / self.rate, ttl }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_preset_has_its_mix_and_its_skew() {
        let zipf = Zipf { shape: SHAPES[2], keys: 1000, requests: 100_000, rate: 1 };
        let share = |wanted: &dyn Fn(&Request) -> bool| {
            zipf.generate(1).filter(wanted).count() as f64 / 1e5
        };
        assert!((share(&|request| request.action == Action::Delete) - 0.22).abs() < 0.01);
        assert!((share(&|request| request.action == Action::Write) - 0.13).abs() < 0.01);
        let [first, second] = [1, 2].map(|rank| share(&|request| request.key == mix(rank, 0)));
        assert!(((first / second).log2() - 1.3).abs() < 0.05);
    }

    #[test]
    fn sizes_keep_their_mean_and_their_bounds() {
        let total: u32 = (0..50_000).map(|key| Sizes::around(273.0).of(key, 0)).sum();
        assert!((270..276).contains(&(total / 50_000)));
        let sizes: Sizes = "100..1k".parse().unwrap();
        assert!((0..5000).all(|key| (100..=1024).contains(&sizes.of(key, 3))));
        assert!(["9..1", "0..5", "..", "5g"].iter().all(|text| text.parse::<Sizes>().is_err()));
    }
}
