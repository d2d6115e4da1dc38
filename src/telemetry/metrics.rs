//! The `metrics` registry that `/metrics` is drawn from.
//!
//! Each server has its own, so a program that embeds one keeps the global recorder for itself.
//! Counters and gauges are copied into it at each scrape, so requests pay nothing for them.

use std::time::Duration;

use metrics::{
    Level, Metadata, Recorder, counter, describe_counter, describe_gauge, describe_histogram,
    gauge, histogram, with_local_recorder,
};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use parking_lot::Mutex;

use super::latency::BOUNDS_MICROS;
use super::{Figure, Figures};

const DURATIONS: &str = "tidecache_request_duration_seconds";

pub(crate) struct Registry {
    /// Its histogram can lose samples that arrive while it is being read, hence the lock.
    recorder: Mutex<PrometheusRecorder>,
    /// Requests' times that have yet to go into the histogram.
    pub(super) samples: Mutex<Vec<Duration>>,
}

impl Registry {
    pub(super) fn new() -> Self {
        let bounds = BOUNDS_MICROS.map(|micros| micros as f64 / 1e6);
        let builder = PrometheusBuilder::new().set_buckets(&bounds).expect("there are some");
        Self { recorder: Mutex::new(builder.build_recorder()), samples: Mutex::default() }
    }

    /// Sorts the samples into their buckets, unless a scrape is doing that.
    pub(crate) fn tidy(&self) {
        if let Some(recorder) = self.recorder.try_lock() {
            with_local_recorder(&*recorder, || self.publish_samples());
            recorder.handle().run_upkeep();
        }
    }

    fn publish_samples(&self) {
        let (samples, histogram) =
            (std::mem::take(&mut *self.samples.lock()), histogram!(DURATIONS));
        samples.into_iter().for_each(|took| histogram.record(took));
    }

    /// Prometheus's text format.
    pub(crate) fn render(&self, figures: Figures) -> String {
        let recorder = self.recorder.lock();
        for (key, help, value) in figures.metrics {
            recorder.describe_gauge(key.name().to_owned().into(), None, help.into());
            recorder.register_gauge(&key, &Metadata::new("", Level::INFO, None)).set(value);
        }
        with_local_recorder(&*recorder, || {
            let help =
                "Time from reading requests to writing their replies, for a sample of reads.";
            describe_histogram!(DURATIONS, help);
            self.publish_samples();
            figures.stats.into_iter().for_each(publish);
            for (name, help, seconds) in processor_times() {
                describe_gauge!(format!("tidecache_{name}_seconds_total"), help);
                gauge!(format!("tidecache_{name}_seconds_total")).set(seconds);
            }
        });
        // The registry's counters have no fractions, so it keeps these as gauges.
        let text = recorder.handle().render();
        text.trim_end().replace("_seconds_total gauge\n", "_seconds_total counter\n") + "\n"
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
