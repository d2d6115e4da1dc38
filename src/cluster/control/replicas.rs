//! Changing the number of replicas.

use serde::{Deserialize, Serialize};

use super::change::ensure_idle;
use super::{Control, Refusal, patiently};
use crate::cluster::balance::{Eviction, Node, Usage};
use crate::cluster::map::Map;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ReplicasOutcome {
    pub dry_run: bool,
    pub replicas_before: u8,
    pub replicas: u8,
    pub evicted_bytes: u64,
    pub evicted_items: u64,
}

fn check(map: &Map, replicas: u8) -> Result<(), Refusal> {
    ensure_idle(map)?;
    match map.active().count() {
        _ if replicas <= map.replicas() => Ok(()),
        _ if !map.is_upgraded() => Err(Refusal::NotUpgraded),
        active if active <= replicas.into() => Err(Refusal::TooFewNodes { replicas, active }),
        _ => Ok(()),
    }
}

/// What a node's own partitions lose once replicas have their part of its memory.
fn overflow((node, usage): (&Node, Usage)) -> Eviction {
    let bytes = (usage.bytes as f64 - (node.memory_bytes - node.reserved_bytes)).max(0.0);
    Eviction {
        bytes: bytes as u64,
        items: (usage.items as f64 * bytes / usage.bytes.max(1) as f64) as u64,
    }
}

impl Control {
    /// The owners fill the new replicas afterwards, and `status` tells how far they are.
    pub(crate) async fn set_replicas(
        &self,
        replicas: u8,
        dry_run: bool,
        evict: bool,
    ) -> Result<ReplicasOutcome, Refusal> {
        let (replicas_before, lost) = patiently(|| self.forecast_replicas(replicas)).await?;
        let Eviction { bytes, items } = lost;
        if !dry_run && replicas != replicas_before {
            if bytes > 0 && !evict {
                return Err(Refusal::WouldEvict { bytes, items });
            }
            self.membership
                .update(|map| check(map, replicas).map(|()| map.set_replicas(replicas)))
                .await?;
            tracing::info!(replicas, "changed the number of replicas");
        }
        Ok(ReplicasOutcome {
            dry_run,
            replicas_before,
            replicas,
            evicted_bytes: bytes,
            evicted_items: items,
        })
    }

    /// The present number, and what the new one would cost.
    async fn forecast_replicas(&self, replicas: u8) -> Result<(u8, Eviction), Refusal> {
        let survey = self.survey().await?;
        check(&survey.map, replicas)?;
        if replicas <= survey.map.replicas() {
            return Ok((survey.map.replicas(), Eviction::default()));
        }
        let (layout, members) = survey.layout_with(replicas, &[], &[])?;
        let overflows = layout.nodes.iter().zip(layout.usage(&layout.owners)).map(overflow);
        Ok((survey.map.replicas(), survey.eviction(&members, overflows.collect(), &[])?))
    }
}
