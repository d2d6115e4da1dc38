//! Where the server calls on coded caching.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::read_through::Objects;
use super::samplex::Samplex;
use crate::base::Clock;
use crate::cluster::Features;
use crate::config::CodedConfig;
use crate::store::Eviction;
use crate::telemetry::{Counts, Figures, Rows, Source, report};

struct Coded {
    samplex: Arc<Samplex>,
    objects: Option<Arc<Objects>>,
    /// A chunk's miss takes back some of what the hits before it saved, but a counter must not fall.
    most_saved_ms: AtomicU64,
}

/// Hooks coded caching into a server, and returns the policy that it may evict by.
pub(crate) fn install(
    features: &mut Features,
    config: &CodedConfig,
    clock: Clock,
) -> Result<Eviction, String> {
    let samplex = Samplex::new(config, clock);
    let (eviction, latencies) = (samplex.eviction(), Arc::clone(&samplex.options.latencies));
    let objects = Objects::new(config, &latencies)?;
    if let Some(objects) = &objects {
        features.read_through = Some(objects.clone());
    }
    features.note_origin_latency = Some(Box::new(move |origin, milliseconds| {
        latencies.measured(origin, milliseconds);
        latencies.estimate(origin).is_some()
    }));
    features.sources.push(Arc::new(Coded { samplex, objects, most_saved_ms: AtomicU64::new(0) }));
    Ok(eviction)
}

impl Source for Coded {
    fn report(&self, figures: &mut Figures) {
        let faults = || self.objects.iter().flat_map(|it| &it.faults);
        let failing = faults().filter(|(_, fault)| fault.stands()).count();
        figures.gauge("origins_failing", "Origins that cannot be read from.", failing as u64);
        figures.counts(self.objects.as_ref().map_or(&Counts::default(), |it| &it.counts));
        for (origin, fault) in faults() {
            let help = "1 while the origin cannot be read from.";
            figures.metric("origin_failing", help, &[("origin", origin)], fault.stands().into());
        }
        for (origin, milliseconds) in self.samplex.options.latencies.all() {
            let (help, seconds) =
                ("The estimated time to fetch a chunk.", f64::from(milliseconds) / 1e3);
            figures.metric("origin_latency_seconds", help, &[("origin", &origin)], seconds);
        }
        let Some((totals, bytes)) = self.samplex.totals() else { return };
        let saved = totals.saved_ms.round() as u64;
        figures.gauge("coded_bytes", "Memory in chunks of erasure-coded items.", bytes);
        report! { figures.counter:
            "coded_requests" "Requests for erasure-coded items." => totals.requests,
            "coded_saved_ms" "Waiting that cached chunks saved." => self.most_saved_ms.fetch_max(saved, Relaxed).max(saved),
            "coded_waited_ms" "Waiting for missing chunks." => totals.waited_ms.round() as u64,
            "coded_decisions" "Times that the solver shared out room." => totals.decisions,
        }
    }

    fn group(&self, name: &[u8]) -> Option<Rows> {
        let row = |(name, ms)| (format!("{name}:latency_ms"), format!("{ms:.3}"));
        (name == b"origins")
            .then(|| self.samplex.options.latencies.all().into_iter().map(row).collect())
    }
}
