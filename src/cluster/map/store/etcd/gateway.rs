//! Calls to etcd's JSON gateway: choosing an endpoint, logging in, and telling errors apart.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use hyper::{Method, StatusCode};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::login::{self, LoginState, Token};
use crate::base::http_client::{HttpClient, HttpError, Request, Response};
use crate::config::{EtcdConfig, Secret};

/// How long one of several endpoints gets before the next is tried.
const TURN: Duration = Duration::from_millis(500);
/// Room for the largest value that etcd advises, 10 MiB, in base64.
const MAX_RESPONSE_BYTES: usize = 16 << 20;
const MAX_QUOTED_CHARS: usize = 200;

// gRPC's status codes.
const INVALID_ARGUMENT: u64 = 3;
const PERMISSION_DENIED: u64 = 7;
const UNAUTHENTICATED: u64 = 16;

pub(super) struct Gateway {
    endpoints: Vec<Arc<Endpoint>>,
    /// The endpoint to try first. It changes only when that one fails.
    preferred: AtomicUsize,
    login: Option<(String, Secret)>,
    session: watch::Sender<LoginState>,
}

struct Endpoint {
    client: HttpClient,
    /// Why its last call failed. Errors list these, and so read the same throughout an outage.
    trouble: Mutex<Option<String>>,
}

pub(super) struct Reply {
    pub body: Value,
    /// Whether an earlier copy of the request went unanswered, and so may have taken effect or yet do so.
    pub repeated: bool,
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
enum Failure {
    /// The request did not reach etcd.
    NotSent(String),
    /// It had no effect.
    Refused(String),
    /// The same, but a new token may help.
    Unauthenticated(String),
    /// It may have had one.
    Unknown(String),
}

impl Gateway {
    pub(super) fn new(config: &EtcdConfig) -> Result<Self, String> {
        let endpoints = config.origins()?.into_iter().map(|origin| {
            let client = HttpClient::new(origin, config.tls(), MAX_RESPONSE_BYTES)?;
            Ok(Arc::new(Endpoint { client, trouble: Mutex::default() }))
        });
        Ok(Self {
            endpoints: endpoints.collect::<Result<_, String>>()?,
            preferred: AtomicUsize::new(0),
            login: config.login.clone(),
            session: watch::Sender::default(),
        })
    }

    /// Calls a method such as `kv/range`, at one endpoint after another until one answers.
    pub(super) async fn call(
        &self,
        method: &str,
        request: Value,
        deadline: Instant,
    ) -> io::Result<Reply> {
        let request = Bytes::from(request.to_string());
        let (first, count) = (self.preferred.load(Relaxed), self.endpoints.len());
        let mut repeated = false;
        for at in (first..count).chain(0..first).take_while(|_| Instant::now() < deadline) {
            let endpoint = &self.endpoints[at];
            let deadline = if count > 1 { deadline.min(Instant::now() + TURN) } else { deadline };
            let mut result = self.call_at(at, method, request.clone(), deadline).await;
            if matches!(result, Err(Failure::Unauthenticated(_))) && self.login.is_some() {
                result = self.call_at(at, method, request.clone(), deadline).await;
            }
            repeated |= matches!(result, Err(Failure::Unknown(_)));
            match result {
                Ok(body) => {
                    *endpoint.trouble.lock() = None;
                    return Ok(Reply { body, repeated });
                }
                Err(failure) => {
                    let origin = endpoint.client.origin();
                    *endpoint.trouble.lock() = Some(format!("{origin}: {failure}"));
                    let _ = self.preferred.compare_exchange(at, (at + 1) % count, Relaxed, Relaxed);
                }
            }
        }
        let troubles: Vec<_> =
            self.endpoints.iter().filter_map(|it| it.trouble.lock().clone()).collect();
        Err(io::Error::other(match troubles.is_empty() {
            true => "etcd answers too slowly".to_owned(),
            false => troubles.join("; "),
        }))
    }

    async fn call_at(
        &self,
        at: usize,
        method: &str,
        request: Bytes,
        deadline: Instant,
    ) -> Result<Value, Failure> {
        let token = self.token(at, deadline).await?;
        let result = self.endpoints[at].post(method, request, token.as_deref(), deadline).await;
        let mut is_in_doubt = false;
        self.session.send_modify(|session| match result {
            // etcd answers this one without looking at the token.
            Ok(_) if method == "lease/keepalive" => {}
            Ok(_) => session.note_answer(),
            Err(Failure::NotSent(_)) => session.note_down(),
            Err(Failure::Unknown(_)) => is_in_doubt = session.note_silence(),
            Err(Failure::Unauthenticated(_)) => drop(session.token.take_if(|it| *it == token)),
            Err(Failure::Refused(_)) => {}
        });
        if is_in_doubt {
            self.log_in(at);
        }
        result
    }

