//! How long each origin takes to deliver a chunk.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use parking_lot::RwLock;

use crate::base::MAX_ORIGINS;
pub(crate) use crate::base::chunk_key::MAX_LATENCY_MS;

/// The weight of the past in the moving average.
const SMOOTHING: f32 = 0.9;

pub(crate) type OriginId = u8;

/// Moves an estimate, which is NaN while there is none, towards a measurement.
pub(super) fn smoothed(estimate: f32, measured_ms: f32) -> f32 {
    if estimate.is_nan() {
        measured_ms
    } else {
        SMOOTHING * estimate + (1.0 - SMOOTHING) * measured_ms
    }
}

#[derive(Default)]
struct Names {
    ids: HashMap<Box<str>, OriginId>,
    by_id: Vec<Box<str>>,
}

/// One node's estimates, in milliseconds.
pub(crate) struct Latencies {
    names: RwLock<Names>,
    estimates: [AtomicU32; MAX_ORIGINS],
    /// The first ids belong to origins with a configured estimate.
    configured: usize,
}

impl Latencies {
    /// Takes each configured origin with its starting estimate, if it has one.
    pub(crate) fn new<'a>(origins: impl Iterator<Item = (&'a str, Option<f32>)> + Clone) -> Self {
        let estimates = std::array::from_fn(|_| f32::NAN.to_bits().into());
        let mut latencies = Self { names: RwLock::default(), estimates, configured: 0 };
        for (name, estimate) in origins.clone() {
            if let Some(estimate) = estimate {
                latencies.measured(name, estimate);
            }
        }
        latencies.configured = latencies.names.get_mut().by_id.len();
        for (name, _) in origins {
            latencies.id(name);
        }
        latencies
    }

    pub(super) fn id(&self, name: &str) -> Option<OriginId> {
        if let Some(&id) = self.names.read().ids.get(name) {
            return Some(id);
        }
        let mut names = self.names.write();
        let next = OriginId::try_from(names.by_id.len()).ok()?;
        let id = *names.ids.entry(name.into()).or_insert(next);
        if id == next {
            names.by_id.push(name.into());
        }
        Some(id)
    }

    pub(super) fn name(&self, id: OriginId) -> Box<str> {
        self.names.read().by_id[usize::from(id)].clone()
    }

    /// NaN if nothing is known.
    #[inline]
    pub(super) fn of(&self, id: OriginId) -> f32 {
        f32::from_bits(self.estimates[usize::from(id)].load(Relaxed))
    }

    pub(super) fn estimate(&self, name: &str) -> Option<f32> {
        self.names.read().ids.get(name).map(|&id| self.of(id)).filter(|it| !it.is_nan())
    }

    fn blend(&self, id: OriginId, measured_ms: f32) {
        let estimate = smoothed(self.of(id), measured_ms.clamp(0.0, MAX_LATENCY_MS));
        self.estimates[usize::from(id)].store(estimate.to_bits(), Relaxed);
    }

    /// A fetch was timed, by this node or by a client that reports it.
    pub(crate) fn measured(&self, name: &str, milliseconds: f32) {
        self.id(name).into_iter().for_each(|id| self.blend(id, milliseconds));
    }

    /// This long passed between a miss and its `set`. A client may hold its `set`s until the slowest
    /// chunk has come, so a configured estimate is trusted over this.
    pub(super) fn inferred(&self, id: OriginId, milliseconds: f32) {
        if usize::from(id) >= self.configured {
            self.blend(id, milliseconds);
        }
    }

    /// Each origin that has an estimate.
    pub(crate) fn all(&self) -> Vec<(Box<str>, f32)> {
        let names = self.names.read();
        let all = names.by_id.iter().zip(0..=OriginId::MAX);
        let all = all.map(|(name, id)| (name.clone(), self.of(id)));
        all.filter(|(_, estimate)| !estimate.is_nan()).collect()
    }
}
