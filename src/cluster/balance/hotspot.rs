//! CacheScale's hotspot-sensitive rebalancing (its Algorithm 1).
//!
//! A node's load is the product of two *factors*: its memory and its network utilisation. Again and
//! again the most loaded node, the *donor*, gives a partition to the node that suits it best. It
//! gives its hottest (the one with most traffic) while its network factor is the larger, and else
//! its coldest. The paper's listing multiplies the limits instead of the utilisations, and swaps
//! donors and receivers; both are corrected here. These are additions:
//!
//! - Each factor is relative to the cluster's own, so neither vanishes when it is near zero.
//! - A product cannot tell 2 x 0.5 from 1 x 1. So a node above the cluster in either factor is a
//!   donor, and a move must lower the squared distance of both factors from 1.
//! - Partitions that take much of a node's traffic alone are placed first, and the rest around them.
//! - A partition may be exchanged for the receiver's coldest, or for as many cold ones as make room
//!   for it, so that heat moves between full nodes.
//! - A partition's size includes its part of the free memory, which hashing will fill evenly.
//! - No node is given more than fits, at the end or on the way, unless a draining node's partition
//!   fits nowhere.

use std::collections::{BTreeSet, BinaryHeap, VecDeque};

use super::{Layout, Usage};

/// A cluster whose nodes are all this close to their fair shares is left alone.
const BALANCED: f64 = 0.05;
/// So is one whose imbalance would not fall to this fraction.
const WORTHWHILE: f64 = 0.95;
/// The part of a node's share of traffic that its few hottest partitions may take, if they could
/// take less elsewhere. The rest is for the cold ones that fill its memory.
const HOT_LIMIT: f64 = 0.5;
/// Nodes that differ by less than this are not worth a move.
const LEVEL: f64 = 0.01;
/// Where both cannot be levelled, memory and traffic count alike at this network utilisation. Well
/// below it memory decides, and well above it traffic does.
const EVEN_UTILISATION: f64 = 0.1;
const TRAFFIC_WEIGHTS: (f64, f64) = (0.05, 20.0);
/// A round looks at each pair of a partition and a node at most once. This bounds the pairs.
const WORK: usize = 1 << 25;
const MAX_ROUNDS: usize = 64;
/// How many of a receiver's coldest partitions are looked at for an exchange.
const EXCHANGE_CHOICES: usize = 128;

const MEMORY: usize = 0;
const TRAFFIC: usize = 1;

/// A partition, or the difference between two.
#[derive(Clone, Copy, Default)]
struct Piece {
    /// Its fractions of the cluster's memory and traffic.
    share: [f64; 2],
    bytes: f64,
}

impl std::ops::Sub for Piece {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        let share = [MEMORY, TRAFFIC].map(|it| self.share[it] - other.share[it]);
        Self { share, bytes: self.bytes - other.bytes }
    }
}

/// A node that is not draining, with the pieces that the plan gives it so far.
struct Bin {
    node: usize,
    /// What a share adds to `factors`: one over the node's fair share.
    scale: [f64; 2],
    /// Its utilisations, as multiples of the cluster's.
    factors: [f64; 2],
    free_bytes: f64,
    /// See [`super::Node::leeway`].
    leeway_bytes: f64,
    /// Indices into `Planner::pieces`, so the hottest is first.
    held: BTreeSet<usize>,
    coldest: Option<Piece>,
}

struct Planner {
    /// Hottest first.
    pieces: Vec<Piece>,
    /// The partition that each piece is.
    partitions: Vec<usize>,
    bins: Vec<Bin>,
    /// The pieces of draining nodes.
    unplaced: Vec<usize>,
    /// What each factor counts for in choosing a move.
    weights: [f64; 2],
    /// What traffic counts for beside memory in the end.
    urgency: f64,
}

/// Improves on its own result while there is time, so that the next plan finds nothing to do.
pub(super) fn plan(layout: &Layout, idle: bool) -> Vec<usize> {
    let mut layout = layout.clone();
    for _ in 0..rounds(layout.nodes.len() * layout.owners.len()).isqrt() {
        let owners = improve(&layout, idle);
        if std::mem::replace(&mut layout.owners, owners) == layout.owners {
            break;
        }
    }
    layout.owners
}

