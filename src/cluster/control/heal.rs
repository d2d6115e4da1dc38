//! A node that has come back, or has started with `--bootstrap`, gets its partitions by itself.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::change::ensure_idle;
use super::{Action, Asker, Change, Control, Refusal};
use crate::cluster::balance::Scheme;
use crate::cluster::map::{Map, Member, Move, NodeId, Role};
use crate::cluster::{Status, UpdateError};

const TASK: &str = "get its share of the partitions";
const RETRY: Duration = Duration::from_millis(250);
/// Nodes that start together get their shares in one plan, if they join within this time.
const GATHERING: Duration = Duration::from_millis(300);

impl Control {
    pub(crate) async fn heal(&self) {
        let mut views = self.ownership.subscribe();
        loop {
            views.mark_unchanged();
            let view = self.ownership.view().filter(|_| !self.ownership.lock().is_leaving);
            let member = view.as_ref().and_then(|it| Some((&*it.map, it.map.member(it.me?)?)));
            let has_claims =
                |map: &Map| map.claims.iter().any(|it| it.process == self.local.profile.process);
            let Some((map, me)) = member.filter(|(map, me)| me.is_returning() || has_claims(map))
            else {
                self.healing.note(TASK, Ok::<_, Refusal>(()));
                let _ = views.changed().await;
                continue;
            };
            match self.take_next_step(map, me).await {
                Err(Refusal::Overtaken | Refusal::Busy(_)) => {}
                result => drop(self.healing.note(TASK, result)),
            }
            let _ = timeout(RETRY, views.changed()).await;
        }
    }

    async fn take_next_step(&self, map: &Map, me: &Member) -> Result<(), Refusal> {
        if self.rejoin.is_vetting() {
            return Ok(());
        }
        self.end_spent_claims().await?;
        ensure_idle(map)?;
        if !map.due_to(me).is_empty() {
            return self.take_share_back(me.id).await;
        }
        let first = map.members.iter().find(|it| it.wants_share).map(|it| it.id);
        if first == Some(me.id) && !map.awaits_return() {
            sleep(GATHERING).await;
            return self.ask_for_shares(me.id).await;
        }
        Ok(())
    }

    /// A claim on a partition that this node serves again keeps it from having replicas.
    async fn end_spent_claims(&self) -> Result<(), Refusal> {
        let end = |map: &mut Map| {
            let (ownership, count) = (self.ownership.lock(), map.claims.len());
            let is_spent =
                |partition| ownership.get(partition).is_some_and(|it| it.status == Status::Serving);
            let is_ours = |partition| {
                ownership.map.as_ref().is_some_and(|it| Some(it.owner(partition)) == ownership.me)
            };
            map.claims.retain(|it| {
                it.process != self.local.profile.process
                    || !is_ours(it.partition)
                    || !is_spent(it.partition)
            });
            (map.claims.len() < count).then_some(()).ok_or(())
        };
        match self.membership.update(end).await {
            Err(UpdateError::Unavailable(why)) => Err(Refusal::Unavailable(why)),
            _ => Ok(()),
        }
    }

    async fn take_share_back(&self, me: NodeId) -> Result<(), Refusal> {
        let survey = self.survey().await?;
        let sizes = survey.partitions();
        let started = self.membership.update(|map| {
            ensure_idle(map)?;
            let member = map
                .member(me)
                .filter(|_| map.cluster == survey.map.cluster)
                .ok_or(Refusal::Overtaken)?;
            let due =
                map.due_to(member).into_iter().filter(|&it| survey.report(map.owner(it)).is_ok());
            let moves: Vec<_> = due
                .map(|it| Move::new(it, map.owner(it), me, sizes[usize::from(it)].bytes))
                .collect();
            let member =
                map.member_mut(me).filter(|_| !moves.is_empty()).ok_or(Refusal::Overtaken)?;
            member.role = Role::Active;
            let purpose = format!("return {} (automatic)", member.profile.name);
            map.start_plan(purpose, moves);
            Ok(())
        });
        let plan =
            started.await?.plan.as_ref().map(|it| (it.id, it.total_moves)).unwrap_or_default();
        tracing::info!(plan = plan.0, moves = plan.1, "taking this node's partitions back");
        Ok(())
    }

    async fn ask_for_shares(&self, me: NodeId) -> Result<(), Refusal> {
        let (map, silent) =
            (self.ownership.map().ok_or(Refusal::NoMap)?, self.membership.unreachable());
        let newcomers = map.members.iter().filter(|it| {
            it.wants_share && !map.owners.contains(&it.id) && !silent.contains(&it.id)
        });
        let newcomers: Vec<_> = newcomers.map(|it| it.profile.address.clone()).collect();
        let action = if newcomers.is_empty() {
            Action::Rebalance(Scheme::Hotspot)
        } else {
            Action::Add(newcomers)
        };
        let change =
            Change { action, dry_run: false, evict: false, force: false, asker: Asker::Node };
        match self.change(&change).await {
            Ok(_) if matches!(change.action, Action::Add(_)) => return Ok(()),
            Ok(_) => {}
            Err(
                why @ (Refusal::TooManyNodes(_)
                | Refusal::WouldEvict { .. }
                | Refusal::NoRoom { .. }),
            ) => {
                tracing::warn!("this node gets no share of the partitions by itself: {why}");
            }
            Err(other) => return Err(other),
        }
        let rest = |map: &mut Map| {
            map.member_mut(me).map(|it| it.wants_share = false).ok_or(Refusal::Overtaken)
        };
        Ok(self.membership.update(rest).await.map(drop)?)
    }
}
