//! The automatic mode: the coordinator rebalances, activates standbys and drains them again.
//!
//! It cannot flap, because a need must last for several checks, each plan is followed by a rest, and
//! a node is drained only if the others would then be far below the load that activates one.

use std::time::Duration;

use super::{Action, Asker, Change, Control, Refusal, Survey, plan};
use crate::cluster::balance::{Layout, Scheme, Usage};
use crate::cluster::map::{Member, Role};

/// The cluster's network utilisation above which a standby is activated.
const HIGH: f64 = 0.7;
/// A node is drained if the others would then use less than this of their network,
const LOW: f64 = 0.4;
/// and less than this of their memory.
const ROOMY: f64 = 0.9;
/// Rebalancing is for when a node has this multiple of its fair share of traffic,
const UNEVEN: f64 = 1.25;
/// if it would bring that down to this fraction,
const WORTHWHILE: f64 = 0.9;
/// and the traffic is enough to be measured well.
const MEASURABLE_BYTES_PER_SECOND: f64 = 32.0 * 1024.0;
/// The checks for which there is no change after a plan.
const REST_CHECKS: u32 = 6;

/// The load at one check.
#[derive(Clone, Debug, Default)]
struct Reading {
    used: Usage,
    /// Of the active members together.
    limits: Limits,
    /// The busiest node's traffic over its fair share, now and after a rebalance.
    busiest: (f64, f64),
    /// The address of a standby that could be activated.
    standby: Option<String>,
    /// The members that were activated automatically.
    automatic: Vec<(String, Limits)>,
    /// Whether one of them may be drained though its items do not fit elsewhere.
    may_evict: bool,
}

#[derive(Clone, Copy, Debug, Default)]
struct Limits {
    memory: f64,
    network: f64,
}

impl Reading {
    /// What this reading alone calls for, and for how many checks in a row it must.
    fn need(&self) -> Option<(Action, u32)> {
        let (traffic, (busiest, levelled)) = (self.used.bytes_per_second, self.busiest);
        let is_spare = |(_, own): &&(String, Limits)| {
            traffic < LOW * (self.limits.network - own.network)
                && (self.may_evict
                    || (self.used.bytes as f64) < ROOMY * (self.limits.memory - own.memory))
        };
        if let Some(standby) = self.standby.clone().filter(|_| traffic > HIGH * self.limits.network)
        {
            Some((Action::Add(vec![standby]), 3))
        } else if let Some((spare, _)) = self.automatic.iter().rfind(is_spare) {
            Some((Action::Remove(vec![spare.clone()]), 12))
        } else if traffic > MEASURABLE_BYTES_PER_SECOND
            && busiest > UNEVEN
            && levelled < WORTHWHILE * busiest
        {
            Some((Action::Rebalance(Scheme::Hotspot), 6))
        } else {
            None
        }
    }

    fn log_decision(&self, action: &Action) {
        let percent = |part: f64| (100.0 * part).round() as u64;
        tracing::info!(
            network_percent = percent(self.used.bytes_per_second / self.limits.network),
            memory_percent = percent(self.used.bytes as f64 / self.limits.memory),
            busiest_percent_of_share = percent(self.busiest.0),
            "the automatic mode has decided to {}",
            in_words(action)
        );
    }
}

fn in_words(action: &Action) -> String {
    match action {
        Action::Add(nodes) => format!("activate {}", nodes.join(", ")),
        Action::Remove(nodes) => format!("drain {}", nodes.join(", ")),
        Action::Rebalance(_) => "rebalance".to_owned(),
    }
}

#[derive(Default)]
struct Scaler {
    /// What the last checks called for, and how many did.
    streak: Option<(Action, u32)>,
    resting: u32,
}

