//! Numbers that differ from run to run.

/// The standard library keys its hashers from the system's source of randomness.
pub(crate) fn random_seed() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0)
}
