//! The map and the members' leases in etcd.
//!
//! | Key under the prefix | Value |
//! |---|---|
//! | `/map` | The map, as JSON |
//! | `/epoch` | Its [`stamp`], always written with it |
//! | `/members/ID` | Nothing. The key lasts as long as that member's lease. |
//!
//! A commit is one transaction, which compares `/epoch` and the members' keys and then writes the
//! map, so of two racing commits only one wins. A request that timed out may still take effect, so
//! [`verdict`] reports only what is certain. Reads are linearizable, which is etcd's default. They
//! fetch `/epoch` first, and the map only if that has changed.

mod gateway;
mod login;
#[cfg(test)]
mod tests;

use std::io;
use std::time::Duration;

use async_trait::async_trait;
use base64::prelude::{BASE64_STANDARD, Engine};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::Instant;

use self::gateway::Gateway;
use super::{Commit, Conditions, MEMBER_LEASE, MapStore, Stored};
use crate::cluster::map::{Map, NodeId};
use crate::config::EtcdConfig;
use crate::peer::MAP_VERSION;

/// For a whole read, commit or renewal, however many requests and endpoints it takes.
const TIME_LIMIT: Duration = Duration::from_secs(1);

pub(crate) struct EtcdStore {
    gateway: Gateway,
    prefix: String,
    lease: Mutex<Option<Lease>>,
    /// The `/epoch` entry as it was before the last read of the map. A restored etcd can have another
    /// map under the same stamp, so this is forgotten at any error.
    last_read: Mutex<Value>,
}

/// Our latest lease.
#[derive(Clone, Copy)]
struct Lease {
    member: NodeId,
    id: i64,
    /// Whether a renewal has found it on the member's key, or put it there.
    is_on_key: bool,
}