fn rounds(pairs: usize) -> usize {
    (WORK / pairs.max(1)).clamp(1, MAX_ROUNDS)
}

fn improve(layout: &Layout, idle: bool) -> Vec<usize> {
    let mut planner = Planner::new(layout, idle);
    let mut owners = layout.owners.clone();
    let optional = planner.unplaced.is_empty() && planner.bins.iter().all(|it| !it.held.is_empty());
    let mut factors = planner.bins.iter().flat_map(|bin| bin.factors);
    if optional && factors.all(|factor| (factor - 1.0).abs() <= BALANCED) {
        return owners;
    }
    let before = planner.imbalance();
    planner.drain();
    planner.seed_empty_nodes();
    let pinned = planner.spread_hottest();
    planner.level(&pinned);
    // Traffic has been levelled as far as that costs memory little. It may be worth more.
    if planner.bins.iter().any(|bin| bin.factors[TRAFFIC] > 1.0 + BALANCED) {
        planner.weights[TRAFFIC] = planner.urgency;
        planner.level(&[]);
    }
    if !optional || planner.imbalance() < WORTHWHILE * before {
        for bin in &planner.bins {
            bin.held.iter().for_each(|&piece| owners[planner.partitions[piece]] = bin.node);
        }
    }
    owners
}

#[cfg(test)]
pub(super) fn imbalance(layout: &Layout) -> f64 {
    Planner::new(layout, false).imbalance()
}

impl Planner {
    fn new(layout: &Layout, idle: bool) -> Self {
        let total: Usage = layout.partitions.iter().copied().sum();
        let memory: f64 = layout.staying().map(|(_, it)| it.memory_bytes).sum();
        let network: f64 = layout.staying().map(|(_, it)| it.network_bytes_per_second).sum();
        let count = layout.partitions.len() as f64;
        let free = (memory - total.bytes as f64).max(0.0);
        let piece = |it: &Usage| {
            let size = (it.bytes as f64 + free / count) / (total.bytes as f64 + free);
            let heat = if idle { 0.0 } else { it.bytes_per_second / total.bytes_per_second };
            Piece { share: [size, heat], bytes: it.bytes as f64 }
        };
        let heat = |partition: usize| layout.partitions[partition].bytes_per_second;
        let mut partitions: Vec<_> = (0..layout.partitions.len()).collect();
        partitions.sort_by(|&a, &b| heat(b).total_cmp(&heat(a)));

        let largest = layout.partitions.iter().map(|it| it.bytes).max().unwrap_or(0);
        let bins = layout.staying().map(|(node, it)| Bin {
            node,
            scale: [memory / it.memory_bytes, network / it.network_bytes_per_second],
            factors: [0.0, if idle { 1.0 } else { 0.0 }],
            free_bytes: it.capacity(),
            leeway_bytes: it.leeway(largest as f64),
            held: BTreeSet::new(),
            coldest: None,
        });
        let urgency = (total.bytes_per_second / network / EVEN_UTILISATION).powi(2);
        let mut planner = Self {
            pieces: partitions.iter().map(|&it| piece(&layout.partitions[it])).collect(),
            partitions,
            bins: bins.collect(),
            unplaced: Vec::new(),
            weights: [1.0, TRAFFIC_WEIGHTS.0],
            urgency: urgency.clamp(TRAFFIC_WEIGHTS.0, TRAFFIC_WEIGHTS.1),
        };
        for piece in 0..planner.pieces.len() {
            let owner = layout.owners[planner.partitions[piece]];
            match planner.bins.binary_search_by_key(&owner, |bin| bin.node) {
                Ok(bin) => planner.set(bin, piece, true),
                Err(_) => planner.unplaced.push(piece),
            }
        }
        planner
    }

    /// What planning lowers: the mean squared distance of the factors from 1.
    fn imbalance(&self) -> f64 {
        let part = |bin: &Bin, it: usize| (bin.factors[it] - 1.0).powi(2) / bin.scale[it];
        self.bins.iter().map(|bin| part(bin, MEMORY) + self.urgency * part(bin, TRAFFIC)).sum()
    }

