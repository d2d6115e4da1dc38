//! Limits on the size of a problem, so that no solver runs for hours or exhausts the memory.

use super::{Partitions, Solver};

/// Items times capacity. The dynamic programme takes a byte for each.
const MAX_CELLS: usize = 250_000_000;
const MAX_PARTITIONS: usize = 1_000_000;
/// Cache partitions times buyers times items.
const MAX_BIDS: u64 = 60_000_000_000;

impl Solver {
    /// Says why a problem is too large for this solver, if it is.
    pub(crate) fn check_work(
        self,
        items: usize,
        chunks: usize,
        capacity: usize,
    ) -> Result<(), String> {
        let capacity = capacity.min(items * chunks);
        let bids = (capacity.min(items) as u64 * items as u64).max(1);
        let most = (MAX_BIDS / bids).min(MAX_PARTITIONS as u64) as usize;
        let partitions = Partitions { chunks, capacity, items };
        let excess = match self {
            Self::Exact if items.saturating_mul(capacity) > MAX_CELLS => format!(
                "the exact solver, which takes items times chunks up to {MAX_CELLS}; try samplex"
            ),
            Self::Market if !partitions.visit(most, |_| {}) => format!(
                "the market solver, as it has over {most} cache partitions; exact gives the same wait"
            ),
            Self::SampleX { samples } if samples > most => format!(
                "SampleX, which can take {most} samples of it; leave out the least popular items"
            ),
            _ => return Ok(()),
        };
        Err(format!("placing {capacity} chunks among {items} items is too much for {excess}"))
    }
}
