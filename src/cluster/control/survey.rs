//! A map together with every member's measurements.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Refusal;
use crate::cluster::Cluster;
use crate::cluster::balance::{Layout, Node, Usage};
use crate::cluster::map::{Map, Member, NodeId};
use crate::cluster::meter::{PartitionLoad, Report};

pub(in crate::cluster) struct Survey {
    pub map: Arc<Map>,
    reports: BTreeMap<NodeId, Result<Report, String>>,
}

impl From<&PartitionLoad> for Usage {
    fn from(load: &PartitionLoad) -> Self {
        let PartitionLoad { items, bytes, bytes_per_second, .. } = *load;
        Self { partitions: 1, items, bytes, bytes_per_second: bytes_per_second.max(0.0) }
    }
}

impl Cluster {
    pub(in crate::cluster) async fn survey(&self) -> Result<Survey, Refusal> {
        let map = self.map().ok_or(Refusal::NoMap)?;
        let joined = |report: Report| match report.node {
            Some(_) => Ok(report),
            None => Err("it is still joining".to_owned()),
        };
        let reports = self.reports(&map).await.into_iter().map(|it| it.and_then(joined));
        let reports = map.members.iter().map(|it| it.id).zip(reports).collect();
        Ok(Survey { map, reports })
    }
}

impl Survey {
    /// A member's report, or why there is none.
    pub(in crate::cluster) fn report(&self, id: NodeId) -> Result<&Report, &str> {
        self.reports.get(&id).ok_or("it has only just joined")?.as_ref().map_err(String::as_str)
    }

    /// Each partition as its server sees it, or empty if that did not answer.
    pub(super) fn partitions(&self) -> Vec<Usage> {
        let mut all = vec![Usage { partitions: 1, ..Usage::default() }; self.map.owners.len()];
        for load in self.reports.values().flatten().flat_map(|report| &report.partitions) {
            if let Some(usage) = all.get_mut(usize::from(load.partition)) {
                *usage = load.into();
            }
        }
        all
    }

    /// The planner's input, and the member that each of its nodes is. They are the active members
    /// and those `joining`, and all must have answered.
    pub(in crate::cluster) fn layout(
        &self,
        joining: &[NodeId],
        leaving: &[NodeId],
    ) -> Result<(Layout, Vec<&Member>), Refusal> {
        let mut ids: Vec<_> = self.map.owners.iter().chain(joining).copied().collect();
        ids.sort_unstable();
        ids.dedup();
        let members: Vec<_> = ids.iter().filter_map(|&id| self.map.member(id)).collect();
        let node = |member: &&Member| {
            let report = self.report(member.id).map_err(|why| Refusal::Unreachable {
                name: member.profile.name.clone(),
                why: why.to_owned(),
            })?;
            Ok(Node {
                memory_bytes: report.memory_limit_bytes.max(1) as f64,
                network_bytes_per_second: member.profile.network_bytes_per_second as f64,
                draining: leaving.contains(&member.id),
            })
        };
        let nodes = members.iter().map(node).collect::<Result<_, Refusal>>()?;
        let owners = self.map.owners.iter().map(|id| ids.partition_point(|it| it < id)).collect();
        Ok((Layout { nodes, partitions: self.partitions(), owners }, members))
    }
}
