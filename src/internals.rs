//! What the benchmarks need from inside the library. Unstable: any release may change or remove it.

pub use crate::chart::{BarChart, LineChart};
