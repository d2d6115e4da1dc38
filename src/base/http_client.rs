//! A small HTTP/1.1 client, for etcd, S3 and `tidecache admin`.
//!
//! It keeps connections alive, bounds each exchange in time and size, follows no redirect, and
//! never reads the proxy variables: a token goes only to the host that was named.

use std::error::Error;
use std::str::FromStr;
use std::time::Duration;
use std::{fmt, iter};

use bytes::Bytes;
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::header::{AUTHORIZATION, CONTENT_TYPE, HeaderValue};
use hyper::{Method, StatusCode, Uri};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};

use super::pem::{self, Tls};

const MAX_IDLE_CONNECTIONS: usize = 4;
const MAX_IDLE_TIME: Duration = Duration::from_secs(30);

/// `http://HOST:PORT` or `https://HOST:PORT`. Without a scheme it is the first.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct BaseUrl(String);

impl BaseUrl {
    pub(crate) fn is_tls(&self) -> bool {
        self.0.starts_with("https:")
    }
}

impl FromStr for BaseUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // Not repeated in the error, since it may hold a password.
        if text.contains('@') {
            return Err("a URL may not hold a user or a password".to_owned());
        }
        let (scheme, rest) = text.split_once("://").unwrap_or(("http", text));
        let (scheme, authority) = (scheme.to_ascii_lowercase(), rest.trim_end_matches('/'));
        let url = format!("{scheme}://{authority}");
        let whole = |uri: Uri| match (uri.host().unwrap_or(""), uri.port_u16()) {
            ("", _) | (_, Some(0)) => false,
            (host, None) => authority == host,
            (host, Some(port)) => authority == format!("{host}:{port}"),
        };
        if matches!(&*scheme, "http" | "https") && url.parse().is_ok_and(whole) {
            return Ok(Self(url));
        }
        let fix = "write http://HOST:PORT or https://HOST:PORT";
        Err(format!("`{}` is not a server's URL; {fix}", text.escape_debug()))
    }
}

impl fmt::Display for BaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

pub(crate) struct Request<'a> {
    pub method: Method,
    /// Starts with `/`.
    pub path: &'a str,
    /// The whole value of the `Authorization` header.
    pub authorization: Option<&'a str>,
    /// JSON, or nothing.
    pub body: Bytes,
    /// For all of the exchange, from connecting to the last byte.
    pub time_limit: Duration,
}

pub(crate) struct Response {
    pub status: StatusCode,
    pub body: Bytes,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum HttpError {
    /// The server has not seen the request.
    #[error("{0}")]
    NotSent(String),
    /// The server may have acted on the request.
    #[error("{0}")]
    Unanswered(String),
}

/// A client of one server. Its connections live on the runtime that first used them.
pub(crate) struct HttpClient {
    origin: BaseUrl,
    max_response_bytes: usize,
    client: Pool<Full<Bytes>>,
}

impl HttpClient {
    pub(crate) fn new(
        origin: BaseUrl,
        tls: Tls<'_>,
        max_response_bytes: usize,
    ) -> Result<Self, String> {
        let client = pool(&origin, tls, MAX_IDLE_CONNECTIONS)?;
        Ok(Self { origin, max_response_bytes, client })
    }

    pub(crate) fn origin(&self) -> &BaseUrl {
        &self.origin
    }

    /// Sends `request` at most once. Any status is a response.
    pub(crate) async fn send(&self, request: Request<'_>) -> Result<Response, HttpError> {
        let limit = request.time_limit;
        let late = |_| HttpError::Unanswered("no answer in time".to_owned());
        tokio::time::timeout(limit, self.exchange(request)).await.map_err(late)?
    }

