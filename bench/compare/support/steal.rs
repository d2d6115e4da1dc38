//! The time that the host of a virtual machine takes from it. That inflates the ratios between two
//! servers, so a round that lost much is run again.

use std::fmt::Write;

use anyhow::{Context, Result, bail};
use parking_lot::Mutex;

/// A part fails when this many tries of one round have all been discarded.
const MAX_TRIES: usize = 20;

/// For each core, the ticks that the host has taken and the ticks in all.
pub struct Ticks(Vec<(u64, u64)>);

impl Ticks {
    pub fn now() -> Result<Self> {
        Self::parse(&std::fs::read_to_string("/proc/stat")?).context("cannot understand /proc/stat")
    }

    /// A core's eighth number is `steal`. Those after it are already counted in the first two.
    fn parse(stat: &str) -> Option<Self> {
        let core = |line: &str| {
            let numbers = line.split_whitespace().skip(1).take(8).map(|it| it.parse().ok());
            let ticks: Vec<u64> = numbers.collect::<Option<_>>()?;
            Some((*ticks.get(7)?, ticks.iter().sum()))
        };
        let cores = stat.lines().filter(|it| it.starts_with("cpu") && !it.starts_with("cpu "));
        cores.map(core).collect::<Option<_>>().map(Self)
    }

    /// Of the core that lost most, since idle cores would water a mean down.
    pub fn percent_stolen_since(&self, earlier: &Self) -> f64 {
        let percent = |(now, then): (&(u64, u64), &(u64, u64))| {
            100.0 * now.0.saturating_sub(then.0) as f64 / now.1.saturating_sub(then.1).max(1) as f64
        };
        self.0.iter().zip(&earlier.0).map(percent).fold(0.0, f64::max)
    }
}

/// Runs rounds, and keeps those in which the host took little.
pub struct StealFilter {
    max_percent: f64,
    /// What the host took in each round since the last summary, kept or not.
    percents: Mutex<Vec<f64>>,
}

impl StealFilter {
    pub fn new(max_percent: f64) -> Self {
        Self { max_percent, percents: Mutex::default() }
    }

    pub fn round<T>(&self, mut run: impl FnMut() -> Result<T>) -> Result<T> {
        self.first_quiet(|| {
            let (before, result) = (Ticks::now()?, run()?);
            Ok((result, Ticks::now()?.percent_stolen_since(&before)))
        })
    }

    fn first_quiet<T>(&self, mut run: impl FnMut() -> Result<(T, f64)>) -> Result<T> {
        for _ in 0..MAX_TRIES {
            let (result, percent) = run()?;
            self.percents.lock().push(percent);
            if percent <= self.max_percent {
                return Ok(result);
            }
            eprintln!("  discarded a round in which the host took {percent:.1}% of a core");
        }
        bail!(
            "the host took over {}% of a core in {MAX_TRIES} rounds in a row; \
             wait until it is quieter, or raise --max-steal",
            self.max_percent
        )
    }

    /// Describes a part of which the host took `percent`, as a Markdown list, and forgets its rounds.
    pub fn summary(&self, percent: f64) -> String {
        let rounds = std::mem::take(&mut *self.percents.lock());
        let mut list = format!("- The host took {percent:.1}% of a core during this part.\n");
        let discarded = rounds.iter().filter(|&&it| it > self.max_percent).count();
        if !rounds.is_empty() {
            let each: Vec<_> = rounds.iter().map(|it| format!("{it:.0}")).collect();
            let _ = writeln!(
                list,
                "- {discarded} of {} rounds lost over {}% and were discarded. The percent lost in each: {}",
                rounds.len(),
                self.max_percent,
                each.join(" ")
            );
        } else if percent > self.max_percent {
            list += "- That is too much to trust any time that it measured.\n";
        }
        list
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_share_is_of_the_worst_core_and_counts_guests_once() {
        let before = "cpu  9 9 9 9 9 9 9 9 9 9\ncpu0 100 0 0 0 0 0 0 50 0 0\n\
                      cpu1 0 0 0 70 0 0 0 0 0 0\nctxt 5\n";
        let after = "cpu  9 9 9 9 9 9 9 999 9 9\ncpu0 200 10 20 30 5 5 10 70 80 10\n\
                     cpu1 0 0 0 268 0 0 0 2 0 0\nctxt 6\n";
        let [before, after] = [before, after].map(|stat| Ticks::parse(stat).unwrap());
        assert_eq!(after.percent_stolen_since(&before), 10.0);
        assert_eq!(after.percent_stolen_since(&after), 0.0);
        assert!(Ticks::parse("cpu0 1 2 3\n").is_none());
        assert!(!Ticks::now().unwrap().0.is_empty());
    }

    #[test]
    fn a_round_over_the_limit_is_run_again_and_reported() {
        let (filter, mut rounds) =
            (StealFilter::new(5.0), [20.0, 5.1, 5.0].into_iter().enumerate());
        assert_eq!(filter.first_quiet(|| Ok(rounds.next().unwrap())).unwrap(), 2);
        let summary = filter.summary(9.0);
        assert!(summary.contains("2 of 3 rounds") && summary.ends_with(": 20 5 5\n"), "{summary}");
        assert!(filter.summary(9.0).contains("too much"));
    }

    #[test]
    fn a_host_that_stays_busy_ends_the_part() {
        let filter = StealFilter::new(5.0);
        let error = filter.first_quiet(|| Ok(((), 6.0))).unwrap_err();
        assert!(error.to_string().contains("--max-steal"));
        assert_eq!(filter.percents.lock().len(), MAX_TRIES);
    }
}