    /// Puts a piece into a bin, or takes it out.
    fn set(&mut self, bin: usize, piece: usize, held: bool) {
        let (bin, Piece { share, bytes }) = (&mut self.bins[bin], self.pieces[piece]);
        let sign = if held { 1.0 } else { -1.0 };
        let _ = if held { bin.held.insert(piece) } else { bin.held.remove(&piece) };
        for it in [MEMORY, TRAFFIC] {
            bin.factors[it] += sign * share[it] * bin.scale[it];
        }
        bin.free_bytes -= sign * bytes;
        bin.coldest = bin.held.last().map(|&coldest| self.pieces[coldest]);
    }

    /// Moves a piece, and brings others back `in_return`.
    fn give(&mut self, piece: usize, from: usize, to: usize, in_return: &[usize]) {
        in_return.iter().for_each(|&it| self.give(it, to, from, &[]));
        self.set(from, piece, false);
        self.set(to, piece, true);
    }

    /// The colder pieces that `to` would give for the piece `at`, such that both nodes stay within
    /// their memory, and the difference that the exchange makes.
    fn exchange(&self, at: usize, from: usize, to: usize) -> Option<(Vec<usize>, Piece)> {
        let room = |bin: usize| self.bins[bin].free_bytes + self.bins[bin].leeway_bytes;
        let (mut in_return, mut difference) = (Vec::new(), self.pieces[at]);
        for &cold in self.bins[to].held.range(at + 1..).rev().take(EXCHANGE_CHOICES) {
            let next = difference - self.pieces[cold];
            let makes_room = next.bytes <= room(to);
            if -next.bytes <= room(from) && (makes_room || next.bytes < difference.bytes) {
                in_return.push(cold);
                difference = next;
                if makes_room {
                    return Some((in_return, difference));
                }
            }
        }
        None
    }

    /// Places the partitions of draining nodes, hottest first.
    fn drain(&mut self) {
        for at in std::mem::take(&mut self.unplaced) {
            let Piece { share, bytes } = self.pieces[at];
            let cost = |bin: &Bin| {
                let rise = |it: usize| 2.0 * bin.factors[it] + share[it] * bin.scale[it];
                let part = |it: usize| self.weights[it] * share[it] * rise(it);
                ((bytes - bin.free_bytes.max(0.0)).max(0.0), part(MEMORY) + part(TRAFFIC))
            };
            let costs = self.bins.iter().map(cost).enumerate();
            let best = costs.reduce(|best, next| if next.1 < best.1 { next } else { best });
            self.set(best.map_or(0, |(bin, _)| bin), at, true);
        }
    }

    /// A node that owns nothing is not active, however small its share.
    fn seed_empty_nodes(&mut self) {
        for to in 0..self.bins.len() {
            if !self.bins[to].held.is_empty() {
                continue;
            }
            let Some(from) = (0..self.bins.len()).max_by_key(|&it| self.bins[it].held.len()) else {
                return;
            };
            let (held, room) = (&self.bins[from].held, self.bins[to].free_bytes);
            let fitting = held.iter().rev().find(|&&it| self.pieces[it].bytes <= room);
            if let Some(&piece) = fitting.or(held.last()).filter(|_| held.len() > 1) {
                self.give(piece, from, to, &[]);
            }
        }
    }