impl Scaler {
    /// Takes one check's reading, which is `None` while a plan runs or the load is not known.
    fn decide(&mut self, reading: Option<&Reading>) -> Option<Action> {
        let streak = self.streak.take();
        if reading.is_none() || self.resting > 0 {
            self.resting = reading.map_or(REST_CHECKS, |_| self.resting - 1);
            return None;
        }
        let (action, lasting) = reading?.need()?;
        let checks = 1 + streak.filter(|(last, _)| *last == action).map_or(0, |(_, checks)| checks);
        if checks < lasting {
            self.streak = Some((action, checks));
            return None;
        }
        self.resting = REST_CHECKS;
        Some(action)
    }
}

impl Control {
    /// Checks the load for ever, and acts on it whenever this node is the coordinator.
    pub(crate) async fn auto_scale(&self, interval: Duration, may_evict: bool) {
        let (mut scaler, mut last_plan) = (Scaler::default(), None);
        // An action that was refused, and why. That is a fault for as long as the load calls for it.
        let mut refused = None::<(Action, String)>;
        loop {
            tokio::time::sleep(interval).await;
            let Some(view) = self.ownership.view() else { continue };
            // A short plan can begin and end between two checks.
            let latest = view.map.plan.as_ref().map(|plan| plan.id);
            let calm =
                std::mem::replace(&mut last_plan, latest) == latest && view.map.moves().is_empty();
            let is_whole = view.map.claims.is_empty() && !view.map.awaits_return();
            let acts =
                calm && is_whole && view.me.is_some() && view.me == self.membership.coordinator();
            let read = if acts {
                self.read_load().await.map(|it| Some(Reading { may_evict, ..it }))
            } else {
                Ok(None)
            };
            let reading = read.as_ref().ok().and_then(Option::as_ref);
            let need = reading.and_then(Reading::need).map(|(action, _)| action);
            refused.take_if(|(action, _)| need.as_ref() != Some(action));
            if let Some((action, reading)) = scaler.decide(reading).zip(reading) {
                if refused.is_none() {
                    reading.log_decision(&action);
                }
                refused = self.act(&action, may_evict).await.err().map(|why| (action, why));
            }
            let cause = read.err().map(|it| it.to_string());
            let cause = cause.or_else(|| refused.as_ref().map(|(_, why)| why.clone()));
            self.auto_scaling.note("scale automatically", cause.map_or(Ok(()), Err));
        }
    }

    /// The reason for a refusal has no figures, so that it stays the same from one try to the next.
    async fn act(&self, action: &Action, may_evict: bool) -> Result<(), String> {
        let evict = may_evict && matches!(action, Action::Remove(_));
        let change = Change {
            action: action.clone(),
            dry_run: false,
            evict,
            force: false,
            asker: Asker::AutoScaling,
        };
        self.change(&change).await.map(drop).map_err(|refusal| match refusal {
            Refusal::WouldEvict { .. } | Refusal::NoRoom { .. } => {
                format!("the items would not fit in memory if it were to {}", in_words(action))
            }
            refusal => format!("it failed to {}: {refusal}", in_words(action)),
        })
    }

    async fn read_load(&self) -> Result<Reading, Refusal> {
        let survey = self.survey().await?;
        let (layout, members) = survey.layout(&[], &[])?;
        let mut reading = Reading {
            used: layout.partitions.iter().copied().sum(),
            busiest: busiest(&layout).await?,
            standby: standby(&survey).map(|it| it.profile.address.clone()),
            ..Reading::default()
        };
        for (member, node) in members.iter().zip(&layout.nodes) {
            let own = Limits { memory: node.memory_bytes, network: node.network_bytes_per_second };
            reading.limits.memory += own.memory;
            reading.limits.network += own.network;
            if member.automatic {
                reading.automatic.push((member.profile.address.clone(), own));
            }
        }
        Ok(reading)
    }
}

async fn busiest(layout: &Layout) -> Result<(f64, f64), Refusal> {
    let now = layout.busiest(&layout.owners);
    if now <= UNEVEN {
        return Ok((now, now));
    }
    Ok((now, layout.busiest(&plan(layout, Scheme::Hotspot).await?)))
}

/// The oldest standby that answers.
fn standby(survey: &Survey) -> Option<&Member> {
    let is_ready = |it: &&Member| survey.report(it.id).is_ok_and(|report| report.serving);
    survey.map.members.iter().filter(|it| it.role == Role::Standby).find(is_ready)
}

