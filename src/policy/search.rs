//! When to stop looking for a victim.
//!
//! Usually the first sample has one. But safe items can outnumber the rest by thousands to one, as
//! when locks share a cache with images. The search then goes on, through the whole index if need
//! be. That is affordable because safe items take a bounded share of the memory: where the others
//! are few they are large, and one search frees much.

/// A sample with this many ordinary items is a fair choice.
const FAIR_CHOICE: u32 = 8;
/// Samples after which any ordinary item will do.
const CHOOSY_SAMPLES: u32 = 64;
/// Items on probation that are passed over before one of them is taken.
const PROBATION_PATIENCE: u32 = 256;
/// A sweep stands for a look at every item, but has no fewer and no more samples than these.
const SWEEP_SAMPLES: (u64, u64) = (4, 8192);
/// The store shows at least this many items at a time.
const SAMPLE_ITEMS: u64 = 32;
/// How far the bar rises for each item passed over: an eighth of a doubling, in a float's bits.
const BAR_STEP: u32 = 1 << 20;

/// The order in which items go: 0 is ordinary, 1 is on probation, and 2 is protected.
#[derive(Clone, Copy)]
pub(super) struct Tier(pub u32);

impl Tier {
    pub(super) const COUNT: usize = 3;

    #[inline]
    pub(super) fn of(is_protected: bool, is_on_probation: bool) -> Self {
        Self((2 * u32::from(is_protected)).max(is_on_probation.into()))
    }

    /// The lowest rank goes first. Worth is a positive float, so its bits sort as it does.
    #[inline]
    pub(super) fn rank(self, worth: f32) -> u32 {
        std::hint::select_unpredictable(self.0 == 0, worth.to_bits(), u32::MAX - 2 + self.0)
    }
}

#[derive(Default)]
pub(super) struct Search {
    /// Turned down since the last victim.
    samples: u32,
    on_probation: u32,
    /// The highest rank that is taken from a sample with few ordinary items.
    /// It settles where about one ordinary item in [`FAIR_CHOICE`] is under it.
    bar: u32,
    /// A sweep has found nothing, so another would be in vain until items have aged.
    is_exhausted: bool,
}

impl Search {
    /// [`Self::accepts`] says yes within this many samples.
    pub(super) const MAX_SAMPLES: usize = 2 * SWEEP_SAMPLES.1 as usize + 1;

    pub(super) fn renew_patience(&mut self) {
        self.is_exhausted = false;
    }

    /// Whether to evict the item of the lowest `rank` in a sample that has `counts` of each tier,
    /// from a cache of `items`.
    #[inline]
    pub(super) fn accepts(&mut self, rank: u32, counts: [u32; Tier::COUNT], items: u64) -> bool {
        let [ordinary, on_probation, _] = counts;
        let (least, most) = SWEEP_SAMPLES;
        let sweep = if self.is_exhausted { least } else { items.div_ceil(SAMPLE_ITEMS) };
        let sweep = sweep.clamp(least, most) as u32;
        let is_taken = if ordinary > 0 {
            self.clears_bar(rank, ordinary, sweep)
        } else if self.samples >= sweep * if on_probation > 0 { 1 } else { 2 } {
            self.is_exhausted = true;
            true
        } else {
            on_probation > 0 && self.on_probation >= PROBATION_PATIENCE
        };
        (self.samples, self.on_probation) =
            if is_taken { (0, 0) } else { (self.samples + 1, self.on_probation + on_probation) };
        is_taken
    }

    #[inline]
    fn clears_bar(&mut self, rank: u32, ordinary: u32, sweep: u32) -> bool {
        if ordinary >= FAIR_CHOICE || self.samples >= CHOOSY_SAMPLES.min(sweep) {
            self.bar = rank;
            return true;
        }
        let is_under = rank <= self.bar;
        let fall = if is_under { FAIR_CHOICE * BAR_STEP } else { 0 };
        self.bar = self.bar.saturating_add(ordinary * BAR_STEP).saturating_sub(fall);
        is_under
    }
}
