//! Runs a workload through every policy at every capacity, in one pass.

use foldhash::HashSet;

use super::belady::Future;
use super::cache::Cache;
use super::report::Row;
use super::{Action, Error, Unit, Workload};
use crate::policy;

/// The name under which the bound is listed among policies.
pub(super) const BELADY: &str = "belady";

/// The server's default, to which `samplex` leaves all keys but chunks.
pub(super) const DEFAULT_POLICY: &str = "our";

/// The default capacities, in percent of the workload's keys.
const SWEEP_PERCENT: [u64; 6] = [1, 2, 5, 10, 20, 50];
/// Beyond this many keys, their number is estimated from a sample.
const MAX_COUNTED_KEYS: usize = 1 << 20;

pub(crate) fn policy_names() -> impl Iterator<Item = &'static str> {
    policy::names().chain([BELADY])
}

pub(crate) struct Plan {
    /// Some of [`policy_names`]. Empty means all that can be had.
    pub policies: Vec<String>,
    pub unit: Unit,
    /// Empty means a sweep, in items.
    pub capacities: Vec<u64>,
    pub belady_memory: u64,
}

/// Returns a row for each capacity and, within it, each policy.
pub(crate) fn run(workload: &Workload, plan: &Plan) -> Result<Vec<Row>, Error> {
    let needs_bound = plan.policies.iter().any(|name| name == BELADY);
    let policies = match &plan.policies[..] {
        // Only `--coded` has the chunks on which SampleX runs. Here it would repeat `our`.
        [] => policy_names().filter(|&name| name != policy::SAMPLEX).collect(),
        named => distinct(named.iter().map(String::as_str)),
    };
    let capacities = match &plan.capacities[..] {
        [] => sweep(workload)?,
        given => distinct(given.iter().copied()),
    };
    let mut runs = Vec::new();
    for &capacity in &capacities {
        runs.extend(policies.iter().map(|&name| {
            let cache = |policy| Cache::new(policy, capacity, plan.unit, workload.seed);
            (name, policy::factory(name).map(cache))
        }));
    }

    let mut future = Some(Future::new(plan.unit, plan.belady_memory));
    let mut reads = 0;
    for request in workload.requests("Replaying")? {
        let request = request?;
        let size = plan.unit.size_of(&request)?;
        reads += u64::from(request.action == Action::Read);
        for cache in runs.iter_mut().filter_map(|(_, cache)| cache.as_mut()) {
            cache.apply(&request, size);
        }
        future.iter_mut().for_each(|future| future.record(&request, size));
        if future.take_if(|future| future.is_full()).is_some() && needs_bound {
            return Err(Error::NoBound);
        }
    }
    if reads == 0 {
        return Err(Error::NoReads);
    }

    let mut rows = Vec::new();
    for (runs, capacity) in runs.chunks(policies.len()).zip(capacities) {
        let bound = future.as_ref().map(|future| future.misses(capacity));
        rows.extend(runs.iter().filter_map(|(name, cache)| {
            let misses = cache.as_ref().map(|cache| cache.misses).or(bound)?;
            Some(Row {
                capacity_items: (plan.unit == Unit::Items).then_some(capacity),
                capacity_bytes: (plan.unit == Unit::Bytes).then_some(capacity),
                ran_as: (*name == policy::SAMPLEX).then_some(DEFAULT_POLICY),
                belady_miss_ratio: bound.map(|misses| misses as f64 / reads as f64),
                ..Row::new(name, reads, misses)
            })
        }));
    }
    Ok(rows)
}

fn sweep(workload: &Workload) -> Result<Vec<u64>, Error> {
    if workload.is_pipe() {
        return Err(Error::NoCapacity);
    }
    // Keys are hashes, so those with `zeros` leading zeros are a fair sample.
    let (mut sample, mut zeros) = (HashSet::default(), 0);
    for request in workload.requests("Counting keys")? {
        let key = request?.key;
        if key.leading_zeros() >= zeros && sample.insert(key) && sample.len() > MAX_COUNTED_KEYS {
            zeros += 1;
            sample.retain(|key| key.leading_zeros() >= zeros);
        }
    }
    let keys = (sample.len() as u64) << zeros;
    Ok(distinct(SWEEP_PERCENT.iter().map(|percent| (keys * percent / 100).max(1))))
}

/// The first of each value, in order.
fn distinct<T: Copy + Eq + std::hash::Hash>(values: impl Iterator<Item = T>) -> Vec<T> {
    let mut seen = HashSet::default();
    values.filter(|&value| seen.insert(value)).collect()
}
