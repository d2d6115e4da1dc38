//! The best assignment of items to a cache partition, by market clearing prices.
//!
//! Each place in the partition is a buyer who wants the item that is worth most to it after its
//! price. Buyers enter one at a time. While those who compete want too few items between them, the
//! prices of those items rise together, just until one of the buyers would as soon have another. The
//! paper raises prices by fixed steps, which can overshoot; exact steps make the result optimal.
//! Buyers of the same number of chunks are alike, so they are handled as one class.

use super::Valuations;
use super::partitions::CachePartition;
use crate::base::MAX_CHUNKS;

pub(super) struct Market<'a> {
    valuations: &'a Valuations,
    /// The items that some buyer could want.
    sellers: Vec<Seller>,
    /// For each class, the sums of its 0, 1, 2, ... highest values. Empty for a small market.
    ceilings: Vec<Vec<f64>>,
    best: (f64, Vec<u8>),
}

#[derive(Clone, Copy, Default)]
struct Seller {
    item: usize,
    price: f64,
    /// The class that has it, or 0.
    class: usize,
    /// In a search, the rise in prices at which a competing buyer would turn to it, and that buyer's class.
    rise: f64,
    suitor: usize,
}

impl<'a> Market<'a> {
    pub(super) fn new(valuations: &'a Valuations, capacity: usize) -> Self {
        let items = valuations.items();
        let (mut wanted, mut ceilings) = (vec![items <= 2 * MAX_CHUNKS; items], Vec::new());
        if items > 2 * MAX_CHUNKS {
            // There are at most `capacity` buyers, so none goes further down its own list than that.
            for class in 0..=valuations.chunks {
                let mut order: Vec<_> = (0..items).collect();
                order.sort_by(|&a, &b| valuations.of(b)[class].total_cmp(&valuations.of(a)[class]));
                let mut sums = vec![0.0];
                for &item in order.iter().take(if class == 0 { 0 } else { capacity }) {
                    wanted[item] = true;
                    sums.push(sums[sums.len() - 1] + valuations.of(item)[class]);
                }
                ceilings.push(sums);
            }
        }
        let seller = |item| Seller { item, ..Seller::default() };
        let sellers = (0..items).filter(|&item| wanted[item]).map(seller).collect();
        Self { valuations, sellers, ceilings, best: (-1.0, vec![0; items]) }
    }

    /// The number of chunks of each item in the best partition offered.
    pub(super) fn best(self) -> Vec<u8> {
        self.best.1
    }

    /// Clears the market for a partition, unless even without competition it could not be the best.
    pub(super) fn offer(&mut self, partition: &CachePartition) {
        let ceiling: f64 =
            self.ceilings.iter().zip(partition).map(|(sums, &buyers)| sums[buyers as usize]).sum();
        if !self.ceilings.is_empty() && ceiling <= self.best.0 {
            return;
        }
        self.sellers.iter_mut().for_each(|seller| (seller.price, seller.class) = (0.0, 0));
        for class in (1..=self.valuations.chunks).rev() {
            (0..partition[class]).for_each(|_| self.add_buyer(class));
        }
        let total = self.sellers.iter().map(|it| self.valuations.of(it.item)[it.class]).sum();
        if total > self.best.0 {
            self.best.0 = total;
            self.sellers.iter().for_each(|it| self.best.1[it.item] = it.class as u8);
        }
    }

    fn add_buyer(&mut self, newcomer: usize) {
        let valuations = self.valuations;
        let gain = |seller: &Seller, class: usize| valuations.of(seller.item)[class] - seller.price;
        // The competing classes, each with the rise at which it joined and the item that drew it in.
        let mut joined = [(0.0, 0); MAX_CHUNKS + 1];
        let (mut competing, mut class) = (1u64 << newcomer, newcomer);
        let mut profit = self.sellers.iter().map(|it| gain(it, class)).fold(f64::MIN, f64::max);
        self.sellers.iter_mut().for_each(|it| it.rise = f64::INFINITY);
        let (mut at, rise) = loop {
            let mut nearest = (0, f64::INFINITY);
            for (at, seller) in
                self.sellers.iter_mut().enumerate().filter(|(_, it)| competing >> it.class & 1 == 0)
            {
                let rise = joined[class].0 + profit - gain(seller, class);
                if rise < seller.rise {
                    (seller.rise, seller.suitor) = (rise, class);
                }
                if seller.rise < nearest.1 {
                    nearest = (at, seller.rise);
                }
            }
            class = self.sellers[nearest.0].class;
            if class == 0 || nearest.1 == f64::INFINITY {
                break nearest;
            }
            competing |= 1 << class;
            joined[class] = (nearest.1, nearest.0);
            profit = gain(&self.sellers[nearest.0], class);
        };
        if rise == f64::INFINITY {
            // There are more buyers than items.
            return;
        }
        for seller in self.sellers.iter_mut().filter(|it| competing >> it.class & 1 == 1) {
            seller.price += rise - joined[seller.class].0;
        }
        // Each class on the way takes its new item and gives up the one that drew it in.
        loop {
            let suitor = self.sellers[at].suitor;
            self.sellers[at].class = suitor;
            if suitor == newcomer {
                return;
            }
            at = joined[suitor].1;
        }
    }
}
