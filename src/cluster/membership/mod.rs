//! Who the members are.

pub(crate) mod join;
pub(crate) mod liveness;
pub(crate) mod restore;
pub(crate) mod silence;
