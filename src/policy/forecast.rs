//! Learns how many hits each group of items earns for the memory and time that it takes.
//!
//! A group is the items that look alike to [OUR](super::our), which also defines ticks and fills.
//! They have about the same score, the same past (what led up to their last use), and about the same
//! age (the ticks since then).
//!
//! Hits are counted as they happen. Eviction samples show how the items are spread over the groups,
//! and so each group's exposure: its number of items times the ticks that pass. Hits divided by
//! exposure is the group's rate. The rates are fitted again in a lesson, up to eight times a fill.
//! At first all follow a guess: a higher score is better, and so is less age. A group with little
//! evidence of its own borrows from those that share its score, past or age.
//!
//! An item's worth is the best rate that it can reach by being kept for any length of time, since a
//! group that is quiet now may be due for hits later. The lowest worth per byte is evicted. "LHD:
//! Improving Cache Hit Rate by Maximizing Hit Density" ranks items in a similar way.

use super::SizeCode;

const SCORES: usize = 12;
const PASTS: usize = 8;
/// Two to each doubling.
const AGES: usize = 24;
const GROUPS: usize = SCORES * PASTS * AGES;
/// One for each fourfold of size.
const BANDS: usize = 16;

/// Older items are treated as this old, which keeps 12-bit stamps from wrapping round.
pub(super) const MAX_AGE: u32 = 3000;

/// The lowest score of each level, in quarters of a read.
const SCORE_STEPS: [u8; SCORES] = [0, 3, 5, 6, 8, 11, 15, 21, 30, 43, 63, 93];
const LESSONS_PER_FILL: f32 = 8.0;
/// The fewest sampled items that make a lesson.
const LESSON_ITEMS: u32 = 2048;
/// Once a lesson has this many, only one sample in [`THINNING`] is counted, for that many.
const AMPLE_ITEMS: u32 = 1 << 16;
const THINNING: u32 = 16;
/// What is kept of the evidence at each lesson: it halves in about six fills.
const RETENTION: f32 = 0.985;
/// How many hits it takes to outweigh what is borrowed from other groups.
const TRUST_HITS: f32 = 20.0;
/// The expected hits that a band's evidence is cut down to at each lesson.
const BAND_MEMORY_HITS: f32 = 300.0;

const LEVEL_OF_SCORE: [u8; 128] = {
    let (mut levels, mut score, mut level) = ([0; 128], 0, 0);
    while score < levels.len() {
        if level + 1 < SCORES && score >= SCORE_STEPS[level + 1] as usize {
            level += 1;
        }
        levels[score] = level as u8;
        score += 1;
    }
    levels
};

/// Items that look alike to the policy.
#[derive(Clone, Copy)]
pub(super) struct Group(usize);

impl Group {
    #[inline]
    pub(super) fn new(score: u32, past: u32, age: u32) -> Self {
        let level = usize::from(LEVEL_OF_SCORE[score as usize % 128]);
        Self((level * PASTS + past as usize) * AGES + age_step(age))
    }

    fn level(self) -> usize {
        self.0 / (PASTS * AGES)
    }

    fn past(self) -> usize {
        self.0 / AGES % PASTS
    }

    fn age(self) -> usize {
        self.0 % AGES
    }
}

#[inline]
fn age_step(age: u32) -> usize {
    let shift = (age | 2).ilog2() - 1;
    (2 * shift + (age >> shift)) as usize
}

/// The first age of a step.
fn age_start(step: usize) -> f32 {
    if step < 2 { step as f32 } else { ((2 + step % 2) << (step / 2 - 1)) as f32 }
}

#[derive(Clone, Copy, Default)]
struct Record {
    /// Since the last lesson.
    new_hits: u32,
    sampled: u32,
    /// Hits for each item and tick.
    rate: f32,
    worth: f32,
}

/// Hits, and what they are measured against.
#[derive(Clone, Copy, Default)]
struct Evidence {
    hits: f32,
    exposure: f32,
}

/// Items of about one size. Their hits are compared with what their groups' rates predict, and only
/// recently. When a workload moves from small items to large, this is what lets the small ones go,
/// though each would be worth thousands of the large if it were ever read again.
#[derive(Clone, Copy, Default)]
struct Band {
    new_hits: u32,
    sampled_rates: f32,
    evidence: Evidence,
}

