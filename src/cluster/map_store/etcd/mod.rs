//! The map and the members' leases in etcd.
//!
//! | Key under the prefix | Value |
//! |---|---|
//! | `/map` | The map, as JSON |
//! | `/epoch` | Its [`stamp`], always written with it |
//! | `/members/ID` | Nothing. The key lasts as long as that member's lease. |
//!
//! Reads are linearizable, which is etcd's default.

mod gateway;
#[cfg(test)]
mod tests;

use std::io;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::Instant;

use self::gateway::Gateway;
use super::{Commit, LEASE, MapStore, Stored};
use crate::cluster::map::{MAP_VERSION, Map, NodeId};
use crate::cluster::peer::BoxFuture;
use crate::config::EtcdConfig;

/// For a whole read, commit or renewal, however many requests and endpoints it takes.
const TIME_LIMIT: Duration = Duration::from_secs(1);

pub(crate) struct EtcdStore {
    gateway: Gateway,
    prefix: String,
    /// Our latest lease, and the member that it is for.
    lease: Mutex<Option<(NodeId, i64)>>,
}

impl EtcdStore {
    /// Connects only when first used.
    pub(crate) fn new(config: &EtcdConfig) -> io::Result<Self> {
        Ok(Self {
            gateway: Gateway::new(config).map_err(io::Error::other)?,
            prefix: config.prefix.trim_end_matches('/').to_owned(),
            lease: Mutex::default(),
        })
    }

    fn key(&self, name: &str) -> String {
        encode(format!("{}/{name}", self.prefix))
    }

    fn member_key(&self, member: NodeId) -> String {
        self.key(&format!("members/{member}"))
    }

    /// The key's entry, or null.
    async fn get(&self, key: &str, deadline: Instant) -> io::Result<Value> {
        let mut reply = self.gateway.call("kv/range", json!({"key": key}), deadline).await?.body;
        Ok(reply.pointer_mut("/kvs/0").map(Value::take).unwrap_or_default())
    }

    fn parse(&self, entry: &Value) -> io::Result<Option<Box<Map>>> {
        #[derive(serde::Deserialize)]
        struct Versioned {
            version: u32,
        }
        if entry.is_null() {
            return Ok(None);
        }
        let prefix = &self.prefix;
        let invalid = |problem| io::Error::new(io::ErrorKind::InvalidData, problem);
        let text = entry["value"].as_str().and_then(|text| BASE64_STANDARD.decode(text).ok());
        let text = text.unwrap_or_default();
        match serde_json::from_slice(&text) {
            Ok(Versioned { version }) if version > MAP_VERSION => Err(invalid(format!(
                "the map in etcd is of version {version}, from a newer release; \
                 this one reads version {MAP_VERSION}, so upgrade this node"
            ))),
            // The parser's error would quote the value, which may be another program's secret.
            _ => serde_json::from_slice(&text).map(Some).map_err(|_| {
                invalid(format!(
                    "{prefix}/map in etcd is not a cluster map; choose another --etcd-prefix"
                ))
            }),
        }
    }

    /// A transaction that stores `map`, or else reads the stored one if it meets an obstacle.
    ///
    /// etcd joins comparisons only with "and", so each obstacle is a level of nesting. Any comparison
    /// with the value of a missing key is false, so an empty store presents none.
    fn transaction(&self, map: &Map, unleased: Option<NodeId>) -> io::Result<Value> {
        let (map_key, epoch_key) = (self.key("map"), self.key("epoch"));
        let stamp_is = |result: &str, epoch| {
            let value = stamp(map.cluster, epoch);
            json!({"key": epoch_key, "target": "VALUE", "result": result, "value": value})
        };
        let created = |key: &str, result: &str| json!({"key": key, "target": "CREATE", "result": result, "create_revision": "0"});
        let obstacles = [
            // A map that is as new as ours, or of a cluster with a higher number.
            vec![stamp_is("GREATER", map.epoch.saturating_sub(1))],
            // A map of a cluster with a lower number.
            vec![stamp_is("LESS", 0)],
            // Something that we did not write.
            vec![created(&map_key, "GREATER"), created(&epoch_key, "EQUAL")],
        ];
        let lease = unleased.map(|member| vec![created(&self.member_key(member), "GREATER")]);
        let store = json!({"success": [
            {"request_put": {"key": map_key, "value": encode(serde_json::to_vec(map)?)}},
            {"request_put": {"key": epoch_key, "value": stamp(map.cluster, map.epoch)}},
        ]});
        Ok(obstacles.into_iter().chain(lease).fold(store, |otherwise, obstacle| {
            let read = json!({"request_range": {"key": map_key}});
            let mut level = json!({"compare": obstacle, "success": [read], "failure": [{}]});
            level["failure"][0]["request_txn"] = otherwise;
            level
        }))
    }