    /// Moves partitions that are too hot for their nodes. No single move of that size looks like a
    /// gain, since the receiver has yet to make room. Returns, in order, those to leave in place.
    fn spread_hottest(&mut self) -> Vec<usize> {
        let mut held: Vec<_> = (0..self.bins.len())
            .flat_map(|bin| self.bins[bin].held.iter().map(move |&piece| (piece, bin)))
            .collect();
        held.sort_unstable();
        let (mut heat, mut placed) = (vec![0.0; self.bins.len()], Vec::new());
        for (at, from) in held {
            let (piece, donor) = (self.pieces[at], &self.bins[from]);
            let added = |bin: usize| piece.share[TRAFFIC] * self.bins[bin].scale[TRAFFIC];
            if added(from) < HOT_LIMIT / 4.0 || !donor.held.contains(&at) {
                continue;
            }
            let with = |bin: usize| heat[bin] + added(bin);
            let better = (0..self.bins.len())
                .filter(|&to| with(from) > HOT_LIMIT && with(to) < (1.0 - BALANCED) * with(from))
                .filter_map(|to| Some((to, self.exchange(at, from, to)?.0)))
                .min_by(|(a, _), (b, _)| with(*a).total_cmp(&with(*b)));
            let bin = better.as_ref().map_or(from, |(to, _)| *to);
            heat[bin] += added(bin);
            if better.is_some() || added(bin) > HOT_LIMIT {
                placed.push(at);
            }
            if let Some((to, in_return)) = better {
                self.give(at, from, to, &in_return);
            }
        }
        placed
    }

    fn level(&mut self, pinned: &[usize]) {
        for _ in 0..rounds(self.bins.len() * self.pieces.len()) {
            if !self.round(pinned) {
                break;
            }
        }
    }

    /// Offers each partition of each donor once, but for those `pinned`. False if none moved.
    fn round(&mut self, pinned: &[usize]) -> bool {
        // Positive floats are in the order of their bits.
        let load =
            |bin: &Bin| bin.factors.map(|it| it.max(BALANCED)).iter().product::<f64>().to_bits();
        let mut donors: BinaryHeap<_> = self.bins.iter().map(load).zip(0..).collect();
        let mut untried: Vec<VecDeque<_>> =
            self.bins.iter().map(|bin| bin.held.iter().copied().collect()).collect();
        let mut moved = false;
        while let Some((_, from)) = donors.pop() {
            let [memory, traffic] = self.bins[from].factors;
            let next = match traffic >= memory {
                true => untried[from].pop_front(),
                false => untried[from].pop_back(),
            };
            let Some(piece) = next.filter(|_| memory.max(traffic) > 1.0) else { continue };
            if self.bins[from].held.contains(&piece)
                && pinned.binary_search(&piece).is_err()
                && let Some((to, in_return)) = self.best_receiver(from, piece)
            {
                self.give(piece, from, to, &in_return);
                moved = true;
            }
            donors.push((load(&self.bins[from]), from));
        }
        moved
    }

    /// Where the piece `at` does most good, if anywhere, and which pieces come back for it.
    fn best_receiver(&self, from: usize, at: usize) -> Option<(usize, Vec<usize>)> {
        let (donor, piece) = (&self.bins[from], self.pieces[at]);
        let gain = |to: &Bin, Piece { share, .. }: Piece| {
            let part = |it: usize| {
                let gap = donor.factors[it] - to.factors[it];
                let midway = gap - 0.5 * share[it] * (donor.scale[it] + to.scale[it]);
                self.weights[it] * (share[it] * midway - LEVEL * share[it].abs())
            };
            part(MEMORY) + part(TRAFFIC)
        };
        let (mut best, mut most) = (None, 0.0);
        for (to, bin) in self.bins.iter().enumerate() {
            let can_give = donor.held.len() > 1 && can_take(bin, piece);
            let given = if can_give { gain(bin, piece) } else { 0.0 };
            if given > most {
                (best, most) = (Some((to, Vec::new())), given);
            }
            // An exchange is two moves or more, and is only for shedding heat. One for the coldest
            // alone says cheaply whether it is worth a search.
            if donor.factors[TRAFFIC] > 1.0 + LEVEL
                && bin.coldest.is_some_and(|coldest| gain(bin, piece - coldest) / 2.0 > most)
                && let Some((in_return, difference)) = self.exchange(at, from, to)
            {
                let exchanged = gain(bin, difference) / (1 + in_return.len()) as f64;
                if exchanged > most {
                    (best, most) = (Some((to, in_return)), exchanged);
                }
            }
        }
        best
    }
}

fn can_take(to: &Bin, piece: Piece) -> bool {
    piece.bytes <= (to.free_bytes + to.leeway_bytes.min(0.0)).max(0.0)
}
