//! The routes that work on a lone server as on a whole cluster: figures, keys and the policy.
//! `docs/http-api.md` describes them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::Body;
use axum::extract::{RawQuery, State};
use axum::routing::{get, post};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::api::{Reply, bad, read};
use super::inspect::{self, HotKey, MAX_HOT_KEYS, Query, Scanned, Summary};
use super::{Problem, json};
use crate::base::MAX_KEY_BYTES;
use crate::cluster::map::{Map, Member, NodeId};
use crate::cluster::{Cluster, Event};
use crate::server::node::Node;
use crate::store::{ScanCursor, partition_of};

/// One call for keys returns once it has this many or has taken this long.
const PAGE_KEYS: usize = 10_000;
const PAGE_TIME: Duration = Duration::from_secs(1);
/// The longest that a deletion of blocks may pause between pages.
const MAX_PAUSE_SECONDS: u32 = 2;
/// What a lone server is called.
const LONE_NAME: &str = "this server";

/// One node's part of a reply.
#[derive(Serialize, Deserialize)]
pub(crate) struct FromNode<T> {
    pub node: String,
    #[serde(flatten)]
    pub answer: T,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct NodeError {
    pub error: String,
}

/// What the nodes said, and which of them did not.
#[derive(Serialize, Deserialize)]
pub(crate) struct Gathered<T> {
    pub results: Vec<FromNode<T>>,
    pub failures: Vec<FromNode<NodeError>>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct KeysBody {
    /// With `%XX` for any byte.
    pub prefix: String,
    /// The last reply's `next`.
    pub cursor: Option<String>,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct KeysPage {
    pub keys: Vec<String>,
    pub deleted: usize,
    pub next: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct PolicyBody {
    pub policy: String,
}

/// What a pass over the keys is for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pass {
    List,
    Delete,
    /// Counts what `Delete` would remove, and refuses what it would refuse.
    DryRun,
}

/// How far a pass over all nodes has come.
#[derive(Default, Serialize, Deserialize)]
struct Progress {
    /// A sum that any change of owner raises, and any new member.
    terms: u64,
    node: NodeId,
    cursor: ScanCursor,
    /// When the last page ended, in Unix seconds.
    paused_at: Option<u32>,
}

pub(super) fn routes() -> Router<Arc<Node>> {
    Router::new()
        .route("/stats", get(figures))
        .route("/hot-keys", get(hot_keys))
        .route("/keys", post(list_keys))
        .route("/delete-prefix", post(|node, body| keys(node, body, Pass::Delete)))
        .route("/policy", post(set_policy))
}

/// `None` for a lone server.
fn map_of(node: &Node) -> Result<Option<Arc<Map>>, Problem> {
    let none = || Problem::unavailable("this node has not reached its cluster yet");
    node.cluster.as_ref().map(|cluster| cluster.ownership.map().ok_or_else(none)).transpose()
}

/// A lone server is the one member `None`.
fn members(map: Option<&Map>) -> Vec<Option<&Member>> {
    map.map_or(vec![None], |map| map.members.iter().map(Some).collect())
}

fn name_of(member: Option<&Member>) -> String {
    member.map_or(LONE_NAME, |it| &it.profile.name).to_owned()
}

async fn ask_all<T: DeserializeOwned>(node: &Node, query: &Query) -> Result<Gathered<T>, Problem> {
    let map = map_of(node)?;
    let ask = |member| (name_of(member), inspect::query(node, member, query));
    let asked: Vec<_> = members(map.as_deref()).into_iter().map(ask).collect();
    let mut gathered = Gathered { results: Vec::new(), failures: Vec::new() };
    for (node, reply) in asked {
        match reply.await {
            Ok(answer) => gathered.results.push(FromNode { node, answer }),
            Err(error) => gathered.failures.push(FromNode { node, answer: NodeError { error } }),
        }
    }
    Ok(gathered)
}

async fn figures(State(node): State<Arc<Node>>) -> Reply {
    Ok(json(&ask_all::<Summary>(&node, &Query::Figures).await?))
}

async fn hot_keys(State(node): State<Arc<Node>>, RawQuery(query): RawQuery) -> Reply {
    let most = query.map_or(Some(20), |query| query.strip_prefix("limit=")?.parse().ok());
    let most = most.filter(|most| (1..=MAX_HOT_KEYS).contains(most));
    let most =
        most.ok_or_else(|| bad(format!("the only query is limit=N, from 1 to {MAX_HOT_KEYS}")))?;
    let Gathered { results, failures } =
        ask_all::<Vec<HotKey>>(&node, &Query::HotKeys { most: MAX_HOT_KEYS }).await?;
    let each = |FromNode { node, answer }: FromNode<Vec<HotKey>>| {
        answer.into_iter().map(move |answer| FromNode { node: node.clone(), answer })
    };
    let mut results = merge(results.into_iter().flat_map(each), node.cluster.as_deref());
    results.sort_by(|a, b| b.answer.requests_per_second.total_cmp(&a.answer.requests_per_second));
    results.truncate(most);
    Ok(json(&Gathered { results, failures }))
}

/// One row for each key. A node still has counts of the keys that have moved away from it, so a
/// key's rate is the sum over the nodes, and its row names the owner.
fn merge(
    rows: impl Iterator<Item = FromNode<HotKey>>,
    cluster: Option<&Cluster>,
) -> Vec<FromNode<HotKey>> {
    let map = cluster.and_then(|it| it.ownership.map());
    let mut by_key = BTreeMap::<String, FromNode<HotKey>>::new();
    for row in rows {
        let rate = row.answer.requests_per_second;
        let add = |sum: &mut FromNode<HotKey>| sum.answer.requests_per_second += rate;
        by_key.entry(row.answer.key.clone()).and_modify(add).or_insert(row);
    }
    let owner_of = |key: &str| {
        let (map, key) = (map.as_ref()?, Vec::from_iter(percent_encoding::percent_decode_str(key)));
        let owner = map.owners[usize::from(partition_of(&key, map.owners.len()))];
        // A block has no owner, and is listed under a node that counted it.
        (!cluster?.local.features.is_unowned(&key))
            .then_some(map.member(owner)?.profile.name.clone())
    };
    by_key
        .into_iter()
        .map(|(key, row)| FromNode { node: owner_of(&key).unwrap_or(row.node), ..row })
        .collect()
}

async fn set_policy(State(node): State<Arc<Node>>, body: Body) -> Reply {
    let PolicyBody { policy } = read(body).await?;
    if crate::policy::factory(&policy).is_none() {
        let names: Vec<_> = crate::policy::names().collect();
        return Err(bad(format!("there is no such policy; use one of {}", names.join(", "))));
    }
    Ok(json(&ask_all::<()>(&node, &Query::SetPolicy(policy)).await?))
}

/// A pass is complete only if no partition changes hands or loses a replica during it.
fn settled_terms(map: Option<&Map>) -> Result<u64, Problem> {
    if map.is_some_and(|map| !map.moves().is_empty()) {
        return Err(Problem::conflict(
            "partitions are moving; start again when the plan has ended",
        ));
    }
    let changes = |map: &Map| {
        let terms = map.terms.iter().chain([&map.last_id]).map(|&it| u64::from(it));
        terms.chain(map.members.iter().map(|it| it.dropped_at)).sum()
    };
    Ok(map.map_or(0, changes))
}

/// Keeps blocks from moving to a node that a deletion has passed. That lasts a few seconds, so it
/// fails if they may have been free to move since `last_time`.
async fn keep_blocks_still(
    cluster: Option<&Cluster>,
    last_time: Option<u32>,
) -> Result<(), Problem> {
    let Some(cluster) = cluster else { return Ok(()) };
    if cluster.notices.tell_all(Event::Sweep).await.is_none() {
        return Err(Problem::unavailable("a node does not answer"));
    }
    if last_time.is_some_and(|time| cluster.local.now().saturating_sub(time) > MAX_PAUSE_SECONDS) {
        return Err(Problem::conflict("blocks may have moved meanwhile; start again"));
    }
    Ok(())
}

/// A dry run is asked of this route, so that a server which knows of none deletes nothing.
async fn list_keys(node: State<Arc<Node>>, RawQuery(query): RawQuery, body: Body) -> Reply {
    let is_dry_run = query.as_deref() == Some("deleting");
    keys(node, body, if is_dry_run { Pass::DryRun } else { Pass::List }).await
}

async fn keys(State(node): State<Arc<Node>>, body: Body, pass: Pass) -> Reply {
    let (delete, dry_run) = (pass == Pass::Delete, pass == Pass::DryRun);
    let body: KeysBody = read(body).await?;
    let prefix: Vec<u8> = percent_encoding::percent_decode_str(&body.prefix).collect();
    if prefix.len() > MAX_KEY_BYTES || (pass != Pass::List && prefix.is_empty()) {
        return Err(bad(
            "a prefix is at most 250 bytes, and one to delete is not empty; flush_all deletes everything",
        ));
    }
    let map = map_of(&node)?;
    if let Some(cluster) = node.cluster.as_ref().filter(|_| delete) {
        cluster.rejoin.note_sweep();
        if map
            .as_ref()
            .is_some_and(|map| map.partitions().any(|it| map.unfilled(it).next().is_some()))
        {
            return Err(Problem::conflict(
                "replicas are being filled; start again when they have been",
            ));
        } else if !cluster.rejoin.end_claims().await {
            return Err(Problem::unavailable(
                "the cluster map cannot be changed now, and a stopped node's snapshot may hold such keys",
            ));
        }
    }
    let mut progress = match &body.cursor {
        None => Progress { terms: settled_terms(map.as_deref())?, ..Progress::default() },
        Some(cursor) => {
            let bytes = URL_SAFE_NO_PAD.decode(cursor).ok();
            let decoded = bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok());
            decoded.ok_or_else(|| bad("the cursor is not one that this API gave"))?
        }
    };
    let has_blocks =
        node.cluster.as_deref().filter(|cluster| cluster.local.features.may_be_unowned(&prefix));
    let sweeping = has_blocks.filter(|_| delete);
    let began_at = sweeping.map(|cluster| cluster.local.now());
    keep_blocks_still(sweeping, progress.paused_at).await?;
    let (mut page, started) = (KeysPage::default(), Instant::now());
    let has_keys = |id| has_blocks.is_some() || map.as_ref().is_some_and(|map| map.relies_on(id));
    let mut owners = members(map.as_deref());
    owners.retain(|member| member.is_none_or(|it| it.id >= progress.node && has_keys(it.id)));
    owners.reverse();
    while let Some(&member) = owners.last() {
        progress.node = member.map_or(0, |it| it.id);
        if page.keys.len() >= PAGE_KEYS || started.elapsed() > PAGE_TIME {
            progress.paused_at = sweeping.map(|cluster| cluster.local.now());
            page.next = Some(URL_SAFE_NO_PAD.encode(serde_json::json!(progress).to_string()));
            break;
        }
        let query =
            Query::Keys { prefix: prefix.clone(), cursor: progress.cursor, delete, dry_run };
        let failed = |error| Problem::unavailable(format!("{}: {error}", name_of(member)));
        let scanned: Scanned = inspect::query(&node, member, &query).await.map_err(failed)?;
        page.keys.extend(scanned.keys);
        page.deleted += scanned.deleted;
        progress.cursor = scanned.next.unwrap_or_default();
        owners.pop_if(|_| scanned.next.is_none());
        // Each step holds a shard's lock, so leave requests time to take it.
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    keep_blocks_still(sweeping, began_at).await?;
    if settled_terms(map_of(&node)?.as_deref())? != progress.terms {
        return Err(Problem::conflict("the cluster changed meanwhile; start again"));
    }
    Ok(json(&page))
}
