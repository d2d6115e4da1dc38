//! The cluster's API. `docs/http-api.md` describes it.

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::{RawQuery, State};
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::{get, post};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Problem, READ_LIMIT, json};
use crate::cluster::balance::Scheme;
use crate::cluster::control::{Action, Asker, Change, Control, PlanStatus, Refusal};
use crate::config::MAX_REPLICAS;
use crate::server::node::Node;

pub(crate) const PREFIX: &str = "/api/v1";
const MAX_BODY_BYTES: usize = 256 << 10;

/// The body of `add`, `remove` and `rebalance`. A misspelt `dry_run` must not start a plan, so
/// unknown fields are refused.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ChangeBody {
    pub nodes: Vec<String>,
    pub scheme: Option<Scheme>,
    pub dry_run: bool,
    pub force: bool,
    /// Left out unless it is set, since the first release would refuse it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub evict: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ReplicasBody {
    pub replicas: u8,
    #[serde(default)]
    pub dry_run: bool,
    #[serde(default)]
    pub evict: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct EmptyBody {}

/// The reply to `cancel`.
#[derive(Serialize, Deserialize)]
pub(crate) struct Cancelled {
    /// `None` if no plan was running.
    pub plan: Option<PlanStatus>,
}

pub(super) type Reply = Result<Response, Problem>;

pub(super) fn routes() -> Router<Arc<Node>> {
    let changing = |action| post(move |node, body| change(node, body, action));
    Router::new()
        .route("/status", get(status))
        .route("/add", changing(|body| nodes(body).map(Action::Add)))
        .route("/remove", changing(|body| nodes(body).map(Action::Remove)))
        .route("/rebalance", changing(rebalance))
        .route("/replicas", post(set_replicas))
        .route("/cancel", post(cancel))
}

async fn status(State(node): State<Arc<Node>>, RawQuery(query): RawQuery) -> Reply {
    let with_partitions = match query.as_deref().unwrap_or("") {
        "" | "partitions=false" => false,
        "partitions=true" => true,
        _ => return Err(bad("the only query is partitions=true")),
    };
    Ok(json(&cluster(&node)?.status(with_partitions).await?))
}

async fn change(
    State(node): State<Arc<Node>>,
    body: Body,
    action: fn(ChangeBody) -> Result<Action, Problem>,
) -> Reply {
    let body: ChangeBody = read(body).await?;
    let (dry_run, force, evict) = (body.dry_run, body.force, body.evict || body.force);
    let change = Change { action: action(body)?, dry_run, evict, force, asker: Asker::Operator };
    Ok(json(&cluster(&node)?.change(&change).await?))
}

fn nodes(body: ChangeBody) -> Result<Vec<String>, Problem> {
    body.scheme.map_or(Ok(body.nodes), |_| Err(bad("only rebalance takes a scheme")))
}

fn rebalance(body: ChangeBody) -> Result<Action, Problem> {
    match body.nodes[..] {
        [] => Ok(Action::Rebalance(body.scheme.unwrap_or_default())),
        _ => Err(bad("rebalance takes no nodes")),
    }
}

async fn set_replicas(State(node): State<Arc<Node>>, body: Body) -> Reply {
    let ReplicasBody { replicas, dry_run, evict } = read(body).await?;
    if replicas > MAX_REPLICAS {
        return Err(bad(format!("the number of replicas must be 0 to {MAX_REPLICAS}")));
    }
    Ok(json(&cluster(&node)?.set_replicas(replicas, dry_run, evict).await?))
}

async fn cancel(State(node): State<Arc<Node>>, body: Body) -> Reply {
    let EmptyBody {} = read(body).await?;
    Ok(json(&Cancelled { plan: cluster(&node)?.cancel().await? }))
}

fn cluster(node: &Node) -> Result<&Control, Problem> {
    let why = "this server is not in a cluster; start it with --cluster-listen";
    node.cluster.as_ref().map(|it| &it.control).ok_or_else(|| Problem::conflict(why))
}

/// An empty body is an empty object.
pub(super) async fn read<T: DeserializeOwned>(body: Body) -> Result<T, Problem> {
    let late = |_| Problem::new(StatusCode::REQUEST_TIMEOUT, "the body did not arrive in time");
    let long = |_| {
        let why = format!("the body is cut short or longer than {MAX_BODY_BYTES} bytes");
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, why)
    };
    let bytes = tokio::time::timeout(READ_LIMIT, axum::body::to_bytes(body, MAX_BODY_BYTES));
    let bytes = bytes.await.map_err(late)?.map_err(long)?;
    let text = match bytes.trim_ascii() {
        [] => b"{}",
        text @ [b'{', ..] => text,
        _ => return Err(bad("the body must be a JSON object")),
    };
    serde_json::from_slice(text).map_err(|error| bad(format!("the body is not valid: {error}")))
}

pub(super) fn bad(why: impl ToString) -> Problem {
    Problem::new(StatusCode::BAD_REQUEST, why)
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        use Refusal::*;
        match refusal {
            NoNodes | Ambiguous { .. } => bad(refusal),
            Unknown(_) => Self::new(StatusCode::NOT_FOUND, refusal),
            LastNode
            | TooManyNodes(_)
            | Busy(_)
            | WouldEvict { .. }
            | NoRoom { .. }
            | TooFewNodes { .. }
            | NotUpgraded => Self::conflict(refusal),
            NoMap | Unreachable { .. } | Overtaken | Unavailable(_) => Self::unavailable(refusal),
        }
    }
}
