//! What the tests share: server processes, a client, and waiting.

pub mod browser;
pub mod certificates;
pub mod client;
pub mod packet;
pub mod s3;
pub mod server;
pub mod web;

use std::ops::Range;
use std::time::{Duration, Instant, SystemTime};

pub use client::Client;
pub use etcd_process as etcd;
pub use server::Server;

pub const MIB: usize = 1 << 20;

/// What `version` answers in every protocol.
pub const VERSION: &str = "1.6.45";

/// Turns a hang into a failure. It is far too long to say anything about speed.
pub const DEADLINE: Duration = Duration::from_secs(60);

/// Polls until `condition` holds.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < DEADLINE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// The seeds named by `TEST_SEEDS`.
pub fn seeds() -> Range<u64> {
    tidecache::testkit::seeds(0..8)
}

/// Bytes that depend only on the arguments, so that a reader can check them.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Bytes as a failure message can show them.
pub fn show(bytes: &[u8]) -> String {
    const SHOWN_BYTES: usize = 400;
    match bytes.split_at_checked(SHOWN_BYTES) {
        Some((head, tail)) => format!("{} and {} bytes more", head.escape_ascii(), tail.len()),
        None => bytes.escape_ascii().to_string(),
    }
}

pub fn unix_time() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

/// Makes a test for each eviction policy from each function that takes a policy's name.
macro_rules! for_each_policy {
    ($($check:ident),+ $(,)?) => {
        $(for_each_policy!(@module $check: our samplex lru s3fifo);)+
    };
    (@module $check:ident: $($policy:ident)+) => {
        mod $check {
            $(#[test]
            fn $policy() {
                super::$check(stringify!($policy));
            })+
        }
    };
}
pub(crate) use for_each_policy;
