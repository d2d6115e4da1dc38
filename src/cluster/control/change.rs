//! Adding nodes, removing them and rebalancing: from a request to a plan in the map.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Control, PlanStatus, Refusal, Survey, patiently};
use crate::cluster::balance::{Eviction, Layout, Scheme, Usage};
use crate::cluster::map::{Map, Member, Move, NodeId, Role};

/// With more pairs of a node and a partition than this, planning would hold up the heartbeats.
const PLAN_IN_PLACE: usize = 1 << 18;
/// A plan's purpose travels with every map, so it names only so many nodes.
const NAMES_SHOWN: usize = 8;

/// Nodes are given by cluster address or by name.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Action {
    Add(Vec<String>),
    Remove(Vec<String>),
    Rebalance(Scheme),
}

#[derive(Clone, Debug)]
pub(crate) struct Change {
    pub action: Action,
    pub dry_run: bool,
    /// Allows evictions.
    pub evict: bool,
    /// Expels unreachable nodes that are to be removed.
    pub force: bool,
    pub asker: Asker,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Asker {
    Operator,
    AutoScaling,
    /// A node that is due a share.
    Node,
}

/// What a change has started, or in a dry run would start.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Outcome {
    pub dry_run: bool,
    pub total_moves: usize,
    pub total_bytes: u64,
    pub evicted_bytes: u64,
    pub evicted_items: u64,
    /// The names of unreachable nodes that lose their membership, and their items with it.
    pub expelled: Vec<String>,
    /// Nodes that were gone already, and will now come back as new nodes do.
    #[serde(default)]
    pub forgotten: Vec<String>,
    /// Each node's part once the moves are made.
    pub nodes: Vec<Forecast>,
    pub plan: Option<PlanStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Forecast {
    pub name: String,
    pub partitions_before: usize,
    pub partitions: usize,
    pub bytes: u64,
    pub bytes_per_second: u64,
}

impl Control {
    /// Starts a change. The sources carry it out, and `status` tells how far they are.
    pub(crate) async fn change(&self, change: &Change) -> Result<Outcome, Refusal> {
        patiently(|| self.try_change(change)).await
    }

    async fn try_change(&self, change: &Change) -> Result<Outcome, Refusal> {
        let mut survey = self.survey().await?;
        let mut outcome = Outcome { dry_run: change.dry_run, ..Outcome::default() };
        if let Action::Remove(nodes) = &change.action
            && resolve(&survey.map, nodes).is_err()
            && nodes.iter().all(|it| {
                resolve(&survey.map, std::slice::from_ref(it)).is_ok()
                    || has_departed(&survey.map, it)
            })
            && !nodes.is_empty()
        {
            return Box::pin(self.remove_departed(change, nodes)).await;
        }
        let (verb, scheme, mut named) = match &change.action {
            Action::Add(nodes) => ("add", Scheme::Hotspot, resolve(&survey.map, nodes)?),
            Action::Remove(nodes) => ("remove", Scheme::Hotspot, resolve(&survey.map, nodes)?),
            Action::Rebalance(scheme) => ("rebalance", *scheme, Vec::new()),
        };
        let removing = matches!(change.action, Action::Remove(_));
        if removing && change.force {
            let lost: Vec<_> = named.extract_if(.., |id| survey.report(*id).is_err()).collect();
            if !lost.is_empty() {
                let before = Arc::clone(&survey.map);
                self.expel(&mut survey, &lost, &named, change.dry_run).await?;
                // A recovery also expels those that are known to have stopped.
                let is_gone = |it: &&Member| {
                    lost.contains(&it.id) || survey.map.namesake(&it.profile).is_none()
                };
                outcome.expelled = before
                    .members
                    .iter()
                    .filter(is_gone)
                    .map(|it| it.profile.name.clone())
                    .collect();
                if named.is_empty() {
                    return Ok(outcome);
                }
            }
        }
        let map = &survey.map;
        ensure_idle(map)?;

        let changes_role = |id: &NodeId| map.owners.contains(id) == removing;
        let changing: Vec<_> = named.iter().copied().filter(changes_role).collect();
        let mut moves = Vec::new();
        if named.is_empty() || !changing.is_empty() {
            let (joining, leaving) =
                if removing { (&[][..], &changing[..]) } else { (&changing[..], &[][..]) };
            let (layout, members) = survey.layout(joining, leaving)?;
            match members.len() - leaving.len() {
                0 => return Err(Refusal::LastNode),
                count if count > map.owners.len() => {
                    return Err(Refusal::TooManyNodes(map.owners.len()));
                }
                _ => {}
            }
            let owners = plan(&layout, scheme).await?;
            let place = |id: &NodeId| members.iter().position(|it| it.id == *id);
            let replicas = || {
                map.partitions()
                    .map(|it| map.in_step(it).iter().filter_map(place).collect())
                    .collect::<Vec<_>>()
            };
            let may_swap = change.action == Action::Rebalance(Scheme::Hotspot)
                && change.asker != Asker::Node
                && map.replicas() > 0;
            let swapped = may_swap.then(|| layout.swaps(&replicas(), &owners)).flatten();
            let overflow = if swapped.is_some() { Vec::new() } else { layout.evictions(&owners) };
            moves = outcome.describe(&layout, &members, swapped.as_ref().unwrap_or(&owners));
            let eviction = survey.eviction(&members, overflow, &moves)?;
            (outcome.evicted_bytes, outcome.evicted_items) = (eviction.bytes, eviction.items);
        }
        // An operator's `add` keeps a node that automatic scaling would have drained.
        let adopted =
            |&id: &NodeId| map.member(id).is_some_and(|it| it.automatic || it.is_returning());
        if change.dry_run || (moves.is_empty() && !named.iter().any(adopted)) {
            return Ok(outcome);
        }
        if outcome.evicted_bytes > 0 && !change.evict {
            let (bytes, items) = (outcome.evicted_bytes, outcome.evicted_items);
            return Err(Refusal::WouldEvict { bytes, items });
        }

        let purpose = purpose(verb, names(map, &changing), change.asker != Asker::Operator);
        let started = self.membership.update(|next| {
            ensure_idle(next)?;
            if (next.cluster, &next.owners) != (map.cluster, &map.owners) {
                return Err(Refusal::Overtaken);
            }
            if change.asker != Asker::Operator && next.awaits_return() {
                return Err(Refusal::Overtaken);
            } else if !moves.is_empty() {
                next.forget_shares();
            }
            for &id in &named {
                let member = next.member_mut(id).ok_or(Refusal::Overtaken)?;
                member.automatic = change.asker == Asker::AutoScaling
                    || (change.asker == Asker::Node && member.automatic);
                (member.wants_share, member.share) = (false, Vec::new());
                if changing.contains(&id) {
                    member.role = if removing { Role::Draining } else { Role::Active };
                }
            }
            if !moves.is_empty() {
                next.start_plan(purpose.clone(), moves.clone());
            }
            Ok(())
        });
        let started = started.await?;
        if !moves.is_empty() {
            let Outcome { total_moves: moves, total_bytes: bytes, evicted_items, .. } = outcome;
            let plan = started.plan.as_ref().map(|it| it.id);
            tracing::info!(plan, purpose, moves, bytes, evicted_items, "started a plan");
            outcome.plan = started.plan.as_ref().map(PlanStatus::from);
        }
        Ok(outcome)
    }

