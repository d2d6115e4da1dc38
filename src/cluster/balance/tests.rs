use super::model::Model;
use super::*;

const EQUAL: (f64, f64) = (4.0, 1.0);
const UNEQUAL: &[(f64, f64)] = &[(4.0, 1.0), (4.0, 1.5), (8.0, 1.5), (8.0, 2.5), (16.0, 3.0)];

fn zipf(limits: &[(f64, f64)], utilisation: (f64, f64), seed: u64) -> Layout {
    Model { limits, partitions: 1024, keys: 100_000, utilisation, seed }.layout()
}

fn moves(layout: &Layout, owners: &[usize]) -> usize {
    layout.owners.iter().zip(owners).filter(|(from, to)| from != to).count()
}

fn counts(layout: &Layout, scheme: Scheme) -> Vec<usize> {
    layout.usage(&layout.plan(scheme)).iter().map(|it| it.partitions).collect()
}

/// Adds an empty node with multiples of the first one's limits.
fn grow(layout: &mut Layout, memory: f64, network: f64) {
    let mut node = layout.nodes[0];
    node.memory_bytes *= memory;
    node.network_bytes_per_second *= network;
    layout.nodes.push(node);
}

/// Any limits, loads and owners, with some nodes empty and some draining.
fn arbitrary(seed: u64) -> Layout {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut spread = |octaves: f64| (random.f64() * octaves).exp2();
    let limits: Vec<_> = (0..1 + seed % 12).map(|_| (spread(5.0), spread(5.0))).collect();
    let mut level = || random.choice([0.0, 1e-4, 0.3, 0.95]).unwrap();
    let utilisation = (level(), level());
    let (partitions, keys) = (1 << random.u32(0..10), 1 << random.u32(0..14));
    let mut layout = Model { limits: &limits, partitions, keys, utilisation, seed }.layout();
    if random.bool() {
        let owning = random.usize(1..=limits.len());
        layout.owners.fill_with(|| random.usize(..owning));
    }
    layout.nodes[1..].iter_mut().for_each(|node| node.draining = random.u8(..8) == 0);
    layout
}

#[test]
fn drained_nodes_end_empty_and_the_others_do_not() {
    for seed in 0..1000 {
        let layout = arbitrary(seed);
        let enough = layout.staying().count() <= layout.owners.len();
        for scheme in [Scheme::Hotspot, Scheme::Static] {
            let counts = counts(&layout, scheme);
            assert_eq!(counts.iter().sum::<usize>(), layout.owners.len(), "seed {seed}");
            for (node, count) in layout.nodes.iter().zip(counts) {
                let sound = if node.draining { count == 0 } else { count > 0 || !enough };
                assert!(sound, "seed {seed}, {scheme:?}");
            }
        }
    }
}

#[test]
fn a_rebalance_evicts_nothing_is_never_worse_and_is_not_followed_by_another() {
    let mut checked = 0;
    for seed in 0..1000 {
        let mut layout = arbitrary(seed);
        layout.nodes.iter_mut().for_each(|node| node.draining = false);
        let usage = layout.usage(&layout.owners);
        if usage.iter().any(|it| it.partitions == 0) {
            continue;
        }
        let after = Layout { owners: layout.plan(Scheme::Hotspot), ..layout.clone() };
        assert_eq!(layout.eviction(&after.owners), Eviction::default(), "seed {seed}");
        if usage.iter().any(|it| it.bytes_per_second > IDLE_BYTES_PER_SECOND) {
            assert!(hotspot::imbalance(&after) <= hotspot::imbalance(&layout), "seed {seed}");
            assert_eq!(moves(&after, &after.plan(Scheme::Hotspot)), 0, "seed {seed}");
            checked += 1;
        }
    }
    assert!(checked > 300);
}

#[test]
fn zipf_traffic_and_memory_both_end_near_their_fair_shares() {
    for seed in 0..10 {
        for utilisation in [(0.05, 0.001), (0.5, 0.1), (0.7, 0.6)] {
            let layout = zipf(UNEQUAL, utilisation, seed);
            let owners = layout.plan(Scheme::Hotspot);
            let peaks = (layout.busiest(&owners), layout.fullest(&owners));
            assert!(peaks.0 < 1.1 && peaks.1 < 1.1, "{seed}, {utilisation:?}: {peaks:?}");
            assert!(layout.busiest(&layout.owners) > 1.2);
        }
    }
}

