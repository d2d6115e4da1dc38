//! The HTTP listener: `/healthz` and `/metrics`.

mod metrics;

use std::io;
use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::get;

use crate::server::node::Node;

pub(crate) async fn serve(listener: std::net::TcpListener, node: Arc<Node>) -> io::Result<()> {
    let routes = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/metrics", get(scrape))
        .with_state(node);
    axum::serve(tokio::net::TcpListener::from_std(listener)?, routes).await
}

async fn scrape(State(node): State<Arc<Node>>) -> impl IntoResponse {
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], metrics::render(&node))
}