    /// A node that has left or been expelled needs no draining, but is not to become active again.
    async fn remove_departed(&self, change: &Change, nodes: &[String]) -> Result<Outcome, Refusal> {
        let map = self.ownership.map().ok_or(Refusal::NoMap)?;
        let (members, departed): (Vec<_>, Vec<_>) =
            nodes.iter().cloned().partition(|it| resolve(&map, std::slice::from_ref(it)).is_ok());
        let mut outcome = Outcome { dry_run: change.dry_run, ..Outcome::default() };
        if !members.is_empty() {
            outcome = self
                .try_change(&Change { action: Action::Remove(members), ..change.clone() })
                .await?;
        }
        if !change.dry_run {
            let disown = |map: &mut Map| {
                departed.iter().for_each(|it| _ = map.disown(it));
                Ok::<_, Refusal>(())
            };
            self.membership.update(disown).await?;
        }
        Ok(Outcome { forgotten: departed, ..outcome })
    }

    /// Takes the operator's word that `lost` are stopped, and leaves the map without them in `survey`.
    /// `leaving` are to be drained afterwards.
    async fn expel(
        &self,
        survey: &mut Survey,
        lost: &[NodeId],
        leaving: &[NodeId],
        dry_run: bool,
    ) -> Result<(), Refusal> {
        let cluster = survey.map.cluster;
        let edit = |map: &mut Map| {
            if map.cluster != cluster {
                return Err(Refusal::Overtaken);
            }
            let expelled = names(map, lost);
            let has_new_owners = lost.iter().all(|&id| map.fail_over(id));
            expelled.iter().for_each(|name| _ = map.disown(name));
            // What would stop the rest of the request must do so before anybody is expelled.
            if !has_new_owners || map.owners.iter().all(|id| leaving.contains(id)) {
                return Err(Refusal::LastNode);
            }
            if leaving.is_empty() { Ok(()) } else { ensure_idle(map) }
        };
        let without = survey.map.successor(edit)?;
        let leader = survey.map.leader.and_then(|id| survey.map.member(id)).map(|it| &it.profile);
        let returning = leader.is_some_and(|it| {
            it.address == self.local.profile.address && it.process != self.local.profile.process
        });
        if dry_run {
            survey.map = without.into();
        } else if self.membership.needs_recovery(&survey.map, lost) {
            self.membership.recover(lost).await.map_err(Refusal::Unavailable)?;
            survey.map = self.ownership.map().ok_or(Refusal::NoMap)?;
        } else if returning {
            lost.iter().for_each(|&id| self.membership.give_up_on(id));
            let recovered = || async {
                let view = self.ownership.view().filter(|view| view.me.is_some());
                view.map(|view| view.map.clone()).ok_or(Refusal::NoMap)
            };
            let waiting = "this node will go on without those, but is waiting to hear from others";
            let map = patiently(recovered).await;
            survey.map = map.map_err(|_| Refusal::Unavailable(waiting.to_owned()))?;
        } else {
            let nodes = names(&survey.map, lost).join(" ");
            survey.map = self.membership.update(edit).await?;
            tracing::warn!(
                nodes,
                "expelled on an operator's word; their partitions go to replicas, or start empty"
            );
        }
        Ok(())
    }
}

impl Survey {
    /// All that `moves` cost, given each member's `overflow`. No force makes a `-M` node lose items.
    pub(super) fn eviction(
        &self,
        members: &[&Member],
        overflow: Vec<Eviction>,
        moves: &[Move],
    ) -> Result<Eviction, Refusal> {
        let cost = |(member, overflow): (&&Member, Eviction)| {
            let lost: Eviction = [overflow, self.oversized(moves, member.id)].into_iter().sum();
            if lost.bytes > 0 && self.room(member.id).is_some_and(|it| !it.evicts) {
                let name = member.profile.name.clone();
                return Err(Refusal::NoRoom { name, bytes: lost.bytes });
            }
            Ok(lost)
        };
        members.iter().zip(overflow).map(cost).sum()
    }
}

impl Outcome {
    /// Notes what giving the partitions to `owners` comes to, and returns the moves.
    fn describe(&mut self, layout: &Layout, members: &[&Member], owners: &[usize]) -> Vec<Move> {
        let changes = (0..).zip(layout.owners.iter().zip(owners)).zip(&layout.partitions);
        let moves: Vec<_> = changes
            .filter(|((_, (from, to)), _)| from != to)
            .map(|((partition, (&from, &to)), usage)| {
                Move::new(partition, members[from].id, members[to].id, usage.bytes)
            })
            .collect();
        let forecast = |(member, (before, after)): (&&Member, (Usage, Usage))| Forecast {
            name: member.profile.name.clone(),
            partitions_before: before.partitions,
            partitions: after.partitions,
            bytes: after.bytes,
            bytes_per_second: after.bytes_per_second as u64,
        };
        let usages = layout.usage(&layout.owners).into_iter().zip(layout.usage(owners));
        self.nodes = members.iter().zip(usages).map(forecast).collect();
        (self.total_moves, self.total_bytes) = (moves.len(), moves.iter().map(|it| it.bytes).sum());
        moves
    }
}

/// [`Layout::plan`], on another thread if it may take long.
pub(in crate::cluster) async fn plan(
    layout: &Layout,
    scheme: Scheme,
) -> Result<Vec<usize>, Refusal> {
    if layout.nodes.len() * layout.owners.len() <= PLAN_IN_PLACE {
        return Ok(layout.plan(scheme));
    }
    let layout = layout.clone();
    let planned = tokio::task::spawn_blocking(move || layout.plan(scheme)).await;
    planned.map_err(|error| Refusal::Unavailable(error.to_string()))
}

pub(super) fn ensure_idle(map: &Map) -> Result<(), Refusal> {
    let running = map.plan.as_ref().filter(|plan| !plan.moves.is_empty());
    running.map_or(Ok(()), |plan| Err(Refusal::Busy(plan.purpose.clone())))
}

/// The members that an operator means, each once. An address beats a name.
fn resolve(map: &Map, nodes: &[String]) -> Result<Vec<NodeId>, Refusal> {
    let find = |node: &String| {
        if let Some(member) = map.members.iter().find(|it| it.profile.address == *node) {
            return Ok(member.id);
        }
        let named: Vec<_> = map.members.iter().filter(|it| it.profile.name == *node).collect();
        match named[..] {
            [] => Err(Refusal::Unknown(node.clone())),
            [member] => Ok(member.id),
            _ => {
                let addresses: Vec<_> = named.iter().map(|it| &*it.profile.address).collect();
                Err(Refusal::Ambiguous { name: node.clone(), addresses: addresses.join(", ") })
            }
        }
    };
    let mut ids = nodes.iter().map(find).collect::<Result<Vec<_>, _>>()?;
    ids.sort_unstable();
    ids.dedup();
    if ids.is_empty() { Err(Refusal::NoNodes) } else { Ok(ids) }
}

fn has_departed(map: &Map, node: &str) -> bool {
    map.departures.iter().any(|it| it.name == node || it.address == node)
}

fn names(map: &Map, ids: &[NodeId]) -> Vec<String> {
    ids.iter().filter_map(|&id| map.member(id)).map(|it| it.profile.name.clone()).collect()
}

fn purpose(verb: &str, mut words: Vec<String>, automatic: bool) -> String {
    if words.len() > NAMES_SHOWN {
        let more = words.drain(NAMES_SHOWN..).count();
        words.push(format!("and {more} more"));
    }
    words.insert(0, verb.to_owned());
    words.extend(automatic.then(|| "(automatic)".to_owned()));
    words.join(" ")
}
