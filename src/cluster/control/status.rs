//! How the cluster stands, and cancelling its plan.

use std::collections::{HashMap, HashSet};

use serde::{Deserialize, Serialize};

use super::{Control, Refusal, Survey, patiently};
use crate::cluster::UpdateError;
use crate::cluster::balance::Usage;
use crate::cluster::balance::meter::Report;
use crate::cluster::map::{Member, NodeId, Plan, Role};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    pub epoch: u64,
    pub partitions: usize,
    pub coordinator: Option<String>,
    /// Whether a dead node would be replaced with no operator.
    #[serde(default)]
    pub fails_over: bool,
    /// Why the node that was asked cannot reach the voters or etcd.
    #[serde(default)]
    pub problem: Option<String>,
    /// The further copies that each partition should have, and how many partitions have fewer.
    #[serde(default)]
    pub replicas: u8,
    #[serde(default)]
    pub partitions_short_of_replicas: usize,
    pub nodes: Vec<NodeStatus>,
    /// The names of nodes that were active when they stopped, and will be again when they start.
    #[serde(default)]
    pub absent_nodes: Vec<String>,
    /// The running plan, or else the last one.
    pub plan: Option<PlanStatus>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub partition_details: Option<Vec<PartitionStatus>>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct NodeStatus {
    pub id: NodeId,
    pub name: String,
    pub address: String,
    pub role: Role,
    pub automatic: bool,
    pub reachable: bool,
    /// Why it is not reachable, or does not serve.
    pub problem: Option<String>,
    /// Of the newest map that it has.
    pub epoch: Option<u64>,
    pub partitions: usize,
    pub items: u64,
    pub bytes: u64,
    pub bytes_per_second: u64,
    pub memory_limit_bytes: u64,
    pub network_limit_bytes_per_second: u64,
    #[serde(default)]
    pub zone: Option<String>,
    /// Whether it is one of those that decide which map comes next.
    #[serde(default)]
    pub votes: bool,
    /// The partitions of which it is a replica, and their memory.
    #[serde(default)]
    pub replica_partitions: usize,
    #[serde(default)]
    pub replica_bytes: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct PartitionStatus {
    pub owner: NodeId,
    pub moving_to: Option<NodeId>,
    #[serde(default)]
    pub replicas: Vec<NodeId>,
    pub items: u64,
    pub bytes: u64,
    pub bytes_per_second: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct PlanStatus {
    pub id: u64,
    pub purpose: String,
    pub state: PlanState,
    pub moves_made: usize,
    pub total_moves: usize,
    pub bytes_moved: u64,
    pub total_bytes: u64,
    pub failure: Option<String>,
    /// The names of unreachable nodes without which it cannot end.
    pub waiting_for: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum PlanState {
    Running,
    Done,
    Cancelled,
    Failed,
}

impl From<&Plan> for PlanStatus {
    fn from(plan: &Plan) -> Self {
        let state = if !plan.moves.is_empty() {
            PlanState::Running
        } else if plan.failure.is_some() {
            PlanState::Failed
        } else if plan.moves_made < plan.total_moves {
            PlanState::Cancelled
        } else {
            PlanState::Done
        };
        Self {
            id: plan.id,
            purpose: plan.purpose.clone(),
            state,
            moves_made: plan.moves_made,
            total_moves: plan.total_moves,
            bytes_moved: plan.bytes_moved,
            total_bytes: plan.total_bytes,
            failure: plan.failure.clone(),
            waiting_for: Vec::new(),
        }
    }
}

impl Control {
    pub(crate) async fn status(&self, with_partitions: bool) -> Result<Status, Refusal> {
        let survey = patiently(|| self.survey()).await?;
        let map = &survey.map;
        let mut owned = HashMap::new();
        map.owners.iter().for_each(|&id| *owned.entry(id).or_default() += 1);
        let node = |it: &Member| survey.node_status(it, owned.get(&it.id).copied().unwrap_or(0));
        let coordinator = self.membership.coordinator().and_then(|id| map.member(id));
        Ok(Status {
            epoch: map.epoch,
            partitions: map.owners.len(),
            coordinator: coordinator.map(|it| it.profile.name.clone()),
            fails_over: map.protects_all() && self.membership.can_commit(),
            problem: self.membership.faults.map_store.cause(),
            replicas: map.replicas(),
            partitions_short_of_replicas: map
                .partitions()
                .filter(|&it| map.is_short_of_replicas(it))
                .count(),
            nodes: map.members.iter().map(node).collect(),
            absent_nodes: map
                .departures
                .iter()
                .filter(|it| it.was_active)
                .map(|it| it.name.clone())
                .collect(),
            plan: survey.plan_status(),
            partition_details: with_partitions.then(|| survey.partition_statuses()),
        })
    }

    /// Tells the sources to drop the moves that they have not made. `None` if no plan is running.
    pub(crate) async fn cancel(&self) -> Result<Option<PlanStatus>, Refusal> {
        patiently(|| async { self.ownership.map().ok_or(Refusal::NoMap) }).await?;
        let cancelled = self.membership.update(|map| {
            let running = map.plan.as_mut().filter(|plan| !plan.moves.is_empty());
            running.map(|plan| plan.cancelled = true).ok_or(())
        });
        match cancelled.await {
            Ok(map) => Ok(map.plan.as_ref().map(PlanStatus::from).inspect(|plan| {
                tracing::info!(plan = plan.id, purpose = plan.purpose, "cancelling a plan");
            })),
            Err(UpdateError::Refused(())) => Ok(None),
            Err(UpdateError::Unavailable(why)) => Err(Refusal::Unavailable(why)),
        }
    }
}

impl Survey {
    fn node_status(&self, member: &Member, partitions: usize) -> NodeStatus {
        let (report, profile) = (self.report(member.id), &member.profile);
        let usage = report.map(Report::usage).unwrap_or_default();
        let first_owner = self.map.member(self.map.owners[0]);
        let differs = first_owner.is_some_and(|it| it.profile.prefixes != profile.prefixes);
        NodeStatus {
            id: member.id,
            name: profile.name.clone(),
            address: profile.address.clone(),
            role: member.role,
            automatic: member.automatic,
            reachable: report.is_ok(),
            problem: match report {
                Ok(report) if !report.serving => Some("it has no lease".to_owned()),
                Ok(_) => differs.then(|| "it declares other cooperative prefixes".to_owned()),
                Err(why) => Some(why.to_owned()),
            },
            epoch: report.ok().map(|it| it.epoch),
            partitions,
            items: usage.items,
            bytes: usage.bytes,
            bytes_per_second: usage.bytes_per_second as u64,
            memory_limit_bytes: report.map_or(profile.memory_bytes, |it| it.memory_limit_bytes),
            network_limit_bytes_per_second: profile.network_bytes_per_second,
            zone: Some(profile.zone.clone()).filter(|it| !it.is_empty()),
            votes: self.map.leader == Some(member.id)
                || self.map.group.as_ref().is_some_and(|it| it.voters.contains(&member.id)),
            replica_partitions: self
                .map
                .partitions()
                .filter(|&it| self.map.in_step(it).contains(&member.id))
                .count(),
            replica_bytes: self.room(member.id).map_or(0, |it| it.replica_bytes),
        }
    }

    fn plan_status(&self) -> Option<PlanStatus> {
        let plan = self.map.plan.as_ref()?;
        let parties =
            plan.moves.iter().flat_map(|it| [Some(it.from), Some(it.to), self.map.leader]);
        let needed: HashSet<_> = parties.flatten().collect();
        let is_missed = |it: &&Member| needed.contains(&it.id) && self.report(it.id).is_err();
        let missed = self.map.members.iter().filter(is_missed).map(|it| it.profile.name.clone());
        let mut status = PlanStatus { waiting_for: missed.collect(), ..plan.into() };
        for it in plan.moves.iter().filter(|it| self.has_arrived(it)) {
            status.moves_made += 1;
            status.bytes_moved += it.bytes;
        }
        Some(status)
    }

    fn partition_statuses(&self) -> Vec<PartitionStatus> {
        let status = |(usage, partition): (Usage, _)| PartitionStatus {
            owner: self.map.owner(partition),
            replicas: self.map.in_step(partition).to_vec(),
            moving_to: None,
            items: usage.items,
            bytes: usage.bytes,
            bytes_per_second: usage.bytes_per_second as u64,
        };
        let mut all: Vec<_> =
            self.partitions().into_iter().zip(self.map.partitions()).map(status).collect();
        for it in self.map.moves() {
            all[usize::from(it.partition)].moving_to = Some(it.to);
        }
        all
    }
}
