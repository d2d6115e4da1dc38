//! Small things that many folders need: time, the forms of keys and operations, and reading files.

pub(crate) mod boot_clock;
pub(crate) mod chunk_key;
pub(crate) mod clock;
pub(crate) mod http_client;
pub(crate) mod op;
pub(crate) mod pem;
pub(crate) mod reload;
pub(crate) mod seed;
#[cfg(feature = "internals")]
pub(crate) mod test_seeds;
pub(crate) mod text_file;
pub(crate) use self::boot_clock::BootInstant;
pub(crate) use self::chunk_key::{
    ChunkKey, ChunkState, MAX_CHUNKS, MAX_LATENCY_MS, MAX_ORIGINS, is_origin_name,
};
pub(crate) use self::clock::{Clock, Seconds, Step};
pub(crate) use self::op::*;
pub(crate) use self::seed::random_seed;
