//! Cache partitions: ways to divide a cache, without yet saying which item gets what.
//!
//! Element `k` of a partition is the number of items that have `k` chunks cached. Element 0 is unused.

use std::ops::ControlFlow;

use crate::base::MAX_CHUNKS;

pub(crate) type Partition = [u32; MAX_CHUNKS + 1];

/// Draws that may come out as duplicates, for each sample wanted.
const DRAWS_PER_SAMPLE: usize = 8;

/// Visits each way to fill exactly `capacity` with at most `items` items of up to `chunks` chunks, in
/// the papers' order: those with more whole items come later.
pub(crate) fn each(
    chunks: usize,
    capacity: usize,
    items: usize,
    visit: &mut impl FnMut(&Partition) -> ControlFlow<()>,
) -> ControlFlow<()> {
    fn fill(
        partition: &mut Partition,
        size: usize,
        room: usize,
        items: usize,
        visit: &mut impl FnMut(&Partition) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        if size == 0 {
            return if room == 0 { visit(partition) } else { ControlFlow::Continue(()) };
        }
        // With fewer than this many of this size, the smaller sizes cannot fill the rest.
        let least = room.saturating_sub(items * (size - 1));
        for count in least.max(if size == 1 { room } else { 0 })..=items.min(room / size) {
            partition[size] = count as u32;
            fill(partition, size - 1, room - count * size, items - count, visit)?;
        }
        ControlFlow::Continue(())
    }
    fill(&mut [0; _], chunks, capacity, items, visit)
}

/// As many whole items as fit, and one more with the remainder.
fn last(chunks: usize, capacity: usize) -> Partition {
    let mut partition = [0; _];
    partition[chunks] = (capacity / chunks) as u32;
    partition[capacity % chunks] += u32::from(!capacity.is_multiple_of(chunks));
    partition
}

/// SampleX's choice of `samples` partitions, or all if there are no more than that. It always has the
/// last one, on which its guarantee rests. `capacity` is from 1 to `chunks * items`.
pub(super) fn sample(
    chunks: usize,
    capacity: usize,
    items: usize,
    samples: usize,
    random: &mut fastrand::Rng,
) -> Vec<Partition> {
    let mut chosen = Vec::with_capacity(samples + 1);
    let all = each(chunks, capacity, items, &mut |partition| {
        chosen.push(*partition);
        if chosen.len() > samples { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    if all.is_continue() {
        return chosen;
    }
    chosen.clear();
    chosen.push(last(chunks, capacity));
    for _ in 0..samples * DRAWS_PER_SAMPLE {
        if chosen.len() >= samples {
            break;
        }
        let drawn = draw(chunks, capacity, items, random);
        if !chosen.contains(&drawn) {
            chosen.push(drawn);
        }
    }
    chosen
}

fn draw(chunks: usize, capacity: usize, items: usize, random: &mut fastrand::Rng) -> Partition {
    let mut partition: Partition = [0; _];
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
    // The paper's draw can use more items than exist. Pour the smallest shares into the next ones.
    let smallest = |partition: &Partition| (1..chunks).find(|&size| partition[size] > 0);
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