    async fn try_commit(&self, map: &Map, unleased: Option<NodeId>) -> io::Result<Commit> {
        let request = self.transaction(map, unleased)?;
        let reply = self.gateway.call("kv/txn", request, Instant::now() + TIME_LIMIT).await?;
        let mut outcome = &reply.body["responses"][0];
        while let Some(inner) = outcome.get("response_txn") {
            outcome = &inner["responses"][0];
        }
        if outcome["response_put"].is_object() {
            return Ok(Commit::Done);
        }
        let stored = self.parse(&outcome["response_range"]["kvs"][0])?;
        verdict(map, stored, unleased.is_some(), reply.repeated).map_err(io::Error::other)
    }

    /// The id of a lease for `member` that lasts at least [`LEASE`] from now.
    async fn fresh_lease(&self, member: NodeId, deadline: Instant) -> io::Result<i64> {
        let lasts = |reply: &Value| integer(&reply["TTL"]) >= Some(LEASE.as_secs() as i64);
        // A lease for the member that we were before is left to run out, and its key with it.
        let held = self.lease.lock().filter(|(holder, _)| *holder == member);
        if let Some((_, id)) = held {
            let request = json!({"ID": id.to_string()});
            if lasts(&self.gateway.call("lease/keepalive", request, deadline).await?.body) {
                return Ok(id);
            }
        }
        let request = json!({"TTL": LEASE.as_secs()});
        let granted = self.gateway.call("lease/grant", request, deadline).await?.body;
        let id = integer(&granted["ID"]).filter(|_| lasts(&granted));
        let id =
            id.ok_or_else(|| io::Error::other("etcd granted no lease of the length asked for"))?;
        *self.lease.lock() = Some((member, id));
        Ok(id)
    }
}

impl MapStore for EtcdStore {
    fn read(&self, known: Option<(u64, u64)>) -> BoxFuture<'_, io::Result<Stored>> {
        Box::pin(async move {
            let deadline = Instant::now() + TIME_LIMIT;
            if let Some((cluster, epoch)) = known
                && self.get(&self.key("epoch"), deadline).await?["value"] == stamp(cluster, epoch)
            {
                return Ok(Stored::Known);
            }
            Ok(match self.parse(&self.get(&self.key("map"), deadline).await?)? {
                None => Stored::Nothing,
                Some(map) if known == Some((map.cluster, map.epoch)) => Stored::Known,
                Some(map) => Stored::Other(map),
            })
        })
    }

    fn commit<'a>(
        &'a self,
        map: &'a Map,
        unleased: Option<NodeId>,
    ) -> BoxFuture<'a, io::Result<Commit>> {
        Box::pin(self.try_commit(map, unleased))
    }

    fn renew(&self, member: NodeId) -> BoxFuture<'_, io::Result<()>> {
        Box::pin(async move {
            let (key, deadline) = (self.member_key(member), Instant::now() + TIME_LIMIT);
            let lease = self.fresh_lease(member, deadline).await?;
            // Others judge by the key, and a live lease does not prove that it is there. This read
            // also needs a quorum, which a keep-alive does not.
            if integer(&self.get(&key, deadline).await?["lease"]) != Some(lease) {
                let request = json!({"key": key, "lease": lease.to_string()});
                self.gateway.call("kv/put", request, deadline).await?;
            }
            Ok(())
        })
    }
}

/// What it means that a commit of `ours` met an obstacle and found `stored`.
fn verdict(
    ours: &Map,
    stored: Option<Box<Map>>,
    conditional: bool,
    repeated: bool,
) -> Result<Commit, &'static str> {
    const DAMAGED: &str = "the `map` and `epoch` keys in etcd disagree; delete both, and a running node will put them back";
    match stored {
        Some(stored) if *stored == *ours => Ok(Commit::Done),
        Some(stored) if stored.cluster != ours.cluster || stored.epoch == ours.epoch => {
            Ok(Commit::Overtaken(stored))
        }
        // A later map may be built on our first copy. Under an earlier one, that copy may yet land.
        _ if repeated => Err("etcd did not answer in time, and the change may have been made"),
        Some(stored) if stored.epoch > ours.epoch => Ok(Commit::Overtaken(stored)),
        _ if conditional => Ok(Commit::StillLeased),
        _ => Err(DAMAGED),
    }
}

/// A map's cluster and epoch, padded so that etcd's order of bytes is the order of the numbers.
fn stamp(cluster: u64, epoch: u64) -> String {
    encode(format!("{cluster:016x}:{epoch:020}"))
}

/// The gateway takes keys and values in base64.
fn encode(bytes: impl AsRef<[u8]>) -> String {
    BASE64_STANDARD.encode(bytes)
}

/// The gateway writes 64-bit numbers as strings, and leaves zeros out.
fn integer(value: &Value) -> Option<i64> {
    value.as_str()?.parse().ok()
}
