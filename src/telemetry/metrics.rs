//! The server's figures in Prometheus's text format.

use metrics::{counter, describe_counter, describe_gauge, gauge};
use metrics_exporter_prometheus::PrometheusBuilder;

use super::latency::Histogram;
use crate::cluster::map::Role;
use crate::server::credentials;
use crate::server::node::Node;
use crate::server::stats::{Figure, figures, origin_faults, processor_times, role};

/// Figures reach `metrics` only here, so requests pay nothing for it, and a program that embeds the
/// server keeps the global recorder for itself.
pub(crate) fn render(node: &Node) -> String {
    let recorder = PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&recorder, || {
        describe_gauge!("tidecache_build_info", "The running version, as a label.");
        gauge!("tidecache_build_info", "version" => env!("CARGO_PKG_VERSION")).set(1);
        if let Some(ours) = node.cluster.as_deref().map(role) {
            describe_gauge!(
                "tidecache_cluster_role",
                "1 for this node's role, and 0 for the others."
            );
            for it in Role::ALL {
                gauge!("tidecache_cluster_role", "role" => it.name())
                    .set(u8::from(ours == Some(it)));
            }
        }
        describe_gauge!("tidecache_origin_latency_seconds", "The estimated time to fetch a chunk.");
        for (origin, milliseconds) in node.latencies.all() {
            gauge!("tidecache_origin_latency_seconds", "origin" => String::from(origin))
                .set(f64::from(milliseconds) / 1e3);
        }
        describe_gauge!("tidecache_origin_failing", "1 while the origin cannot be read from.");
        for (origin, stands) in origin_faults(node) {
            gauge!("tidecache_origin_failing", "origin" => origin.to_owned()).set(u8::from(stands));
        }
        for (name, help, value) in credentials::gauges(node) {
            describe_gauge!(format!("tidecache_{name}"), help);
            gauge!(format!("tidecache_{name}")).set(value as f64);
        }
        for Figure { name, help, is_counter, value } in figures(node) {
            if is_counter {
                // Prometheus wants base units.
                let (name, value) = match name.rsplit_once('_') {
                    Some((stem, "ms")) => (format!("{stem}_seconds"), value / 1000),
                    Some((stem, "us")) => (format!("{stem}_seconds"), value / 1_000_000),
                    _ => (name.to_owned(), value),
                };
                let name = format!("tidecache_{}_total", name.trim_start_matches("total_"));
                describe_counter!(name.clone(), help);
                counter!(name).absolute(value);
            } else {
                let name = format!("tidecache_{name}");
                describe_gauge!(name.clone(), help);
                gauge!(name).set(value as f64);
            }
        }
    });
    recorder.handle().render() + &processor() + &latency(&node.latency.histogram())
}

/// `metrics` has no counters with fractions.
fn processor() -> String {
    let lines = |(name, help, seconds)| {
        let name = format!("tidecache_{name}_seconds_total");
        format!("# HELP {name} {help}\n# TYPE {name} counter\n{name} {seconds}\n\n")
    };
    processor_times().map(lines).collect()
}

/// `metrics` builds histograms only from single samples, and these are counted already.
fn latency(histogram: &Histogram) -> String {
    const NAME: &str = "tidecache_request_duration_seconds";
    let help = "Time from reading requests to writing their replies, for a sample of reads.";
    let bounds = histogram.bounds_micros.iter().map(|&micros| (micros as f64 / 1e6).to_string());
    let (mut text, mut total) = (format!("# HELP {NAME} {help}\n# TYPE {NAME} histogram\n"), 0);
    for (bound, count) in bounds.chain(["+Inf".to_owned()]).zip(&histogram.counts) {
        total += count;
        text += &format!("{NAME}_bucket{{le=\"{bound}\"}} {total}\n");
    }
    text + &format!("{NAME}_sum {}\n{NAME}_count {total}\n", histogram.total_seconds)
}
