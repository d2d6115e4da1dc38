//! Cache partitions: ways to divide a cache, without yet saying which item gets what.
//!
//! Element `k` of a partition is the number of items that have `k` chunks cached. Element 0 is unused.

use crate::base::MAX_CHUNKS;

pub(super) type CachePartition = [u32; MAX_CHUNKS + 1];

/// Draws that may come out as duplicates, for each sample wanted.
const DRAWS_PER_SAMPLE: usize = 8;

/// The partitions that fill exactly `capacity` with at most `items` items of up to `chunks` chunks.
#[derive(Clone, Copy)]
pub(super) struct Partitions {
    pub chunks: usize,
    pub capacity: usize,
    pub items: usize,
}

impl Partitions {
    /// Visits the first `most` in the papers' order, in which those with more whole items come
    /// later. True if those were all.
    pub(super) fn visit(self, most: usize, mut visit: impl FnMut(&CachePartition)) -> bool {
        let mut counted = 0..most;
        self.fill(&mut [0; _], &mut |partition| counted.next().map(|_| visit(partition))).is_some()
    }

    /// Tries each way to set the elements up to `chunks`, until `visit` returns `None`.
    fn fill(
        self,
        partition: &mut CachePartition,
        visit: &mut impl FnMut(&CachePartition) -> Option<()>,
    ) -> Option<()> {
        let Self { chunks: size, capacity: room, items } = self;
        if size == 0 {
            return if room == 0 { visit(partition) } else { Some(()) };
        }
        // With fewer than this many of this size, the smaller sizes cannot fill the rest.
        let least = room.saturating_sub(items * (size - 1));
        for count in least.max(if size == 1 { room } else { 0 })..=items.min(room / size) {
            partition[size] = count as u32;
            let (capacity, items) = (room - count * size, items - count);
            Self { chunks: size - 1, capacity, items }.fill(partition, visit)?;
        }
        Some(())
    }

    /// As many whole items as fit, and one more with the remainder.
    fn last(self) -> CachePartition {
        let Self { chunks, capacity, .. } = self;
        let mut partition = [0; _];
        partition[chunks] = (capacity / chunks) as u32;
        partition[capacity % chunks] += u32::from(!capacity.is_multiple_of(chunks));
        partition
    }

    /// SampleX's choice of `samples` partitions, or all if there are no more than that. It always
    /// has the last one, on which its guarantee rests. `capacity` is from 1 to `chunks * items`.
    pub(super) fn sample(self, samples: usize, random: &mut fastrand::Rng) -> Vec<CachePartition> {
        let mut chosen = Vec::with_capacity(samples);
        if self.visit(samples, |partition| chosen.push(*partition)) {
            return chosen;
        }
        chosen.clear();
        chosen.push(self.last());
        for _ in 0..samples * DRAWS_PER_SAMPLE {
            if chosen.len() >= samples {
                break;
            }
            let drawn = self.draw(random);
            if !chosen.contains(&drawn) {
                chosen.push(drawn);
            }
        }
        chosen
    }

    fn draw(self, random: &mut fastrand::Rng) -> CachePartition {
        let Self { chunks, capacity, items } = self;
        let mut partition: CachePartition = [0; _];
        let mut sizes: [usize; MAX_CHUNKS + 1] = std::array::from_fn(|size| size);
        let sizes = &mut sizes[2..=chunks.max(1)];
        random.shuffle(sizes);
        let mut room = capacity;
        for &size in sizes.iter() {
            if size <= room {
                partition[size] = random.u32(..=(room / size) as u32);
                room -= partition[size] as usize * size;
            }
        }
        partition[1] = room as u32;
        // The paper's draw can use more items than exist. Pour the smallest shares into the next.
        let smallest = |partition: &CachePartition| (1..chunks).find(|&size| partition[size] > 0);
        while partition[1..].iter().sum::<u32>() as usize > items {
            let Some(poured) = smallest(&partition) else { break };
            partition[poured] -= 1;
            let topped = smallest(&partition).unwrap_or(0);
            partition[topped] = partition[topped].saturating_sub(1);
            partition[(poured + topped).min(chunks)] += 1;
            partition[(poured + topped).saturating_sub(chunks)] += 1;
        }
        partition[0] = 0;
        partition
    }
}
