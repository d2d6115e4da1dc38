//! When a target lets a group of partitions in. This is all that orders the moves of a plan.
//!
//! A group that fits under the memory limit is let in at once. Otherwise the target makes the source
//! wait for as long as it has more left to give than to take, and then takes the group on its
//! overdraft. Full nodes thus exchange partitions in small steps.
//!
//! Nodes cannot all wait for each other. The test uses the sizes in the plan, on which they agree,
//! and nodes that give only to each other cannot all have more to give than to take.

use std::time::Duration;

use tokio::task::yield_now;
use tokio::time::sleep;

use super::Migration;
use crate::cluster::map::Move;
use crate::cluster::ownership::Debt;
use crate::cluster::{OwnershipTable, Status};
use crate::store::Partition;

/// Reasons for declining a group that the source acts on. They are part of the peer protocol.
pub(super) const WAIT: &str = "it must first give partitions away";
pub(super) const SPLIT: &str = "it has room only for fewer partitions at a time";
pub(super) const CANNOT_MAKE_ROOM: &str = "it lacks the room that the lost moves would have made";

const REPAYMENT_INTERVAL: Duration = Duration::from_millis(250);

/// This node's part in the running plan, in planned bytes.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Share {
    /// Of partitions that are to leave, and still take memory here.
    to_give: u64,
    /// Of partitions whose copy has not begun.
    to_take: u64,
    /// Of partitions that are being copied here.
    arriving: u64,
}

impl Share {
    pub(super) fn of(ownership: &OwnershipTable) -> Self {
        let mut share = Self::default();
        for it in ownership.map.iter().flat_map(|map| map.moves()).filter(|it| !it.by_replica) {
            let Some(state) = ownership.get(it.partition) else { continue };
            let (gives, takes) = (ownership.me == Some(it.from), ownership.me == Some(it.to));
            let sum = match state.status {
                Status::Handed { arrived: true, .. } if !state.leftovers => continue,
                _ if gives => &mut share.to_give,
                Status::Absent if takes => &mut share.to_take,
                Status::Receiving(_) if takes => &mut share.arriving,
                _ => continue,
            };
            *sum = sum.saturating_add(it.bytes);
        }
        share
    }

    /// Whether the next group must wait, if it would take `lacking` bytes more than are free.
    fn must_wait(self, lacking: i128) -> bool {
        lacking > 0 && self.to_give > self.to_take
    }
}

impl Migration {
    /// The part of the overdraft that covers errors in the plan's sizes.
    fn margin_bytes(&self) -> u64 {
        self.local.store.max_overdraft_bytes() as u64 / 2
    }

    /// The overdraft that arriving items may cause: the margin, and what giving will repay.
    pub(super) fn allowed_overdraft(&self, share: Share) -> usize {
        (share.to_give.min(self.margin_bytes()) + self.margin_bytes()) as usize
    }