pub(super) struct Forecast {
    records: Box<[Record; GROUPS]>,
    evidence: Box<[Evidence; GROUPS]>,
    bands: [Band; BANDS],
    /// For each size code, its band's correction divided by the size.
    per_byte: [f32; 1 << SizeCode::BITS],
    ticks_per_fill: f32,
    /// The first age step after probation, at which an item can be evicted.
    first_evictable: usize,
    items: u64,
    /// Since the last lesson.
    ticks: f64,
    item_ticks: f64,
    sampled: u32,
    /// Ever, and wrapping round.
    samples: u32,
}

fn band_of(size: SizeCode) -> usize {
    (size.0 as usize * BANDS) >> SizeCode::BITS
}

impl Forecast {
    pub(super) fn new(ticks_per_fill: u32, probation_ticks: u32) -> Self {
        let mut forecast = Self {
            records: Box::new([Record::default(); GROUPS]),
            evidence: Box::new([Evidence::default(); GROUPS]),
            bands: [Band::default(); BANDS],
            per_byte: [0.0; _],
            ticks_per_fill: ticks_per_fill as f32,
            first_evictable: age_step(probation_ticks),
            items: 0,
            ticks: 0.0,
            item_ticks: 0.0,
            sampled: 0,
            samples: 0,
        };
        forecast.learn();
        forecast
    }

    pub(super) fn arrived(&mut self) {
        self.items += 1;
    }

    pub(super) fn items(&self) -> u64 {
        self.items
    }

    pub(super) fn elapse(&mut self, ticks: f64) {
        self.ticks += ticks;
        self.item_ticks += ticks * self.items as f64;
        if self.sampled == 0 && self.ticks as f32 > self.ticks_per_fill / LESSONS_PER_FILL {
            // Nothing is being evicted, so there are no samples to measure these hits against.
            (self.ticks, self.item_ticks) = (0.0, 0.0);
            self.records.iter_mut().for_each(|record| record.new_hits = 0);
            self.bands.iter_mut().for_each(|band| band.new_hits = 0);
        }
    }

    pub(super) fn departed(&mut self) {
        self.items -= 1;
    }

    #[inline]
    pub(super) fn hit(&mut self, group: Group, size: SizeCode) {
        // Hits on probation say nothing about whom to evict, and most hits are such.
        if group.age() >= self.first_evictable {
            let (record, band) = (&mut self.records[group.0], &mut self.bands[band_of(size)]);
            record.new_hits = record.new_hits.saturating_add(1);
            band.new_hits = band.new_hits.saturating_add(1);
        }
    }

    /// For how many samples the next one is to be [observed](Self::observe), which may be none.
    #[inline]
    pub(super) fn sample_weight(&mut self) -> u32 {
        self.samples = self.samples.wrapping_add(1);
        match self.sampled < AMPLE_ITEMS {
            true => 1,
            false => u32::from(self.samples.is_multiple_of(THINNING)) * THINNING,
        }
    }

    /// Counts an item of an eviction sample.
    #[inline]
    pub(super) fn observe(&mut self, group: Group, size: SizeCode, weight: u32) {
        let record = &mut self.records[group.0];
        record.sampled = record.sampled.saturating_add(weight);
        self.sampled = self.sampled.saturating_add(weight);
        self.bands[band_of(size)].sampled_rates += record.rate * weight as f32;
    }

    #[inline]
    pub(super) fn worth_per_byte(&self, group: Group, size: SizeCode) -> f32 {
        self.records[group.0].worth * self.per_byte[size.0 as usize]
    }

    pub(super) fn learn_if_due(&mut self) {
        if self.sampled >= LESSON_ITEMS
            && self.ticks as f32 >= self.ticks_per_fill / LESSONS_PER_FILL
        {
            self.learn();
        }
    }

    fn learn(&mut self) {
        let exposure_per_sample = self.item_ticks as f32 / self.sampled.max(1) as f32;
        (self.ticks, self.item_ticks, self.sampled) = (0.0, 0.0, 0);
        for (record, evidence) in self.records.iter_mut().zip(self.evidence.iter_mut()) {
            evidence.hits = evidence.hits * RETENTION + record.new_hits as f32;
            evidence.exposure =
                evidence.exposure * RETENTION + record.sampled as f32 * exposure_per_sample;
            *record = Record::default();
        }
        self.fit_rates();
        self.records
            .chunks_exact_mut(AGES)
            .for_each(|life| appraise(&mut life[self.first_evictable..]));
        self.fit_bands(exposure_per_sample);
    }