    async fn exchange(&self, request: Request<'_>) -> Result<Response, HttpError> {
        let mut head = hyper::Request::builder()
            .method(request.method)
            .uri(format!("{}{}", self.origin, request.path))
            .header(CONTENT_TYPE, "application/json");
        if let Some(value) = request.authorization {
            let unfit = |_| HttpError::NotSent("the token is not printable text".to_owned());
            let mut value = HeaderValue::from_str(value).map_err(unfit)?;
            value.set_sensitive(true);
            head = head.header(AUTHORIZATION, value);
        }
        let request = head.body(Full::new(request.body));
        let request = request.map_err(|error| HttpError::NotSent(error.to_string()))?;
        let response = self.client.request(request).await.map_err(|error| {
            let kind = if error.is_connect() { HttpError::NotSent } else { HttpError::Unanswered };
            kind(cause(&error))
        })?;
        let (status, most) = (response.status(), self.max_response_bytes);
        let body = Limited::new(response.into_body(), most).collect().await.map_err(|error| {
            HttpError::Unanswered(match error.is::<LengthLimitError>() {
                true => format!("the answer is longer than {most} bytes"),
                false => cause(&*error),
            })
        })?;
        Ok(Response { status, body: body.to_bytes() })
    }
}

/// What lies at the bottom of one of hyper's errors, which by themselves name only the step that failed.
pub(crate) fn cause(error: &(dyn Error + 'static)) -> String {
    let deepest = iter::successors(Some(error), |&cause| cause.source()).last().unwrap_or(error);
    pem::tls_cause(error).unwrap_or_else(|| deepest.to_string())
}

/// Connections that carry requests with bodies of type `B`.
pub(crate) type Pool<B> = Client<HttpsConnector<HttpConnector>, B>;

pub(crate) fn pool<B: hyper::body::Body<Data = Bytes> + Send>(
    origin: &BaseUrl,
    tls: Tls<'_>,
    max_idle: usize,
) -> Result<Pool<B>, String> {
    let config = tls.config(origin.is_tls())?;
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    let connector = HttpsConnectorBuilder::new().with_tls_config(config).https_or_http();
    Ok(Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(MAX_IDLE_TIME)
        .pool_max_idle_per_host(max_idle)
        .build(connector.enable_http1().wrap_connector(tcp)))
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[test]
    fn a_base_url_is_a_scheme_a_host_and_a_port() {
        for (text, origin) in [
            ("a:1", "http://a:1"),
            ("HTTPS://[::1]:2/", "https://[::1]:2"),
            ("http://a", "http://a"),
        ] {
            assert_eq!(text.parse::<BaseUrl>().unwrap().to_string(), origin);
        }
        for text in ["", "http://", "ftp://a", "a:70000", "a:0", "a:1/v3", "a?b", "a b", "::1"] {
            assert!(text.parse::<BaseUrl>().is_err(), "{text}");
        }
        assert!(!"http://me:hunter2@a".parse::<BaseUrl>().unwrap_err().contains("hunter2"));
    }

    #[tokio::test]
    async fn one_connection_serves_until_an_answer_is_too_long() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let origin = listener.local_addr().unwrap().to_string().parse().unwrap();
        tokio::spawn(async move {
            let (mut stream, _) = listener.accept().await.unwrap();
            drop(listener);
            for body in ["1234", "12345"] {
                let mut head = Vec::new();
                while !head.ends_with(b"\r\n\r\n") {
                    head.push(stream.read_u8().await.unwrap());
                }
                let reply =
                    format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len());
                stream.write_all(reply.as_bytes()).await.unwrap();
            }
        });
        let client = HttpClient::new(origin, Tls::default(), 4).unwrap();
        let get = || {
            let (body, time_limit) = (Bytes::new(), Duration::from_secs(60));
            let (method, authorization) = (Method::GET, None);
            client.send(Request { method, path: "/", authorization, body, time_limit })
        };
        assert_eq!(get().await.unwrap().body, "1234");
        let error = get().await.err().unwrap();
        assert!(matches!(error, HttpError::Unanswered(why) if why.contains("than 4 bytes")));
    }
}