    /// Whether `partitions`, which are in order, may come now. Only some sources can `split` a group.
    pub(super) fn admit(
        &self,
        ownership: &OwnershipTable,
        partitions: &[Partition],
        can_split: bool,
    ) -> Result<(), &'static str> {
        let Some(plan) = ownership.map.as_ref().and_then(|map| map.plan.as_ref()) else {
            return Ok(());
        };
        let in_group = |it: &&Move| partitions.binary_search(&it.partition).is_ok();
        let bytes: i128 = plan.moves.iter().filter(in_group).map(|it| i128::from(it.bytes)).sum();
        let (share, margin) = (Share::of(ownership), i128::from(self.margin_bytes()));
        let free = i128::from(self.local.store.footprint(self.local.now()).free_bytes);
        let lacking = bytes + i128::from(share.arriving) - free;
        let covered = self.allowed_overdraft(share) as i128;
        if share.must_wait(lacking) {
            Err(WAIT)
        } else if can_split && share.to_give > 0 && partitions.len() > 1 && lacking > margin {
            Err(SPLIT)
        } else if plan.failure.is_some() && lacking - i128::from(share.arriving) > covered {
            Err(CANNOT_MAKE_ROOM)
        } else {
            Ok(())
        }
    }

    /// Repays as much of the overdraft as costs no item.
    pub(super) async fn repay_overdraft(&self) {
        let step = || {
            // Items arrive only under this lock.
            let _ownership = self.ownership.lock();
            self.local.store.repay_overdraft(self.local.now())
        };
        while self.local.store.overdraft_bytes() > 0 && step() {
            yield_now().await;
        }
    }

    /// Repays what is left of the overdraft after a plan. An idle cache keeps its items. One that
    /// has evicted anyway since the plan began, for clients' writes or because the plan was forced,
    /// evicts as much again.
    pub(super) async fn keep_repaying(&self) {
        loop {
            sleep(REPAYMENT_INTERVAL).await;
            self.repay_overdraft().await;
            self.reckon_debt();
            while self.evict_for_debt() {
                yield_now().await;
            }
        }
    }

    fn reckon_debt(&self) {
        let (mut ownership, now) = (self.ownership.lock(), self.local.now());
        if self.local.store.overdraft_bytes() == 0 {
            ownership.debt = Debt::none(&self.local.store, now);
            return;
        }
        let share = Share::of(&ownership);
        if share.to_give == 0 && share.to_take == 0 && share.arriving == 0 {
            let stats = self.local.store.stats(now);
            let item_bytes = self.local.store.used_bytes() / stats.census.items.max(1) as usize;
            let evicted = stats.events.evicted.saturating_sub(ownership.debt.counted) as usize;
            ownership.debt.due_bytes = evicted.saturating_mul(item_bytes);
        }
    }

    /// Takes a short step of evicting what is due. True if more is waiting.
    fn evict_for_debt(&self) -> bool {
        let (debt, now) = (&mut self.ownership.lock().debt, self.local.now());
        if debt.due_bytes > 0 {
            debt.due_bytes = self.local.store.evict_for_overdraft(debt.due_bytes, now);
            debt.counted = self.local.store.evicted_items(now);
        }
        debt.due_bytes > 0
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;
    use crate::cluster::balance::{Layout, Node, Scheme, Usage};

    const MIB: f64 = (1 << 20) as f64;

    fn node(random: &mut Rng) -> Node {
        let memory_bytes = (32.0 * MIB * (random.f64() * 3.0).exp2()).round();
        Node {
            memory_bytes,
            reserved_bytes: (random.f64() * MIB).round(),
            overdraft_bytes: memory_bytes / 16.0,
            network_bytes_per_second: 10.0 * MIB * (random.f64() * 3.0).exp2(),
            draining: false,
        }
    }

    /// Unequal nodes, most of them full, with partitions of uneven size and very uneven traffic.
    fn full_cluster(random: &mut Rng) -> Layout {
        let nodes: Vec<_> = (0..random.usize(2..7)).map(|_| node(random)).collect();
        let (mut partitions, mut owners) = (Vec::new(), Vec::new());
        let (count, spread) = (1 << random.u32(2..8), random.choice([0.1, 1.0, 4.0]).unwrap());
        for (owner, node) in nodes.iter().enumerate() {
            let fullness = random.choice([1.0, 1.0, 1.0, 0.97, 0.5]).unwrap();
            let weights: Vec<_> = (0..count).map(|_| (random.f64() * spread).exp2()).collect();
            let unit =
                fullness * (node.memory_bytes - node.reserved_bytes) / weights.iter().sum::<f64>();
            let heat = (random.f64() * 16.0).exp2();
            for weight in weights {
                let (bytes, bytes_per_second) =
                    ((weight * unit) as u64, heat / (0.001 + random.f64()));
                partitions.push(Usage {
                    partitions: 1,
                    items: bytes / 100,
                    bytes,
                    bytes_per_second,
                });
                owners.push(owner);
            }
        }
        Layout { nodes, partitions, owners }
    }

    /// Makes the moves in a random order that the targets allow, with several under way at once.
    /// Returns for each node how far it was over its limit at most, and at the end.
    fn carry_out(layout: &Layout, owners: &[usize], random: &mut Rng) -> Vec<(i128, i128)> {
        let capacity = |it: &Node| (it.memory_bytes - it.reserved_bytes) as i128;
        let usage = layout.usage(&layout.owners);
        let mut over: Vec<_> = layout
            .nodes
            .iter()
            .zip(usage)
            .map(|(node, it)| i128::from(it.bytes) - capacity(node))
            .collect();
        let (mut peaks, mut shares) = (over.clone(), vec![Share::default(); over.len()]);
        let mut moves = Vec::new();
        for ((&from, &to), it) in layout.owners.iter().zip(owners).zip(&layout.partitions) {
            if from != to {
                shares[from].to_give += it.bytes;
                shares[to].to_take += it.bytes;
                moves.push((from, to, it.bytes, false));
            }
        }
        while !moves.is_empty() {
            let can_go_on = |&at: &usize| {
                let (_, to, bytes, copied) = moves[at];
                copied || !shares[to].must_wait(over[to] + i128::from(bytes))
            };
            let first = random.usize(..moves.len());
            let at = (first..moves.len()).chain(0..first).find(can_go_on).expect("all nodes wait");
            let (from, to, bytes, copied) = moves[at];
            if copied {
                shares[from].to_give -= bytes;
                over[from] -= i128::from(bytes);
                moves.swap_remove(at);
            } else {
                shares[to].to_take -= bytes;
                over[to] += i128::from(bytes);
                peaks[to] = peaks[to].max(over[to]);
                moves[at].3 = true;
            }
        }
        peaks.into_iter().zip(over).collect()
    }

    #[test]
    fn every_plan_for_full_nodes_ends_and_loses_only_what_it_predicts() {
        let (mut exchanges, mut evicting) = (0, 0);
        for seed in crate::base::test_seeds::seeds(0..400) {
            let mut random = Rng::with_seed(seed);
            let mut layout = full_cluster(&mut random);
            let (scheme, is_optional) = match seed % 4 {
                0 => (Scheme::Hotspot, true),
                1 => {
                    layout.nodes.push(node(&mut random));
                    (Scheme::Hotspot, true)
                }
                2 => {
                    layout.nodes[0].draining = true;
                    (Scheme::Hotspot, false)
                }
                _ => (Scheme::Static, false),
            };
            let owners = layout.plan(scheme);
            let (predicted, after) = (layout.evictions(&owners), layout.usage(&owners));
            for (at, (peak, end)) in
                carry_out(&layout, &owners, &mut random).into_iter().enumerate()
            {
                let (bytes, overdraft) =
                    (predicted[at].bytes as i128, layout.nodes[at].overdraft_bytes as i128);
                let context = format!("seed {seed}, node {at}: {bytes} for {peak} and {end}");
                assert!(
                    peak - overdraft <= bytes + 1 && end - overdraft / 16 <= bytes + 1,
                    "{context}"
                );
                // A new node must have a partition, even if it can hold none.
                assert!(bytes == 0 || !is_optional || after[at].partitions == 1, "{context}");
                if end > overdraft && scheme == Scheme::Static {
                    assert!((bytes - end).abs() <= 1, "{context}");
                    evicting += 1;
                }
                exchanges += usize::from(seed % 4 == 0 && peak > 0);
            }
        }
        if std::env::var_os("TEST_SEEDS").is_none() {
            assert!(exchanges > 20 && evicting > 50, "{exchanges} and {evicting}");
        }
    }
}