    /// Starts from the guess, and corrects it for ever finer sets of groups.
    fn fit_rates(&mut self) {
        let first = self.first_evictable;
        let evictable = || (0..GROUPS).map(Group).filter(move |group| group.age() >= first);
        for group in evictable() {
            let reads = f32::from(SCORE_STEPS[group.level()]) / 4.0 + 0.2;
            self.records[group.0].rate =
                reads / (4.0 * self.ticks_per_fill + age_start(group.age()));
        }
        type SetOf = fn(Group) -> usize;
        let passes: [(f32, SetOf); 7] = [
            (1.0, |_| 0),
            (TRUST_HITS, Group::age),
            (TRUST_HITS, Group::level),
            (TRUST_HITS, Group::past),
            (TRUST_HITS, |group| group.level() * AGES + group.age()),
            (TRUST_HITS, |group| group.past() * AGES + group.age()),
            (TRUST_HITS, |group| group.0),
        ];
        let mut sets = vec![Evidence::default(); GROUPS];
        for (trust, set_of) in passes {
            sets.fill(Evidence { hits: trust, exposure: trust });
            for group in evictable() {
                let (set, evidence) = (&mut sets[set_of(group)], self.evidence[group.0]);
                set.hits += evidence.hits;
                set.exposure += evidence.exposure * self.records[group.0].rate;
            }
            for group in evictable() {
                let set = sets[set_of(group)];
                let rate = &mut self.records[group.0].rate;
                *rate = (*rate * set.hits / set.exposure).clamp(1e-12, 1e3);
            }
        }
    }

    fn fit_bands(&mut self, exposure_per_sample: f32) {
        for Band { new_hits, sampled_rates, evidence } in &mut self.bands {
            let kept = (BAND_MEMORY_HITS / evidence.exposure.max(evidence.hits)).min(RETENTION);
            evidence.hits = evidence.hits * kept + std::mem::take(new_hits) as f32;
            evidence.exposure =
                evidence.exposure * kept + std::mem::take(sampled_rates) * exposure_per_sample;
        }
        for (code, per_byte) in self.per_byte.iter_mut().enumerate() {
            let size = SizeCode(code as u32);
            let Evidence { hits, exposure } = self.bands[band_of(size)].evidence;
            *per_byte = (hits + 1.0) / (exposure + 1.0) / size.size();
        }
    }
}

/// `life` is one score and past, at each age after probation. Sets the worth at each age from
/// the rates at that age and later ones.
fn appraise(life: &mut [Record]) {
    let first_step = AGES - life.len();
    for now in 0..life.len() {
        let (mut unread, mut hits, mut ticks) = (1.0, 0.0, 0.0);
        for later in now..life.len() {
            let width = age_start(first_step + later + 1) - age_start(first_step + later);
            let expected = life[later].rate * if later == now { width / 2.0 } else { width };
            let read = unread * (expected / (1.0 + expected / 2.0)).min(1.0);
            (unread, hits, ticks) = (unread - read, hits + read, ticks + read / life[later].rate);
            life[now].worth = life[now].worth.max(hits / ticks);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_age_lies_in_its_step() {
        for age in 0..4096 {
            let step = age_step(age);
            assert!(
                step < AGES && (age_start(step)..age_start(step + 1)).contains(&(age as f32)),
                "{age}"
            );
        }
    }

    #[test]
    fn evidence_overturns_the_guess() {
        let mut forecast = Forecast::new(128, 8);
        let (popular, modest, size) =
            (Group::new(100, 2, 50), Group::new(4, 2, 50), SizeCode::of(100));
        assert!(forecast.worth_per_byte(popular, size) > forecast.worth_per_byte(modest, size));
        for _ in 0..5_000 {
            forecast.arrived();
            forecast.elapse(0.01);
            forecast.observe(popular, size, 1);
            forecast.observe(modest, size, 1);
            forecast.hit(modest, size);
        }
        forecast.learn_if_due();
        assert!(forecast.worth_per_byte(popular, size) < forecast.worth_per_byte(modest, size));
    }
}
