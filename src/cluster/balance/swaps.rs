//! Levelling traffic by having owners change places with their replicas, which moves no data.

use super::Layout;

/// Swaps alone are enough if they leave no node above this multiple of its fair share of traffic.
const LEVEL_ENOUGH: f64 = 1.1;

impl Layout {
    /// The owners after the swaps, if those come as close to level as the `planned` owners do.
    /// `replicas` has each partition's, as indices into the nodes.
    pub(crate) fn swaps(&self, replicas: &[Vec<usize>], planned: &[usize]) -> Option<Vec<usize>> {
        let (mut owners, mut usage) = (self.owners.clone(), self.usage(&self.owners));
        let mut hottest: Vec<_> = (0..owners.len()).collect();
        let heat = |partition: usize| self.partitions[partition].bytes_per_second;
        hottest.sort_by(|&a, &b| heat(b).total_cmp(&heat(a)));
        let limits: f64 = self.nodes.iter().map(|it| it.network_bytes_per_second).sum();
        let mean = usage.iter().map(|it| it.bytes_per_second).sum::<f64>() / limits;
        for partition in hottest {
            let load = |node: usize, added: f64| {
                (usage[node].bytes_per_second + added) / self.nodes[node].network_bytes_per_second
            };
            let (from, heat) = (owners[partition], heat(partition));
            let coolest = replicas[partition]
                .iter()
                .copied()
                .min_by(|&a, &b| load(a, heat).total_cmp(&load(b, heat)));
            let is_hot = load(from, 0.0) > mean * LEVEL_ENOUGH.sqrt()
                && usage[from].partitions > 1
                && heat > 0.0;
            if let Some(to) = coolest.filter(|&to| is_hot && load(to, heat) < load(from, 0.0)) {
                usage[from].bytes_per_second -= heat;
                usage[from].partitions -= 1;
                usage[to] += self.partitions[partition];
                owners[partition] = to;
            }
        }
        let is_enough = self.busiest(&owners) <= self.busiest(planned).max(LEVEL_ENOUGH);
        (is_enough && owners != self.owners).then_some(owners)
    }
}

#[cfg(test)]
mod tests {
    use super::super::Scheme;
    use super::super::model::Model;

    #[test]
    fn a_hot_node_gives_partitions_only_to_their_replicas() {
        let model = Model {
            limits: &[(1.0, 1.0); 4],
            partitions: 256,
            keys: 100_000,
            utilisation: (0.5, 0.5),
            seed: 3,
        };
        let mut layout = model.layout();
        for (usage, &owner) in layout.partitions.iter_mut().zip(&layout.owners) {
            usage.bytes_per_second = if owner == 0 { 2e6 } else { 1e6 };
        }
        let replicas: Vec<_> =
            (0..256).map(|it| vec![(layout.owners[it] + 1 + it % 3) % 4]).collect();
        let owners = layout.swaps(&replicas, &layout.plan(Scheme::Hotspot)).unwrap();
        assert!(layout.busiest(&layout.owners) > 1.5 && layout.busiest(&owners) <= 1.1);
        assert!((0..256).all(|it| owners[it] == layout.owners[it] || replicas[it] == [owners[it]]));
        assert_eq!(layout.swaps(&vec![Vec::new(); 256], &layout.plan(Scheme::Hotspot)), None);
    }
}
