//! The HTTP listener: the console, `/healthz`, `/readyz`, `/metrics`, and the API under `/api/v1`.

pub(crate) mod api;
pub(crate) mod cache_api;
mod console;
mod guard;
pub(crate) mod inspect;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Router, middleware};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::figures::figures;
use super::net::listener::ACCEPT_PAUSE;
use super::node::Node;
use crate::peer::Stream;

/// Further connections wait in the listener's backlog.
pub(crate) const MAX_CONNECTIONS: usize = 128;
const MAX_HEAD_BYTES: usize = 16 << 10;
/// For a request's head, and again for its body.
const READ_LIMIT: Duration = Duration::from_secs(5);
/// For a whole connection, which carries one request.
pub(crate) const EXCHANGE_LIMIT: Duration = Duration::from_secs(60);

pub(crate) async fn serve(listener: std::net::TcpListener, node: Arc<Node>) -> io::Result<()> {
    let listener = tokio::net::TcpListener::from_std(listener)?;
    let wrong_method =
        async || Problem::new(StatusCode::METHOD_NOT_ALLOWED, "this path takes another method");
    let routes = Router::new()
        .route("/metrics", get(scrape))
        .nest(api::PREFIX, api::routes().merge(cache_api::routes()))
        .method_not_allowed_fallback(wrong_method)
        .fallback(async || Problem::new(StatusCode::NOT_FOUND, "there is no such path"))
        .layer(middleware::from_fn_with_state(Arc::clone(&node), guard::admit))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .merge(console::routes())
        .with_state(Arc::clone(&node));
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(READ_LIMIT);
    http.max_buf_size(MAX_HEAD_BYTES).keep_alive(false).half_close(true);

    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                Ok((stream, _)) => {
                    let service = TowerToHyperService::new(routes.clone());
                    let (http, node) = (http.clone(), Arc::clone(&node));
                    connections.spawn(timeout(EXCHANGE_LIMIT, async move {
                        let stream = secure(stream, &node).await?;
                        http.serve_connection(TokioIo::new(stream), service).await.ok()
                    }));
                }
                Err(error) => {
                    node.net.accepts.failed(&error);
                    sleep(ACCEPT_PAUSE).await;
                }
            },
        }
    }
}

/// Shakes hands first if the listener is HTTPS.
async fn secure(stream: tokio::net::TcpStream, node: &Node) -> Option<Box<dyn Stream>> {
    let Some(tls) = node.net.tls.as_ref().filter(|tls| tls.config.http) else {
        return Some(Box::new(stream));
    };
    let complain = |error: &io::Error| {
        node.net.failed_handshakes.warn(format_args!("no HTTPS with a client: {error}"))
    };
    let secured = tls.accept(stream, tls.config.client_certificates).await;
    Some(Box::new(secured.inspect_err(complain).ok()?))
}

async fn readiness(State(node): State<Arc<Node>>) -> impl IntoResponse {
    let (status, text) = match node.cluster.as_ref().map_or(Ok(()), |it| it.control.readiness()) {
        Ok(()) => (StatusCode::OK, "ready\n".to_owned()),
        Err(why) => (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {why}\n")),
    };
    (status, [("x-content-type-options", "nosniff")], text)
}

async fn scrape(State(node): State<Arc<Node>>) -> impl IntoResponse {
    let text = node.telemetry.registry.as_ref().map(|it| it.render(figures(&node)));
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text.unwrap_or_default())
}

fn json(value: &impl Serialize) -> Response {
    let mut body = serde_json::to_vec(value).expect("replies are plain data");
    body.push(b'\n');
    let headers = [
        ("content-type", "application/json"),
        ("cache-control", "no-store"),
        ("x-content-type-options", "nosniff"),
    ];
    (headers, body).into_response()
}

/// Every error's reply.
#[derive(Serialize, Deserialize)]
pub(crate) struct Problem {
    #[serde(skip)]
    status: StatusCode,
    pub error: String,
}

impl Problem {
    fn new(status: StatusCode, error: impl ToString) -> Self {
        Self { status, error: error.to_string() }
    }

    fn conflict(error: impl ToString) -> Self {
        Self::new(StatusCode::CONFLICT, error)
    }

    fn unavailable(error: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, error)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let challenge = self.status == StatusCode::UNAUTHORIZED;
        let challenge = challenge.then_some([("www-authenticate", "Bearer")]);
        (self.status, challenge, json(&self)).into_response()
    }
}
