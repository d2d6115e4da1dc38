//! The server's figures in Prometheus's text format.

use metrics::{counter, describe_counter, describe_gauge, gauge};
use metrics_exporter_prometheus::PrometheusBuilder;

use crate::server::node::Node;
use crate::server::stats::{Figure, figures};

/// Figures reach `metrics` only here, so requests pay nothing for it, and a program that embeds the
/// server keeps the global recorder for itself.
pub(super) fn render(node: &Node) -> String {
    let recorder = PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&recorder, || {
        describe_gauge!("tidecache_build_info", "The running version, as a label.");
        gauge!("tidecache_build_info", "version" => env!("CARGO_PKG_VERSION")).set(1);
        describe_gauge!("tidecache_origin_latency_seconds", "The estimated time to fetch a chunk.");
        for (origin, milliseconds) in node.latencies.all() {
            gauge!("tidecache_origin_latency_seconds", "origin" => String::from(origin))
                .set(f64::from(milliseconds) / 1e3);
        }
        for Figure { name, help, is_counter, value } in figures(node) {
            if is_counter {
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
    recorder.handle().render()
}
