//! The `metrics` registry that `/metrics` is drawn from.
//!
//! Each server has its own, so a program that embeds one keeps the global recorder for itself.
//! Counters and gauges are copied into it at each scrape, so requests pay nothing for them.

use metrics::{
    Level, Metadata, Recorder, counter, describe_counter, describe_gauge, describe_histogram,
    gauge, histogram, with_local_recorder,
};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

use super::latency::BOUNDS_MICROS;
use super::{Figure, Figures};

pub(crate) struct Registry(PrometheusRecorder);

impl Registry {
    pub(super) fn new() -> Self {
        let bounds = BOUNDS_MICROS.map(|micros| micros as f64 / 1e6);
        Self(
            PrometheusBuilder::new().set_buckets(&bounds).expect("there are some").build_recorder(),
        )
    }

    pub(super) fn histogram(&self, name: &'static str, help: &'static str) -> metrics::Histogram {
        with_local_recorder(&self.0, || {
            describe_histogram!(name, help);
            histogram!(name)
        })
    }

    /// Sorts the histograms' samples into their buckets. They take memory until it is called.
    pub(crate) fn tidy(&self) {
        self.0.handle().run_upkeep();
    }

    /// Prometheus's text format.
    pub(crate) fn render(&self, figures: Figures) -> String {
        for (key, help, value) in figures.metrics {
            self.0.describe_gauge(key.name().to_owned().into(), None, help.into());
            self.0.register_gauge(&key, &Metadata::new("", Level::INFO, None)).set(value);
        }
        with_local_recorder(&self.0, || {
            figures.stats.into_iter().for_each(publish);
            for (name, help, seconds) in processor_times() {
                describe_gauge!(format!("tidecache_{name}_seconds_total"), help);
                gauge!(format!("tidecache_{name}_seconds_total")).set(seconds);
            }
        });
        // The registry's counters have no fractions, so it keeps these as gauges.
        self.0.handle().render().replace("_seconds_total gauge\n", "_seconds_total counter\n")
    }
}

fn publish(Figure { name, help, is_counter, value }: Figure) {
    if !is_counter {
        describe_gauge!(format!("tidecache_{name}"), help);
        return gauge!(format!("tidecache_{name}")).set(value as f64);
    }
    // Prometheus wants base units.
    let (name, value) = match name.rsplit_once('_') {
        Some((stem, "ms")) => (format!("{stem}_seconds"), value / 1000),
        Some((stem, "us")) => (format!("{stem}_seconds"), value / 1_000_000),
        _ => (name.to_owned(), value),
    };
    let name = format!("tidecache_{}_total", name.trim_start_matches("total_"));
    describe_counter!(name.clone(), help);
    counter!(name).absolute(value);
}

/// The name and meaning of each kind of processor time, and its seconds.
pub(crate) fn processor_times() -> impl Iterator<Item = (&'static str, &'static str, f64)> {
    let times = getrusage(UsageWho::RUSAGE_SELF).into_iter().flat_map(|usage| {
        [
            ("rusage_user", "Processor time outside the kernel.", usage.user_time()),
            ("rusage_system", "Processor time in the kernel.", usage.system_time()),
        ]
    });
    times.map(|(name, help, time)| (name, help, time.num_microseconds() as f64 / 1e6))
}
