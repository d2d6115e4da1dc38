//! Copies of hot keys and cooperation: in the simulator, as in their papers, and with real nodes.

pub mod blocks;
pub mod hot_key;
pub mod papers;