#[cfg(test)]
mod tests {
    use super::*;

    const NODE: Limits = Limits { memory: 1e9, network: 1e8 };

    /// Two fixed nodes and `extra` of four standbys, with traffic in nodes' worth.
    fn reading(extra: usize, traffic: f64) -> Reading {
        let nodes = 2.0 + extra as f64;
        Reading {
            used: Usage { bytes_per_second: traffic * NODE.network, ..Usage::default() },
            limits: Limits { memory: nodes * NODE.memory, network: nodes * NODE.network },
            busiest: (1.0, 1.0),
            standby: (extra < 4).then(|| extra.to_string()),
            automatic: (0..extra).map(|it| (it.to_string(), NODE)).collect(),
            may_evict: false,
        }
    }

    /// The number of active standbys after each change.
    fn sizes(mut extra: usize, traffic: impl Iterator<Item = f64>) -> Vec<usize> {
        let mut scaler = Scaler::default();
        let check = |traffic| {
            match scaler.decide(Some(&reading(extra, traffic)))? {
                Action::Add(_) => extra += 1,
                Action::Remove(_) => extra -= 1,
                Action::Rebalance(_) => panic!("the load is even"),
            }
            Some(extra)
        };
        traffic.filter_map(check).collect()
    }

    fn decisions(reading: &Reading, checks: usize) -> Vec<Action> {
        let mut scaler = Scaler::default();
        (0..checks).filter_map(|_| scaler.decide(Some(reading))).collect()
    }

    #[test]
    fn noise_about_any_level_never_turns_it_round() {
        for tenths in 1..50 {
            for start in 0..=4 {
                let mut random = fastrand::Rng::with_seed(tenths);
                let noisy = (0..5000).map(|_| tenths as f64 / 10.0 * (0.6 + 0.8 * random.f64()));
                let sizes = [vec![start], sizes(start, noisy)].concat();
                assert!(sizes.is_sorted() || sizes.iter().rev().is_sorted(), "{tenths}: {sizes:?}");
            }
        }
    }

    #[test]
    fn it_follows_a_lasting_peak_and_ignores_spikes_and_dips() {
        let day = [0.5, 3.0, 0.5].into_iter().flat_map(|it| std::iter::repeat_n(it, 100));
        assert_eq!(sizes(0, day), [1, 2, 3, 2, 1, 0]);
        let pulses = |on| (0..1000).map(move |at| if at % 10 < 2 { on } else { 1.3 });
        assert_eq!((sizes(0, pulses(9.0)), sizes(1, pulses(0.0))), (vec![], vec![]));
    }

    #[test]
    fn it_rests_after_a_plan() {
        let (mut scaler, busy) = (Scaler::default(), reading(0, 9.0));
        assert_eq!(scaler.decide(None), None);
        let waited = (0..99).position(|_| scaler.decide(Some(&busy)).is_some());
        assert_eq!(waited, Some(REST_CHECKS as usize + 2));
    }

    #[test]
    fn it_drains_only_if_the_items_fit_or_may_be_evicted() {
        let mut idle = reading(1, 0.0);
        assert_eq!(decisions(&idle, 12), [Action::Remove(vec!["0".to_owned()])]);
        idle.used.bytes = 2_000_000_000;
        assert_eq!(decisions(&idle, 100), []);
        assert_eq!(decisions(&Reading { may_evict: true, ..idle }, 12).len(), 1);
    }

    #[test]
    fn it_rebalances_only_if_that_would_help() {
        let uneven = |busiest, traffic| Reading { busiest, ..reading(0, traffic) };
        assert_eq!(decisions(&uneven((1.5, 1.0), 1.0), 6), [Action::Rebalance(Scheme::Hotspot)]);
        for reading in [uneven((1.5, 1.45), 1.0), uneven((1.2, 1.0), 1.0), uneven((2.0, 1.0), 1e-5)]
        {
            assert_eq!(decisions(&reading, 100), []);
        }
    }
}
