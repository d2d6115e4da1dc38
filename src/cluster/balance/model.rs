//! Made-up clusters, for tests and benchmarks.

use super::{Layout, Node, Scheme, Usage};

const GIB: f64 = (1u64 << 30) as f64;

/// Equal items with Zipf 0.99 popularity, placed by the static scheme.
pub(crate) struct Model<'a> {
    /// Each node's memory in GiB, and its network in GiB a second.
    pub limits: &'a [(f64, f64)],
    pub partitions: usize,
    pub keys: u64,
    /// The fractions of all memory and of all bandwidth in use.
    pub utilisation: (f64, f64),
    pub seed: u64,
}

impl Model<'_> {
    pub(crate) fn layout(&self) -> Layout {
        let node = |&(memory, network): &(f64, f64)| Node {
            memory_bytes: memory * GIB,
            reserved_bytes: 0.0,
            overdraft_bytes: memory * GIB / 16.0,
            network_bytes_per_second: network * GIB,
            draining: false,
        };
        let nodes: Vec<_> = self.limits.iter().map(node).collect();
        let bytes = self.utilisation.0 * nodes.iter().map(|it| it.memory_bytes).sum::<f64>();
        let traffic =
            self.utilisation.1 * nodes.iter().map(|it| it.network_bytes_per_second).sum::<f64>();
        let popularity = || (1..=self.keys).map(|rank| (rank as f64).powf(-0.99));
        let unit = traffic / popularity().sum::<f64>();

        let mut random = fastrand::Rng::with_seed(self.seed);
        let mut partitions = vec![Usage { partitions: 1, ..Usage::default() }; self.partitions];
        for popularity in popularity() {
            partitions[random.usize(..self.partitions)] += Usage {
                partitions: 0,
                items: 1,
                bytes: bytes as u64 / self.keys,
                bytes_per_second: popularity * unit,
            };
        }
        let mut layout = Layout { nodes, partitions, owners: vec![0; self.partitions] };
        layout.owners = layout.plan(Scheme::Static);
        layout
    }
}
