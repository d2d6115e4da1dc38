//! The limits that a [`CodedConfig`] must keep.

use std::path::Path;

use super::validate::{refuse, within};
use super::value::{GIB, KIB, Size, TIB};
use super::{CodedConfig, ConfigError, Origin};
use crate::base::chunk_key::{MAX_LATENCY_MS, MAX_ORIGINS, is_origin_name};
use crate::base::http_client;

const MAX_SAMPLES: u32 = 10_000;
const MAX_PREFIX_BYTES: usize = 32;

/// Where an origin's `url` points.
pub(crate) enum Place<'a> {
    Bucket { name: &'a str, prefix: &'a str },
    Folder(&'a Path),
}

impl<'a> Place<'a> {
    /// The rest of the URL is taken as it is written, with no percent-decoding.
    pub(crate) fn parse(url: &'a str) -> Result<Self, String> {
        if let Some(path) = url.strip_prefix("file://").filter(|path| path.starts_with('/')) {
            return Ok(Self::Folder(Path::new(path)));
        }
        // Not repeated in an error, since it may hold a password.
        let Some(rest) = url.strip_prefix("s3://") else {
            return Err("write the URL as s3://BUCKET/PREFIX or file:///FULL/PATH".to_owned());
        };
        let (name, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        let prefix = prefix.trim_end_matches('/');
        let is_folder = |part: &str| !matches!(part, "" | "." | "..");
        if !is_word(name) || !is_folder(name) {
            return Err("a bucket's name has only letters, digits, `_`, `-` and `.`".to_owned());
        }
        if !prefix.is_empty() && !prefix.split('/').all(is_folder)
            || prefix.contains(char::is_control)
        {
            return Err("the prefix must be printable, with no `//`, `.` or `..` in it".to_owned());
        }
        Ok(Self::Bucket { name, prefix })
    }
}

fn is_word(text: &str) -> bool {
    (1..=255).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte))
}

fn check_latency(milliseconds: f32) -> Result<(), String> {
    match (0.0..=MAX_LATENCY_MS).contains(&milliseconds) {
        true => Ok(()),
        false => Err(format!("a latency must be 0 to {MAX_LATENCY_MS} ms, not {milliseconds}")),
    }
}

impl CodedConfig {
    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        within("samples", "the number of samples", self.samples, 1, MAX_SAMPLES)?;
        within("popularity_half_life", "the half-life", self.popularity_half_life, 1, u32::MAX)?;
        check_latency(self.ordinary_latency_ms)
            .or_else(|problem| refuse("ordinary_latency_ms", problem))?;
        let lifetime = self.manifest_lifetime.as_secs();
        within("manifest_lifetime", "a manifest's lifetime in seconds", lifetime, 1, 24 * 3600)?;
        let (object, memory) = (Size(self.max_object_bytes), Size(self.read_through_bytes));
        within("max_object_size", "the object size limit", object, Size(KIB), Size(GIB))?;
        within("read_through_memory", "the memory for read-through", memory, Size(KIB), Size(TIB))?;
        within("origins", "the number of origins", self.origins.len(), 0, MAX_ORIGINS)?;
        for (number, origin) in self.origins.iter().enumerate() {
            let name = origin.name.escape_debug();
            origin.validate().or_else(|why| refuse("origins", format!("origin {name}: {why}")))?;
            if self.origins[..number].iter().any(|earlier| earlier.name == origin.name) {
                return refuse("origins", format!("two origins are named {name}; rename one"));
            }
        }
        let Some(prefix) = &self.read_through_prefix else { return Ok(()) };
        if !(1..=MAX_PREFIX_BYTES).contains(&prefix.len())
            || !prefix.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'#')
        {
            let limit = format!("1 to {MAX_PREFIX_BYTES} ASCII letters, digits or signs but `#`");
            return refuse("read_through_prefix", format!("the prefix must be {limit}"));
        }
        if self.origins.iter().all(|origin| origin.url.is_none()) {
            let fix = "give an [origins.NAME] table with a `url` in the config file";
            return refuse("read_through_prefix", format!("there is nowhere to read from; {fix}"));
        }
        if object > memory {
            let fix = "lower `max_object_size` or raise `read_through_memory`";
            let problem = format!("an object of {object} does not fit in {memory}; {fix}");
            return refuse("max_object_size", problem);
        }
        Ok(())
    }
}

impl Origin {
    pub(super) fn validate(&self) -> Result<(), String> {
        let require = |sound: bool, problem: &str| sound.then_some(()).ok_or(problem.to_owned());
        require(
            is_origin_name(&self.name),
            "an origin's name must be 1 to 32 ASCII letters, digits, `_`, `-` or `.`",
        )?;
        self.latency_ms.map_or(Ok(()), check_latency)?;
        require(
            (1..=600_000).contains(&self.timeout.as_millis()),
            "`timeout_ms` must be 1 to 600000",
        )?;
        let place = self.url.as_deref().map(Place::parse).transpose()?;
        require(
            matches!(place, Some(Place::Bucket { .. }))
                || self.endpoint.is_none() && self.region.is_none() && self.access_key_id.is_none(),
            "`endpoint`, `region` and keys are for S3; add url = \"s3://BUCKET/PREFIX\"",
        )?;
        require(
            self.access_key_id.is_some() == self.secret_access_key.is_some(),
            "give both `access_key_id` and `secret_access_key`, or neither",
        )?;
        require(
            self.region.as_deref().is_none_or(is_word),
            "a region has only letters, digits, `_`, `-` and `.`",
        )?;
        let endpoint = self.endpoint.as_deref().map(str::parse::<http_client::BaseUrl>);
        require(
            self.allow_http || endpoint.transpose()?.is_none_or(|endpoint| endpoint.is_tls()),
            "the endpoint is not encrypted; use https://, or add allow_http = true",
        )
    }
}
