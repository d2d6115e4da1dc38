//! When a requested item lacks chunks, it is weighed against the few items that lose least by
//! giving chunks up, its *rivals*. A solver then divides the rivals' room among them all.
//!
//! Solvers count in equal chunks, so room is counted in *units* of the requested item's chunk size.
//! An item with larger chunks offers only as much as could be used, and items smaller than one unit
//! are offered in bundles.

use arrayvec::ArrayVec;

use super::item::Ladder;
use super::{Ledger, rank_of};
use crate::base::MAX_CHUNKS;
use crate::coded::solver::Valuations;

/// The most items that give way to one.
const MAX_RIVALS: usize = 512;
/// Chunks whose sizes differ by less than this share count as equal.
const TOLERANCE: f64 = 0.05;

/// Room that one item, or a bundle of small ones, could give up.
struct Offer {
    /// A range of the rivals.
    rivals: std::ops::Range<usize>,
    /// In chunks of the requested item.
    units: usize,
}

struct Rival {
    id: usize,
    ladder: Ladder,
    count: usize,
    popularity: f64,
    /// How many of its chunks make one of the requested item's.
    per_unit: f64,
}

impl Rival {
    /// The chunks that it keeps when it gives up `units`, which may be all that it offered.
    fn keeps(&self, units: usize, bundled: bool) -> usize {
        match units {
            0 => self.count,
            _ if bundled => 0,
            _ => {
                let lost = units as f64 * self.per_unit * (1.0 - TOLERANCE / 32.0);
                self.count.saturating_sub(whole_chunks(lost))
            }
        }
    }

    fn worth(&self, count: usize) -> f64 {
        self.popularity * self.ladder.saved[count]
    }
}

/// Rounds up to at least one, ignoring an excess within the tolerance.
fn whole_chunks(chunks: f64) -> usize {
    (chunks - TOLERANCE).ceil().max(1.0) as usize
}

impl Ledger {
    /// Settles how many chunks of an item to keep, with `free_bytes` not promised to any.
    pub(super) fn decide(&mut self, id: usize, free_bytes: i64) {
        let item = &self.items[id];
        let (ladder, unit) = (item.ladder(&self.latencies), item.unit_bytes());
        let (chunks, has) = (item.chunks.len(), item.wanted_count());
        let free = (free_bytes.max(0) as f64 / unit) as usize;
        if has + free >= chunks {
            return self.want(id, ladder.first(chunks));
        }
        // An item that was written and never read is still worth a little.
        let popularity = item.popularity(self.half_lives).max(1e-3);
        let bid = popularity * ladder.best_step_up(has) / unit;
        let (rivals, offers) = self.gather_offers(id, chunks - has - free, unit, bid);
        if offers.is_empty() && free == 0 {
            return self.want(id, ladder.first(has));
        }

        let mut valuations =
            Valuations::new(chunks.max(offers.iter().map(|it| it.units).max().unwrap_or(0)));
        valuations.push(ladder.saved.iter().map(|saved| popularity * saved));
        let mut present = ArrayVec::<u8, { MAX_CHUNKS + 1 }>::from_iter([has as u8]);
        for offer in &offers {
            let members = &rivals[offer.rivals.clone()];
            let worth = |kept: usize| {
                let keeps = |it: &Rival| it.keeps(offer.units - kept, members.len() > 1);
                members.iter().map(|it| it.worth(keeps(it))).sum::<f64>()
            };
            let least = worth(0);
            valuations.push((0..=offer.units).map(|kept| worth(kept) - least));
            present.push(offer.units as u8);
        }
        let capacity = free + present.iter().map(|&units| usize::from(units)).sum::<usize>();
        let counts = self.solver.solve(&valuations, capacity, &mut self.random);
        self.totals.decisions += 1;
        // A sampled solution can be worse than what there is.
        if valuations.total(&counts) <= valuations.total(&present) {
            return self.want(id, ladder.first(has));
        }
        self.want(id, ladder.first(counts[0].into()));
        for (offer, &kept) in offers.iter().zip(&counts[1..]) {
            for rival in &rivals[offer.rivals.clone()] {
                let count = rival.keeps(offer.units - usize::from(kept), offer.rivals.len() > 1);
                self.want(rival.id, rival.ladder.first(count));
            }
        }
    }

    /// The cheapest items but `requested`, until they offer `needed` chunks of `unit` bytes at their
    /// cheapest. Those that would lose more than `bid` for each byte are left alone.
    fn gather_offers(
        &self,
        requested: usize,
        needed: usize,
        unit: f64,
        bid: f64,
    ) -> (Vec<Rival>, ArrayVec<Offer, MAX_CHUNKS>) {
        let (mut rivals, mut offers) = (Vec::new(), ArrayVec::<Offer, MAX_CHUNKS>::new());
        let (mut cheap_units, mut bundle_start, mut bundled_units) = (0.0, 0, 0.0);
        let bid = rank_of(bid.log2() + self.half_lives);
        let affordable = self.by_cheapness.iter().take_while(|(rank, _)| *rank < bid);
        for &(_, id) in affordable.filter(|(_, id)| *id != requested).take(MAX_RIVALS) {
            let item = &self.items[id];
            let (ladder, count) = (item.ladder(&self.latencies), item.wanted_count());
            let per_unit = unit / item.unit_bytes();
            let step = ladder.cheapest_step_down(count).map_or(0, |(to, _)| count - to);
            let units = count as f64 / per_unit;
            bundled_units += units;
            let is_alone = rivals.len() == bundle_start && units >= 1.0 - TOLERANCE;
            cheap_units += if is_alone { step as f64 / per_unit } else { units };
            let popularity = item.popularity(self.half_lives);
            rivals.push(Rival { id, ladder, count, popularity, per_unit });
            if bundled_units >= 1.0 - TOLERANCE {
                let units = ((bundled_units * (1.0 + TOLERANCE / 32.0) + TOLERANCE) as usize)
                    .clamp(1, MAX_CHUNKS);
                // One item offers only its cheapest step, and no more than can be used. As in the
                // papers, a solver then shares out fewer than 2K chunks.
                let units = match rivals.len() - bundle_start {
                    1 => units.min(needed).min(whole_chunks(step as f64 / per_unit)),
                    _ => units,
                };
                offers.push(Offer { rivals: bundle_start..rivals.len(), units });
                (bundle_start, bundled_units) = (rivals.len(), 0.0);
                if cheap_units >= needed as f64 - TOLERANCE || offers.is_full() {
                    break;
                }
            }
        }
        (rivals, offers)
    }
}
