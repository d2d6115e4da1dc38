//! A map together with every member's measurements.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Control, Refusal};
use crate::cluster::balance::meter::{Report, Room};
use crate::cluster::balance::{Eviction, Layout, Node, Usage};
use crate::cluster::map::{Map, Member, Move, NodeId};

/// How much more an item counts for against `-I` than it takes in memory, at most.
const ITEM_LIMIT_OVERHEAD_BYTES: usize = 64;

pub(in crate::cluster) struct Survey {
    pub map: Arc<Map>,
    reports: BTreeMap<NodeId, Result<Report, String>>,
}

impl Control {
    pub(in crate::cluster) async fn survey(&self) -> Result<Survey, Refusal> {
        let map = self.ownership.map().ok_or(Refusal::NoMap)?;
        let joined = |report: Report| match report.node {
            Some(_) => Ok(report),
            None => Err("it is still joining".to_owned()),
        };
        let reports = self.meter.reports(&map).await.into_iter().map(|it| it.and_then(joined));
        let reports = map.members.iter().map(|it| it.id).zip(reports).collect();
        Ok(Survey { map, reports })
    }
}

impl Survey {
    /// A member's report, or why there is none.
    pub(in crate::cluster) fn report(&self, id: NodeId) -> Result<&Report, &str> {
        self.reports.get(&id).ok_or("it has only just joined")?.as_ref().map_err(String::as_str)
    }

    pub(super) fn room(&self, id: NodeId) -> Option<&Room> {
        self.report(id).ok()?.room.as_ref()
    }

    /// What `to` would drop of the items that `moves` bring it, because its `-I` is lower.
    pub(super) fn oversized(&self, moves: &[Move], to: NodeId) -> Eviction {
        let mut taken = BTreeMap::<NodeId, u64>::new();
        for it in moves.iter().filter(|it| it.to == to) {
            *taken.entry(it.from).or_default() += it.bytes;
        }
        let dropped = |(from, bytes): (NodeId, u64)| {
            let limit = self.room(to)?.max_item_bytes;
            let source = self.room(from).filter(|it| it.max_item_bytes > limit)?;
            let share = bytes as f64 / self.report(from).ok()?.usage().bytes.max(1) as f64;
            let sizes = source.item_sizes.iter();
            let large =
                sizes.filter(|(size, _)| size.saturating_add(ITEM_LIMIT_OVERHEAD_BYTES) > limit);
            let part = |&(size, count): &(usize, u64)| Eviction {
                bytes: (size as f64 * count as f64 * share).ceil() as u64,
                items: (count as f64 * share).ceil() as u64,
            };
            Some(large.map(part).sum::<Eviction>())
        };
        taken.into_iter().filter_map(dropped).sum()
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

    /// Whether a move's target serves the partition already, which the map records only later.
    pub(super) fn has_arrived(&self, it: &Move) -> bool {
        self.report(it.to).is_ok_and(|report| {
            report.partitions.binary_search_by_key(&it.partition, |load| load.partition).is_ok()
        })
    }

    /// The planner's input, and the member that each of its nodes is. They are the active members
    /// and those `joining`, and all must have answered.
    pub(in crate::cluster) fn layout(
        &self,
        joining: &[NodeId],
        leaving: &[NodeId],
    ) -> Result<(Layout, Vec<&Member>), Refusal> {
        self.layout_with(self.map.replicas(), joining, leaving)
    }

    /// The same with any number of replicas. They take their part of each node's memory.
    pub(super) fn layout_with(
        &self,
        replicas: u8,
        joining: &[NodeId],
        leaving: &[NodeId],
    ) -> Result<(Layout, Vec<&Member>), Refusal> {
        let mut ids: Vec<_> = self.map.owners.iter().chain(joining).copied().collect();
        ids.sort_unstable();
        ids.dedup();
        let members: Vec<_> = ids.iter().filter_map(|&id| self.map.member(id)).collect();
        let partitions = self.partitions();
        let total: Usage = partitions.iter().copied().sum();
        let item_bytes =
            if total.items > 0 { total.bytes as f64 / total.items as f64 } else { f64::MAX };
        let rooms = ids.iter().filter_map(|&id| self.room(id));
        let slack_per_shard = rooms.map(|it| it.slack_bytes / it.shards.max(1)).max().unwrap_or(0);
        let copies = (usize::from(replicas) + 1)
            .min(members.len().saturating_sub(leaving.len()))
            .max(1) as f64;
        let node = |member: &&Member| {
            let report = self.report(member.id).map_err(|why| Refusal::Unreachable {
                name: member.profile.name.clone(),
                why: why.to_owned(),
            })?;
            let overdraft_bytes = report.room.as_ref().map_or(0, |it| it.max_overdraft_bytes);
            Ok(Node {
                memory_bytes: report.memory_limit_bytes.max(1) as f64 / copies,
                reserved_bytes: report.reserved_bytes(slack_per_shard, item_bytes) / copies,
                overdraft_bytes: overdraft_bytes as f64,
                network_bytes_per_second: member.profile.network_bytes_per_second as f64,
                draining: leaving.contains(&member.id),
            })
        };
        let nodes = members.iter().map(node).collect::<Result<_, Refusal>>()?;
        let owners = self.map.owners.iter().map(|id| ids.partition_point(|it| it < id)).collect();
        Ok((Layout { nodes, partitions, owners }, members))
    }
}
