//! What the tests, the fuzzer and the benchmarks share. Unstable: any release may change it.

#![allow(missing_docs, reason = "it is public only to this project's own programs")]

#[cfg(feature = "internals")]
mod covers;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzz;
#[cfg(feature = "internals")]
pub mod internals;
#[cfg(feature = "internals")]
pub mod linearizability;
#[cfg(test)]
mod released;
#[cfg(test)]
mod simulation;

#[cfg(feature = "internals")]
pub use self::covers::covers;
#[cfg(feature = "internals")]
pub use crate::base::test_seeds::seeds;
