//! The static scheme: partitions in proportion to memory limit times network limit, whatever is in
//! them, with the fewest moves.

use super::{Layout, Node};

pub(super) fn plan(layout: &Layout) -> Vec<usize> {
    let held: Vec<_> = layout.usage(&layout.owners).iter().map(|it| it.partitions).collect();
    let mut room = quotas(layout, &held);
    let mut owners = layout.owners.clone();
    let mut surplus = Vec::new();
    for owner in &mut owners {
        match room[*owner].checked_sub(1) {
            Some(left) => room[*owner] = left,
            None => surplus.push(owner),
        }
    }
    let places = room.iter().enumerate().flat_map(|(node, &room)| std::iter::repeat_n(node, room));
    surplus.into_iter().zip(places).for_each(|(owner, node)| *owner = node);
    owners
}

/// Each node's exact share, rounded so that the shares add up and no node that stays has none.
fn quotas(layout: &Layout, held: &[usize]) -> Vec<usize> {
    let weight = |node: &Node| match node.draining {
        true => 0.0,
        false => node.memory_bytes * node.network_bytes_per_second,
    };
    let (count, total) = (layout.owners.len(), layout.nodes.iter().map(weight).sum::<f64>());
    let exact: Vec<_> = layout.nodes.iter().map(|it| weight(it) / total * count as f64).collect();
    let mut quotas: Vec<_> = exact.iter().map(|&share| share as usize).collect();
    let mut staying: Vec<_> = layout.staying().map(|(at, _)| at).collect();

    // Rounding up goes first to nodes that would have nothing, and then to where it saves a move.
    let claim = |at: usize| {
        let (fraction, none) = (exact[at].fract(), quotas[at] == 0);
        (none, held[at] > quotas[at] && fraction > 1e-9, fraction.to_bits())
    };
    staying.sort_by_key(|&at| std::cmp::Reverse(claim(at)));
    let left = count.saturating_sub(quotas.iter().sum());
    staying.iter().cycle().take(left).for_each(|&at| quotas[at] += 1);

    for &at in &staying {
        if quotas[at] == 0
            && let Some(most) = (0..quotas.len()).max_by_key(|&it| quotas[it])
            && quotas[most] > 1
        {
            quotas[most] -= 1;
            quotas[at] = 1;
        }
    }
    quotas
}
