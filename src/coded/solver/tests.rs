use super::*;

fn all_partitions(chunks: usize, capacity: usize, items: usize) -> Vec<Vec<u32>> {
    let mut all = Vec::new();
    Partitions { chunks, capacity, items }
        .visit(usize::MAX, |it| all.push(it[1..=chunks].to_vec()));
    all
}

fn count(chunks: usize, capacity: usize, items: usize) -> usize {
    let mut count = 0;
    Partitions { chunks, capacity, items }.visit(usize::MAX, |_| count += 1);
    count
}

fn table<const N: usize>(rows: &[[f64; N]]) -> Valuations {
    let mut valuations = Valuations::new(N - 1);
    rows.iter().for_each(|row| valuations.push(*row));
    valuations
}

fn saved(solver: Solver, valuations: &Valuations, capacity: usize, seed: u64) -> f64 {
    let counts = solver.solve(valuations, capacity, &mut fastrand::Rng::with_seed(seed));
    assert!(counts.iter().map(|&count| usize::from(count)).sum::<usize>() <= capacity);
    valuations.total(&counts)
}

#[test]
fn the_numbers_of_partitions_are_the_published_ones() {
    let by_capacity = [40, 60, 80, 100, 120].map(|capacity| count(6, capacity, 1000));
    assert_eq!(by_capacity, [3_692, 19_858, 69_624, 189_509, 436_140]);
    let by_chunks = [2, 4, 8, 10].map(|chunks| count(chunks, 100, 1000));
    assert_eq!(by_chunks, [51, 8_037, 1_527_675, 6_292_069]);
    let online = [2, 4, 6, 8, 10, 15, 18].map(|chunks| count(chunks, 2 * chunks - 1, chunks + 1));
    assert_eq!(online, [2, 9, 37, 127, 378, 3_920, 13_284]);
}

#[test]
fn partitions_come_in_the_papers_order() {
    assert_eq!(all_partitions(3, 4, 4), [[4, 0, 0], [2, 1, 0], [0, 2, 0], [1, 0, 1]]);
    assert_eq!(all_partitions(3, 5, 5), [[5, 0, 0], [3, 1, 0], [1, 2, 0], [2, 0, 1], [0, 1, 1]]);
    assert_eq!(all_partitions(3, 4, 3), [[2, 1, 0], [0, 2, 0], [1, 0, 1]]);
}

#[test]
fn an_item_is_worth_its_rate_times_the_wait_that_caching_removes() {
    let mut valuations = Valuations::new(4);
    valuations.push_item(2.0, &[100.0, 500.0, 500.0]);
    assert_eq!(valuations.of(0), [0.0, 0.0, 800.0, 1000.0, 1000.0]);
}

/// SampleX's example of why the last partition is always among the samples.
#[test]
fn every_earlier_partition_can_be_arbitrarily_bad() {
    let sigma = 1000.0;
    let valuations = table(&[
        [0.0, 0.0, 1.0, 1.0 + sigma],
        [0.0, 0.0, 0.9, 1.0],
        [0.0, 0.0, 0.9, 1.0],
        [0.0, 0.0, 0.0, 1.0],
    ]);
    let mut totals = Vec::new();
    Partitions { chunks: 3, capacity: 4, items: 4 }.visit(usize::MAX, |partition| {
        let mut market = Market::new(&valuations, 4);
        market.offer(partition);
        totals.push(valuations.total(&market.best()));
    });
    assert_eq!(totals, [0.0, 1.0, 1.9, 1.0 + sigma]);
}

/// SampleX's example of how tight its bound is.
#[test]
fn the_last_partition_alone_can_save_little_over_one_in_k() {
    let sigma = 1000.0;
    let hot = [0.0, sigma - 1.0, sigma - 1.0, sigma];
    let valuations = table(&[hot, hot, hot, [0.0, 0.0, 0.0, 0.1]]);
    assert_eq!(saved(Solver::Market, &valuations, 3, 0), 3.0 * sigma - 3.0);
    assert_eq!(saved(Solver::SampleX { samples: 1 }, &valuations, 3, 0), sigma);
}

#[test]
fn the_market_equals_the_dynamic_programme_and_samplex_keeps_its_bound() {
    for seed in 0..1500 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (chunks, items) =
            (random.usize(1..8), if seed % 10 == 0 { 90 } else { random.usize(1..12) });
        let mut valuations = Valuations::new(chunks);
        for _ in 0..items {
            // Few distinct latencies and rates, so that there are many ties.
            let latencies: Vec<_> =
                (0..random.usize(1..=chunks)).map(|_| f64::from(random.u8(..6)) * 137.3).collect();
            let popularity =
                if seed % 2 == 0 { random.f64().powi(4) } else { random.u8(..3).into() };
            valuations.push_item(popularity, &latencies);
        }
        let capacity = random.usize(..25);
        let most = saved(Solver::Exact, &valuations, capacity, seed);
        let market = saved(Solver::Market, &valuations, capacity, seed);
        assert!((market - most).abs() <= most * 1e-9, "seed {seed}");
        for samples in [1, 5] {
            let sampled = saved(Solver::SampleX { samples }, &valuations, capacity, seed);
            assert!(sampled <= most * (1.0 + 1e-9), "seed {seed}");
            assert!(capacity < chunks || sampled >= most / (chunks + 1) as f64, "seed {seed}");
        }
    }
}

#[test]
fn samples_are_distinct_partitions_of_the_items_that_exist() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let (chunks, items) = (random.usize(1..=32), random.usize(1..6));
        let capacity = random.usize(1..=chunks * items);
        let samples = Partitions { chunks, capacity, items }.sample(5, &mut random);
        assert!((1..=5).contains(&samples.len()));
        for (at, partition) in samples.iter().enumerate() {
            assert!(!samples[..at].contains(partition));
            assert!(partition.iter().sum::<u32>() as usize <= items);
            let filled: u32 = (0..).zip(partition).map(|(size, count)| size * count).sum();
            assert_eq!(filled as usize, capacity);
        }
    }
}
