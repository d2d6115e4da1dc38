//! The part of a cluster's map that a client needs: whom to ask for each key, and where.

use serde::{Deserialize, Deserializer};

use crate::peer::routes::check_layout;
use crate::peer::{MAP_VERSION, NodeId, Routes, Sender};
use crate::store::Partition;

#[derive(Deserialize)]
pub(super) struct Directory {
    version: u32,
    pub cluster: u64,
    pub epoch: u64,
    /// In order of id.
    pub members: Vec<Member>,
    owners: Vec<NodeId>,
    #[serde(rename = "holder")]
    leader: Option<NodeId>,
    #[serde(default)]
    replication: Option<Replication>,
}

#[derive(Deserialize)]
struct Replication {
    in_step: Vec<Vec<NodeId>>,
}

#[derive(Deserialize)]
pub(super) struct Member {
    id: NodeId,
    /// Its address for clients, or nothing if it has none.
    #[serde(rename = "profile", deserialize_with = "client_address")]
    pub address: String,
}

fn client_address<'de, D: Deserializer<'de>>(profile: D) -> Result<String, D::Error> {
    #[derive(Deserialize)]
    struct Profile {
        client_address: Option<(String, u16)>,
    }
    Ok(match Profile::deserialize(profile)?.client_address {
        Some((host, port)) if host.contains(':') => format!("[{host}]:{port}"),
        Some((host, port)) => format!("{host}:{port}"),
        None => String::new(),
    })
}

impl Directory {
    /// A lone server is a cluster of one, with the number 0.
    pub(super) fn of_one(address: &str) -> Self {
        let members = vec![Member { id: 1, address: address.to_owned() }];
        Self {
            version: MAP_VERSION,
            cluster: 0,
            epoch: 1,
            members,
            owners: vec![1],
            leader: Some(1),
            replication: None,
        }
    }

    pub(super) fn check(&self) -> Result<(), &'static str> {
        check_layout(self.version, self.owners.len())?;
        let is_sound = self.owners.iter().all(|&id| self.address(id).is_some());
        is_sound.then_some(()).ok_or("the map contradicts itself")
    }
}

impl Routes for Directory {
    fn sender(&self) -> Sender {
        Sender { cluster: self.cluster, epoch: self.epoch }
    }

    fn owners(&self) -> &[NodeId] {
        &self.owners
    }

    fn address(&self, node: NodeId) -> Option<&str> {
        Some(&self.members[self.members.binary_search_by_key(&node, |it| it.id).ok()?].address)
    }

    fn me(&self) -> Option<NodeId> {
        None
    }

    fn has_leases(&self) -> bool {
        self.leader.is_none()
    }

    fn replicas(&self, partition: Partition) -> Option<&[NodeId]> {
        Some(self.replication.as_ref()?.in_step.get(usize::from(partition))?)
    }
}
