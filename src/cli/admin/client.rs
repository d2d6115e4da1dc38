//! Calls to one member's HTTP API.

use std::time::Duration;

use hyper::{Method, StatusCode};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::base::http_client::{BaseUrl, HttpClient, HttpError, Request};
use crate::base::pem::Tls;
use crate::cluster::control::Status;
use crate::server::admin::{EXCHANGE_LIMIT, Problem, api};

const MAX_RESPONSE_BYTES: usize = 16 << 20;
/// The member itself may wait a few seconds for its map, and then for silent peers.
const STATUS_LIMIT: Duration = Duration::from_secs(15);

pub(super) struct Api {
    client: HttpClient,
    authorization: Option<String>,
}

impl Api {
    pub(super) fn new(
        origin: BaseUrl,
        token: Option<String>,
        tls: Tls<'_>,
    ) -> Result<Self, String> {
        Ok(Self {
            client: HttpClient::new(origin, tls, MAX_RESPONSE_BYTES)?,
            authorization: token.map(|token| format!("Bearer {token}")),
        })
    }

    pub(super) async fn status(&self) -> Result<Status, String> {
        self.get("status").await
    }

    pub(super) async fn get<T: DeserializeOwned>(&self, name: &str) -> Result<T, String> {
        self.call(Method::GET, name, Vec::new()).await
    }

    pub(super) async fn post<T: DeserializeOwned>(
        &self,
        name: &str,
        body: &impl Serialize,
    ) -> Result<T, String> {
        let body = serde_json::to_vec(body).expect("requests are plain data");
        self.call(Method::POST, name, body).await
    }

    async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        name: &str,
        body: Vec<u8>,
    ) -> Result<T, String> {
        let (origin, changes) = (self.client.origin(), method == Method::POST);
        let request = Request {
            method,
            path: &format!("{}/{name}", api::PREFIX),
            authorization: self.authorization.as_deref(),
            body: body.into(),
            time_limit: if changes { EXCHANGE_LIMIT } else { STATUS_LIMIT },
        };
        let response = self.client.send(request).await.map_err(|error| match error {
            HttpError::NotSent(why) => format!("cannot reach {origin}: {why}"),
            HttpError::Unanswered(why) => {
                let doubt = if changes { "; `admin status` shows whether it acted" } else { "" };
                format!("no HTTP answer from {origin}: {why}{doubt}")
            }
        })?;
        let foreign =
            |_| format!("{origin} answered {}, but not as tidecache does", response.status);
        if response.status.is_success() {
            return serde_json::from_slice(&response.body).map_err(foreign);
        }
        let Problem { error, .. } = serde_json::from_slice(&response.body).map_err(foreign)?;
        Err(match response.status {
            StatusCode::UNAUTHORIZED => format!("{error}; give it with --token-file or --token"),
            _ => error,
        })
    }
}