    async fn token(&self, at: usize, deadline: Instant) -> Result<Token, Failure> {
        let Some((user, _)) = &self.login else { return Ok(None) };
        let mut session = self.session.subscribe();
        if session.borrow().token.is_none() {
            self.log_in(at);
            let ended = session.wait_for(|it| it.token.is_some() || !it.is_running());
            let _ = timeout_at(deadline, ended).await;
        }
        let session = session.borrow();
        session.token.clone().ok_or_else(|| {
            let why = session.failure.as_deref().unwrap_or("no token came in time");
            Failure::Refused(format!("cannot log in as {}: {why}", quote(user)))
        })
    }

    /// Starts a login, unless it is too soon for another.
    fn log_in(&self, at: usize) {
        let Some((user, password)) = &self.login else { return };
        if !self.session.send_if_modified(|session| session.begin(at)) {
            return;
        }
        let request = json!({"name": user, "password": password.current().as_str()}).to_string();
        let (endpoint, session) = (Arc::clone(&self.endpoints[at]), self.session.clone());
        tokio::spawn(async move {
            let deadline = Instant::now() + login::TIME_LIMIT;
            let reply = endpoint.post("auth/authenticate", request.into(), None, deadline).await;
            let was_sent = !matches!(reply, Err(Failure::NotSent(_)));
            let token = match reply.map_err(|failure| failure.to_string()) {
                Ok(reply) => Ok(reply["token"].as_str().map(str::to_owned)),
                // So that nodes can be given their logins before etcd asks for them.
                Err(why) if why.contains("authentication is not enabled") => Ok(None),
                Err(why) => Err(why),
            };
            session.send_modify(|session| session.end(at, token, was_sent));
        });
    }
}

impl Endpoint {
    async fn post(
        &self,
        method: &str,
        body: Bytes,
        token: Option<&str>,
        deadline: Instant,
    ) -> Result<Value, Failure> {
        let request = Request {
            method: Method::POST,
            path: &format!("/v3/{method}"),
            authorization: token,
            body,
            time_limit: deadline.saturating_duration_since(Instant::now()),
        };
        match self.client.send(request).await {
            Ok(response) => interpret(&response),
            Err(HttpError::NotSent(why)) => Err(Failure::NotSent(why)),
            Err(HttpError::Unanswered(why)) => Err(Failure::Unknown(why)),
        }
    }
}

fn interpret(Response { status, body }: &Response) -> Result<Value, Failure> {
    let mut reply: Value = serde_json::from_slice(body).unwrap_or_default();
    // A streaming method wraps its answer, or its error, in one more object.
    for wrapper in ["result", "error"] {
        if reply[wrapper].is_object() {
            reply = reply[wrapper].take();
        }
    }
    if status.is_success() && reply["header"].is_object() {
        return Ok(reply);
    }
    let Some(message) = reply["message"].as_str().map(quote) else {
        return Err(Failure::Unknown(match *status {
            StatusCode::BAD_REQUEST => quote(&String::from_utf8_lossy(body)),
            StatusCode::NOT_FOUND => "it has no v3 JSON gateway; an etcd that is started from a \
                config file needs `enable-grpc-gateway: true` there"
                .to_owned(),
            _ => format!("the answer ({status}) is not from etcd's v3 JSON gateway"),
        }));
    };
    let code = reply["code"].as_u64();
    let wants_token =
        ["user name is empty", "revision of auth store is old", "revision in header is old"];
    Err(match code {
        _ if code == Some(UNAUTHENTICATED) || wants_token.iter().any(|it| message.contains(it)) => {
            Failure::Unauthenticated(format!("{message}; etcd wants a login (--etcd-user)"))
        }
        Some(INVALID_ARGUMENT | PERMISSION_DENIED) => Failure::Refused(message),
        _ => Failure::Unknown(message),
    })
}

/// A server's words, made fit for one line of the log.
fn quote(text: &str) -> String {
    let shown = text.trim().chars().take(MAX_QUOTED_CHARS);
    shown.map(|c| if c.is_control() { ' ' } else { c }).collect()
}