impl EtcdStore {
    /// Connects only when first used.
    pub(crate) fn new(config: &EtcdConfig) -> io::Result<Self> {
        Ok(Self {
            gateway: Gateway::new(config).map_err(io::Error::other)?,
            prefix: config.prefix.trim_end_matches('/').to_owned(),
            lease: Mutex::default(),
            last_read: Mutex::default(),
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
    fn transaction(&self, map: &Map, conditions: Conditions) -> io::Result<Value> {
        let (map_key, epoch_key) = (self.key("map"), self.key("epoch"));
        let stamp_is = |result: &str, cluster, epoch| {
            let value = stamp(cluster, epoch);
            json!({"key": epoch_key, "target": "VALUE", "result": result, "value": value})
        };
        let created = |key: &str, result: &str| json!({"key": key, "target": "CREATE", "result": result, "create_revision": "0"});
        let mut obstacles = vec![
            // A map that is as new as ours, or of a cluster with a higher number.
            vec![stamp_is("GREATER", map.cluster, map.epoch.saturating_sub(1))],
            // A map of a cluster with a lower number.
            vec![stamp_is("LESS", map.cluster, 0)],
            // Something that we did not write.
            vec![created(&map_key, "GREATER"), created(&epoch_key, "EQUAL")],
        ];
        if let Some((cluster, epoch)) = conditions.replaces {
            obstacles = vec![vec![stamp_is("NOT_EQUAL", cluster, epoch)]];
        }
        if let Some(member) = conditions.unleased {
            obstacles.push(vec![created(&self.member_key(member), "GREATER")]);
        }
        if let Some(member) = conditions.by {
            let held = self.lease.lock().filter(|it| it.member == member && it.is_on_key);
            let (key, id) = (self.member_key(member), held.map_or(-1, |it| it.id).to_string());
            let is_other =
                json!({"key": key, "target": "LEASE", "result": "NOT_EQUAL", "lease": id});
            obstacles.push(vec![is_other]);
        }
        let store = json!({"success": [
            {"request_put": {"key": map_key, "value": encode(serde_json::to_vec(map)?)}},
            {"request_put": {"key": epoch_key, "value": stamp(map.cluster, map.epoch)}},
        ]});
        Ok(obstacles.into_iter().fold(store, |otherwise, obstacle| {
            let read = json!({"request_range": {"key": map_key}});
            let mut level = json!({"compare": obstacle, "success": [read], "failure": [{}]});
            level["failure"][0]["request_txn"] = otherwise;
            level
        }))
    }

    /// A lease for `member` that lasts at least [`MEMBER_LEASE`] from now.
    async fn fresh_lease(&self, member: NodeId, deadline: Instant) -> io::Result<Lease> {
        let lasts = |reply: &Value| integer(&reply["TTL"]) >= Some(MEMBER_LEASE.as_secs() as i64);
        // A lease for the member that we were before is left to run out, and its key with it.
        let held = self.lease.lock().filter(|it| it.member == member);
        if let Some(lease) = held {
            let request = json!({"ID": lease.id.to_string()});
            if lasts(&self.gateway.call("lease/keepalive", request, deadline).await?.body) {
                return Ok(lease);
            }
        }
        let request = json!({"TTL": MEMBER_LEASE.as_secs()});
        let granted = self.gateway.call("lease/grant", request, deadline).await?.body;
        let id = integer(&granted["ID"]).filter(|_| lasts(&granted));
        let id =
            id.ok_or_else(|| io::Error::other("etcd granted no lease of the length asked for"))?;
        Ok(*self.lease.lock().insert(Lease { member, id, is_on_key: false }))
    }
}

#[async_trait]
impl MapStore for EtcdStore {
    async fn read(&self, known: Option<(u64, u64)>) -> io::Result<Stored> {
        let deadline = Instant::now() + TIME_LIMIT;
        let last = self.last_read.lock().take();
        let entry = self.get(&self.key("epoch"), deadline).await?;
        let is_known =
            known.is_some_and(|(cluster, epoch)| entry["value"] == stamp(cluster, epoch));
        let stored = match is_known && entry == last {
            true => Stored::Known,
            false => {
                let map = self.parse(&self.get(&self.key("map"), deadline).await?)?;
                map.map_or(Stored::Nothing, Stored::Other)
            }
        };
        *self.last_read.lock() = entry;
        Ok(stored)
    }

    async fn commit(&self, map: &Map, conditions: Conditions) -> io::Result<Commit> {
        let request = self.transaction(map, conditions)?;
        let reply = self.gateway.call("kv/txn", request, Instant::now() + TIME_LIMIT).await?;
        let mut outcome = &reply.body["responses"][0];
        while let Some(inner) = outcome.get("response_txn") {
            outcome = &inner["responses"][0];
        }
        if outcome["response_put"].is_object() {
            return Ok(Commit::Done);
        }
        let stored = self.parse(&outcome["response_range"]["kvs"][0])?;
        verdict(map, stored, conditions, reply.repeated).map_err(io::Error::other)
    }

    async fn renew(&self, member: NodeId) -> io::Result<bool> {
        let (key, deadline) = (self.member_key(member), Instant::now() + TIME_LIMIT);
        let lease = self.fresh_lease(member, deadline).await;
        let mut lease = lease.inspect_err(|_| drop(self.last_read.lock().take()))?;
        // Others judge by the key, and a live lease does not prove that it is there. This read
        // also needs a quorum, which a keep-alive does not.
        if integer(&self.get(&key, deadline).await?["lease"]) != Some(lease.id) {
            if lease.is_on_key {
                // The key was deleted. Commits that count on this lease must go on failing.
                *self.lease.lock() = None;
                lease = self.fresh_lease(member, deadline).await?;
            }
            let request = json!({"key": key, "lease": lease.id.to_string()});
            self.gateway.call("kv/put", request, deadline).await?;
        }
        *self.lease.lock() = Some(Lease { is_on_key: true, ..lease });
        Ok(lease.is_on_key)
    }
}

/// What it means that a commit of `ours` met an obstacle and found `stored`.
fn verdict(
    ours: &Map,
    stored: Option<Box<Map>>,
    conditions: Conditions,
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
        Some(stored) if stored.epoch > ours.epoch || conditions.replaces.is_some() => {
            Ok(Commit::Overtaken(stored))
        }
        _ if conditions.unleased.is_some() => Ok(Commit::StillLeased),
        _ if conditions.by.is_some() => Err("this node's lease in etcd has ended; try again"),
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
