//! How a node answers for keys that it does not own.
//!
//! Each worker has a [`Keyspace`], which makes a [`RoutedBatch`](crate::peer::batch::RoutedBatch) of
//! a client's requests. The batch sends each to its owner, where [`super::execute`] runs it.

mod client_replicas;
pub(super) mod discovery;
mod keyspace;

use std::sync::Arc;

use self::client_replicas::ClientReplicas;
use self::discovery::Addresses;
pub(crate) use self::keyspace::Keyspace;
use super::Ownership;
use crate::peer::ReplyRoom;

pub(crate) struct Routing {
    ownership: Arc<Ownership>,
    pub reply_room: ReplyRoom,
    addresses: Addresses,
    pub client_replicas: ClientReplicas,
}

impl Routing {
    pub(super) fn new(ownership: &Arc<Ownership>) -> Self {
        Self {
            ownership: Arc::clone(ownership),
            reply_room: ReplyRoom::new(Arc::clone(&ownership.local.store)),
            addresses: Addresses::default(),
            client_replicas: ClientReplicas::default(),
        }
    }
}
