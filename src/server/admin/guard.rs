//! Who may use the HTTP listener.
//!
//! A browser will send requests to loopback for any page. Such a page cannot post JSON without a
//! preflight, which gets no CORS headers, and cannot hide its `Origin`. It could point its own host
//! name at this address and so share our origin, but then `Host` gives it away.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE, HOST, ORIGIN};
use axum::http::uri::Authority;
use axum::http::{Method, StatusCode};
use axum::middleware::Next;
use axum::response::Response;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::Problem;
use crate::config::Secret;
use crate::server::node::Node;

pub(super) async fn admit(
    State(node): State<Arc<Node>>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let token = node.config.http_token.as_ref().map(Secret::current);
    check(&request, token.as_deref().map(String::as_str))?;
    Ok(next.run(request).await)
}

fn check(request: &Request, token: Option<&str>) -> Result<(), Problem> {
    let header = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or(""));
    let refuse = |status, why| Err(Problem::new(status, why));
    let host = header(HOST);
    match token {
        Some(token) if !header(AUTHORIZATION).is_some_and(|given| bears(given, token)) => {
            return refuse(StatusCode::UNAUTHORIZED, "the token is missing or wrong");
        }
        // Browsers always send a host.
        None if !host.is_none_or(is_loopback) => {
            let why = "without --http-token, the Host must be localhost or a loopback address";
            return refuse(StatusCode::FORBIDDEN, why);
        }
        _ => {}
    }
    let is_ours = |origin: &str| {
        let authority = origin.strip_prefix("http://").or(origin.strip_prefix("https://"));
        authority.zip(host).is_some_and(|(theirs, ours)| theirs.eq_ignore_ascii_case(ours))
    };
    if !header(ORIGIN).is_none_or(is_ours) {
        return refuse(StatusCode::FORBIDDEN, "requests from another origin are refused");
    }
    let media_type = header(CONTENT_TYPE).and_then(|value| value.split(';').next()).unwrap_or("");
    if request.method() == Method::POST
        && !media_type.trim().eq_ignore_ascii_case("application/json")
    {
        return refuse(StatusCode::UNSUPPORTED_MEDIA_TYPE, "Content-Type must be application/json");
    }
    Ok(())
}

/// Digests are compared, so that the time tells nothing of the token's length either.
fn bears(authorization: &str, token: &str) -> bool {
    authorization.split_once(' ').is_some_and(|(scheme, given)| {
        scheme.eq_ignore_ascii_case("bearer")
            && Sha256::digest(given.trim()).ct_eq(&Sha256::digest(token)).into()
    })
}

fn is_loopback(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost")
            || name.parse::<IpAddr>().is_ok_and(|ip| ip.to_canonical().is_loopback())
    })
}
