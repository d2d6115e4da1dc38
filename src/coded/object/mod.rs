//! Objects that are stored as data and parity chunks across origins. Nothing here knows the cache.

mod erasure;
mod layout;
mod origin;
mod read;
mod s3;
mod write;

pub(crate) use self::layout::{MAX_PARITY_CHUNKS, Manifest, Name, Shape};
pub(crate) use self::origin::{MAX_REQUESTS, Origins};
pub(crate) use self::read::{Event, ReadError, Reader};
pub(crate) use self::write::Placement;
