//! What an operator can ask of one node, whether the request came over HTTP or from a peer.
//! Each answer takes a millisecond or two at most.

use std::collections::BTreeMap;

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::cluster::map::Member;
use crate::server::figures::figures;
use crate::server::node::Node;
use crate::store::ScanCursor;
use crate::telemetry::Histogram;

pub(super) const MAX_HOT_KEYS: usize = 200;
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Query {
    /// [`Summary`].
    Figures,
    /// A list of [`HotKey`]s.
    HotKeys { most: usize },
    /// [`Scanned`].
    Keys {
        prefix: Vec<u8>,
        cursor: ScanCursor,
        delete: bool,
        /// Counts what a deletion would remove. An older node ignores this, and lists the keys.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        dry_run: bool,
    },
    /// `()`.
    SetPolicy(String),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Summary {
    pub policy: String,
    /// As in `/metrics`, under the names of `stats`.
    pub stats: BTreeMap<String, u64>,
    pub latency: Histogram,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct HotKey {
    pub key: String,
    pub requests_per_second: f64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Scanned {
    /// Empty when deleting.
    pub keys: Vec<String>,
    pub deleted: usize,
    pub next: Option<ScanCursor>,
}

/// A key as printable ASCII, with `%XX` for `%`, space and every other byte.
fn printable(key: &[u8]) -> String {
    percent_encode(key, ESCAPED).to_string()
}

pub(crate) fn answer(node: &Node, query: &Query) -> Result<Value, String> {
    let now = node.clock.now();
    Ok(match query {
        Query::Figures => json!(summary(node)),
        Query::HotKeys { .. } | Query::Keys { delete: false, dry_run: false, .. }
            if !node.config.allow_dump =>
        {
            return Err("listing keys is turned off, with -X".to_owned());
        }
        Query::Keys { delete: true, .. } | Query::Keys { dry_run: true, .. }
            if !node.config.allow_flush =>
        {
            return Err("deleting by prefix is turned off with flush_all, by -F".to_owned());
        }
        Query::HotKeys { most } => {
            let keys = node.store.hot_keys(MAX_HOT_KEYS.min(*most), now).into_iter();
            let rows =
                keys.map(|(key, rate)| HotKey { key: printable(&key), requests_per_second: rate });
            json!(rows.collect::<Vec<_>>())
        }
        Query::Keys { prefix, cursor, dry_run: true, .. } => {
            let (keys, next) = node.store.keys_with(prefix, *cursor, now);
            json!(Scanned { keys: Vec::new(), deleted: keys.len(), next })
        }
        Query::Keys { prefix, cursor, delete: false, .. } => {
            let (keys, next) = node.store.keys_with(prefix, *cursor, now);
            let keys = keys.iter().map(|(_, key)| printable(key)).collect();
            json!(Scanned { keys, deleted: 0, next })
        }
        Query::Keys { prefix, cursor, delete: true, .. } => {
            let delete = || node.store.delete_with(prefix, *cursor, now);
            let done = node
                .cluster
                .as_ref()
                .map_or_else(|| Some(delete()), |it| it.unless_out_of_reach(prefix, delete));
            let (deleted, next) = done.unwrap_or((0, Some(*cursor)));
            json!(Scanned { keys: Vec::new(), deleted, next })
        }
        Query::SetPolicy(name) => json!(node.policies.switch(name, &node.store, now)?),
    })
}

pub(crate) fn summary(node: &Node) -> Summary {
    Summary {
        policy: node.policies.current(),
        stats: figures(node).stats.into_iter().map(|it| (it.name.to_owned(), it.value)).collect(),
        latency: node.telemetry.latency.histogram(),
    }
}

/// Asks a member of the cluster, or with `None` this node.
pub(crate) fn query<T: DeserializeOwned>(
    node: &Node,
    member: Option<&Member>,
    query: &Query,
) -> impl Future<Output = Result<T, String>> + use<T> {
    let remote = node.cluster.as_ref().zip(member);
    let remote = remote.map(|(cluster, member)| cluster.local.inspect(member, json!(query)));
    let local = remote.is_none().then(|| answer(node, query));
    async move {
        let reply = match remote {
            Some(remote) => remote.await,
            None => local.unwrap_or(Ok(Value::Null)),
        };
        serde_json::from_value(reply?).map_err(|error| error.to_string())
    }
}
