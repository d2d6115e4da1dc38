//! Opens an S3 bucket. Requests go through our own HTTP stack, so only to the host that was named.

use std::time::Duration;

use http_body_util::{BodyExt, Limited};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpRequestBody,
    HttpResponse, HttpResponseBody, HttpService,
};
use object_store::{ClientOptions, RetryConfig};

use super::MAX_REQUESTS;
use crate::base::http_client::{self, Pool};
use crate::base::pem::Tls;
use crate::config::Origin;

const MAX_ERROR_BYTES: usize = 64 << 10;

pub(super) fn open(origin: &Origin, bucket: &str) -> Result<AmazonS3, String> {
    let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
    let (id, secret, token) = match (&origin.access_key_id, &origin.secret_access_key) {
        (Some(id), Some(secret)) => (Some(id.clone()), Some(secret.expose().to_owned()), None),
        _ => (
            variable("AWS_ACCESS_KEY_ID"),
            variable("AWS_SECRET_ACCESS_KEY"),
            variable("AWS_SESSION_TOKEN"),
        ),
    };
    if id.is_some() != secret.is_some() {
        return Err("set both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or neither".to_owned());
    }
    let region = origin.region.clone().or_else(|| variable("AWS_REGION"));
    let region = region.or_else(|| variable("AWS_DEFAULT_REGION")).unwrap_or("us-east-1".into());
    let fits_a_header = |text: &String| text.bytes().all(|byte| byte.is_ascii_graphic());
    if !id.iter().chain(&token).chain([&region]).all(fits_a_header) {
        return Err("the key's id, its token and the region must be ASCII with no space".to_owned());
    }
    let amazon = format!("https://s3.{region}.amazonaws.com");
    let endpoint: http_client::BaseUrl = origin.endpoint.as_ref().unwrap_or(&amazon).parse()?;
    let pool = http_client::pool(&endpoint, Tls::default(), MAX_REQUESTS)?;

    // One more try covers a kept connection that the server has closed. Parity covers the rest.
    let mut retry = RetryConfig { max_retries: 1, ..RetryConfig::default() };
    retry.backoff.init_backoff = Duration::from_millis(10);
    let builder = AmazonS3Builder::new()
        .with_bucket_name(bucket)
        .with_region(region)
        .with_endpoint(endpoint.to_string())
        .with_http_connector(Transport(pool))
        .with_retry(retry)
        .with_disable_bulk_delete(true)
        .with_skip_signature(id.is_none())
        // Given no key at all, the builder would turn to the instance metadata service.
        .with_access_key_id(id.unwrap_or_default())
        .with_secret_access_key(secret.unwrap_or_default());
    token.into_iter().fold(builder, AmazonS3Builder::with_token).build().map_err(|e| e.to_string())
}

/// If `text` ends in an S3 error document: what comes before that, and the error's code.
pub(super) fn error_code(text: &str) -> Option<(&str, &str)> {
    let (code, _) = text.split_once("<Code>")?.1.split_once("</Code>")?;
    Some((text.split('<').next()?, code))
}

#[derive(Clone, Debug)]
struct Transport(Pool<HttpRequestBody>);

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait::async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let response = self.0.request(request).await;
        let response = response.map_err(|error| {
            let cause = std::io::Error::other(http_client::cause(&error));
            HttpError::new(HttpErrorKind::Request, cause)
        })?;
        // The caller checks the length of what it asked for, but would read all of an error.
        let most = if response.status().is_success() { usize::MAX } else { MAX_ERROR_BYTES };
        let broken = |error| HttpError::new_boxed(HttpErrorKind::Interrupted, error);
        Ok(response.map(|body| HttpResponseBody::new(Limited::new(body, most).map_err(broken))))
    }
}
