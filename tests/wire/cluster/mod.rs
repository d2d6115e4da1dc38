//! Clusters of real processes, driven through their client ports and `tidecache admin`.

mod console;
mod cooperation;
mod copies;
mod discovery;
mod etcd_loss;
mod faults;
mod flush;
mod forwarding;
mod founder;
pub mod harness;
mod healing;
mod late_frames;
mod load;
mod logging;
mod peers;
mod rejoin;
mod scaling;
