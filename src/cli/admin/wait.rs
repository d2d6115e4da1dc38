//! Following a plan, or the filling of replicas, to its end.

use std::time::{Duration, Instant};

use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};

use super::client::Api;
use super::show;
use crate::cluster::control::{NodeStatus, PlanState, PlanStatus};

const POLL: Duration = Duration::from_millis(100);
/// How long the member that is asked, or one that the plan needs, may be away. A failover is shorter.
const OUTAGE_LIMIT: Duration = Duration::from_secs(20);
/// How long the plan's last map is given to reach every member, so that a removed one can be stopped.
const SPREAD_LIMIT: Duration = Duration::from_secs(2);

/// It draws only on a terminal.
fn progress_bar(partitions: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{bar:30} {pos}/{len} partitions, {msg} ({elapsed})");
    ProgressBar::new(partitions as u64)
        .with_style(style.expect("the template is valid"))
        .with_finish(ProgressFinish::AndClear)
}

pub(super) async fn until_replicated(api: &Api) -> Result<(), String> {
    let (bar, mut healthy_at) = (progress_bar(0), Instant::now());
    loop {
        let trouble = match api.status().await {
            Ok(status) if status.partitions_short_of_replicas == 0 => return Ok(()),
            Ok(status) => {
                bar.set_length(status.partitions as u64);
                bar.set_position(
                    status.partitions.saturating_sub(status.partitions_short_of_replicas) as u64,
                );
                let active = status.nodes.iter().filter(|it| it.partitions > 0).count();
                let silent = status
                    .nodes
                    .iter()
                    .find(|it| !it.reachable)
                    .map(|it| format!("cannot reach {}", it.name));
                silent.or((active <= status.replicas.into())
                    .then(|| "too few nodes are active".to_owned()))
            }
            Err(why) => Some(why),
        };
        match trouble {
            Some(why) if healthy_at.elapsed() > OUTAGE_LIMIT => {
                return Err(format!(
                    "{why}; the replicas will be filled when they can be, see `admin status`"
                ));
            }
            Some(why) => bar.set_message(show::plain(&why)),
            None => healthy_at = Instant::now(),
        }
        tokio::time::sleep(POLL * 2).await;
    }
}

pub(super) async fn until_ended(api: &Api, mut plan: PlanStatus) -> Result<PlanStatus, String> {
    let bar = progress_bar(plan.total_moves);
    let (mut healthy_at, mut running_at) = (Instant::now(), Instant::now());
    loop {
        let asked = Instant::now();
        let mut has_spread = false;
        let trouble = match api.status().await {
            Ok(status) => match status.plan {
                Some(latest) if latest.id == plan.id => {
                    plan = latest;
                    let knows = |it: &NodeStatus| it.epoch.is_none_or(|it| it >= status.epoch);
                    has_spread = status.nodes.iter().all(knows);
                    let missed = plan.waiting_for.join(", ");
                    (!missed.is_empty()).then(|| format!("cannot reach {missed}"))
                }
                Some(latest) if latest.id > plan.id && plan.state == PlanState::Running => {
                    return Err(format!(
                        "the plan has ended, but another ({}) began before its result was read; \
                         see `admin status`",
                        latest.purpose
                    ));
                }
                _ => Some("the member does not know of the plan".to_owned()),
            },
            Err(why) => Some(why),
        };
        if plan.state == PlanState::Running {
            running_at = Instant::now();
        } else if has_spread || trouble.is_some() || running_at.elapsed() > SPREAD_LIMIT {
            return Ok(plan);
        }
        bar.set_position(plan.moves_made as u64);
        bar.set_message(match trouble {
            Some(why) if healthy_at.elapsed() > OUTAGE_LIMIT => {
                return Err(format!("{why}; the plan has not been cancelled, see `admin status`"));
            }
            Some(why) => show::plain(&why),
            None => {
                healthy_at = Instant::now();
                format!("{} of {}", HumanBytes(plan.bytes_moved), HumanBytes(plan.total_bytes))
            }
        });
        // A large cluster takes longer to survey, and is asked less often.
        tokio::time::sleep((asked.elapsed() * 4).clamp(POLL, POLL * 10)).await;
    }
}