#[test]
fn heat_moves_between_full_nodes_with_few_moves() {
    for seed in 0..10 {
        let layout = zipf(&[EQUAL; 4], (0.97, 0.01), seed);
        let owners = layout.plan(Scheme::Hotspot);
        assert!(layout.busiest(&owners) < 1.1, "seed {seed}");
        assert!(moves(&layout, &owners) < 100, "seed {seed}");
    }
}

#[test]
fn hot_partitions_that_are_larger_than_any_cold_one_move_between_nodes_with_no_room() {
    let mut layout = zipf(&[EQUAL; 4], (0.5, 0.0), 7);
    for partition in &mut layout.partitions[..40] {
        (partition.bytes, partition.bytes_per_second) = (partition.bytes * 3, 1e6);
    }
    for (at, usage) in layout.usage(&layout.owners).into_iter().enumerate() {
        layout.nodes[at].memory_bytes = usage.bytes as f64;
    }
    let owners = layout.plan(Scheme::Hotspot);
    assert!(layout.busiest(&layout.owners) > 3.9 && layout.busiest(&owners) < 1.15);
    assert_eq!(layout.eviction(&owners), Eviction::default());
}

#[test]
fn a_new_node_gets_its_share_with_few_other_moves() {
    let mut layout = zipf(&[EQUAL; 3], (0.95, 0.2), 1);
    grow(&mut layout, 1.0, 1.0);
    let owners = layout.plan(Scheme::Hotspot);
    assert!(layout.busiest(&owners) < 1.05 && layout.fullest(&owners) < 1.05);
    assert!(moves(&layout, &owners) < 290, "{}", moves(&layout, &owners));
}

#[test]
fn adding_to_a_full_cluster_evicts_nothing_whatever_the_weight() {
    for traffic in [0.0, 0.01, 0.9] {
        let mut layout = zipf(&[EQUAL; 2], (1.0, traffic), 2);
        grow(&mut layout, 0.25, 40.0);
        assert!(layout.eviction(&layout.plan(Scheme::Static)).items > 0);
        assert_eq!(layout.eviction(&layout.plan(Scheme::Hotspot)), Eviction::default());
    }
}

#[test]
fn draining_evicts_only_what_cannot_fit() {
    for (fullness, lost) in [(0.65, 0.0), (0.9, 0.9 - 2.0 / 3.0)] {
        let mut layout = zipf(&[EQUAL; 3], (fullness, 0.5), 3);
        layout.nodes[1].draining = true;
        let evicted = layout.eviction(&layout.plan(Scheme::Hotspot)).items as f64;
        let expected = lost / fullness * 100_000.0;
        assert!((evicted - expected).abs() <= expected / 100.0, "{evicted} for {expected}");
    }
}

#[test]
fn without_items_or_traffic_shares_follow_weights() {
    let mut idle = zipf(&[EQUAL], (0.5, 0.0), 4);
    let mut empty = zipf(&[EQUAL], (0.0, 0.5), 4);
    empty.partitions.iter_mut().for_each(|it| it.items = 0);
    for layout in [&mut idle, &mut empty] {
        grow(layout, 1.0, 1.0);
        grow(layout, 2.0, 3.0);
        assert_eq!(counts(layout, Scheme::Hotspot), [128, 128, 768]);
    }
}

#[test]
fn even_traffic_follows_memory_until_the_network_is_busy() {
    for (traffic, expected) in [(1e-3, 768), (1.2, 512)] {
        let mut layout = zipf(&[EQUAL], (0.1, 0.0), 5);
        let rate = traffic * layout.nodes[0].network_bytes_per_second / 1024.0;
        layout.partitions.iter_mut().for_each(|it| it.bytes_per_second = rate);
        grow(&mut layout, 3.0, 1.0);
        let share = counts(&layout, Scheme::Hotspot)[1];
        assert!(share.abs_diff(expected) < 30, "{share} partitions at {traffic}");
    }
}

#[test]
fn the_static_scheme_makes_the_fewest_moves() {
    let mut layout = zipf(&[EQUAL; 3], (0.5, 0.5), 6);
    layout.owners.iter_mut().for_each(|owner| *owner = 2 - *owner);
    assert_eq!(moves(&layout, &layout.plan(Scheme::Static)), 0);
    grow(&mut layout, 1.0, 1.0);
    assert_eq!(moves(&layout, &layout.plan(Scheme::Static)), 256);
}
