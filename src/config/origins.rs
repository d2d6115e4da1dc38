//! The places that chunks live in: an `[origins.NAME]` table of the config file for each.

use std::path::Path;
use std::time::Duration;

use super::draft::Draft;
use super::settings::{Apply, Form, MILLISECONDS, Setting, row, set};
use super::value::{milliseconds, number, switch, unless_empty};
use super::{Secret, secret};
use crate::base::http_client::BaseUrl;
use crate::base::{MAX_LATENCY_MS, is_origin_name};

/// A place that chunks live in.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Origin {
    /// As it appears after the `@` of a chunk's key.
    pub name: String,
    /// The starting estimate of the time to fetch a chunk. Without one, it is learned from clients.
    pub latency_ms: Option<f32>,
    /// `s3://BUCKET/PREFIX` or `file:///FULL/PATH`. Without one, nothing is read through from it.
    pub url: Option<String>,
    /// The limit on one fetch or upload: a millisecond to ten minutes.
    pub timeout: Duration,
    /// An S3-compatible server, in place of Amazon's.
    pub endpoint: Option<String>,
    /// The bucket's region. Without one it is `AWS_REGION`, `AWS_DEFAULT_REGION` or `us-east-1`.
    pub region: Option<String>,
    /// Whether the endpoint may be unencrypted.
    pub allow_http: bool,
    /// Without a key here or in the `AWS_*` variables, requests are unsigned.
    pub access_key_id: Option<String>,
    /// The secret that goes with `access_key_id`.
    pub secret_access_key: Option<Secret>,
}

impl Origin {
    /// An origin of which nothing is known but its name.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            latency_ms: None,
            url: None,
            timeout: Duration::from_secs(10),
            endpoint: None,
            region: None,
            allow_http: false,
            access_key_id: None,
            secret_access_key: None,
        }
    }
}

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

const TEXT: Form = Form::Value("TEXT");

/// The file reader puts a table's rows between these two, and gives both the table's name.
pub(super) static OPEN_ORIGIN: Setting = entry("origins", TEXT, |d, name| {
    d.config.coded.origins.push(Origin::new(name));
    Ok(())
});
pub(super) static CLOSE_ORIGIN: Setting = entry("origins", TEXT, |d, _| open(d).validate());

pub(super) static ORIGIN_ROWS: &[Setting] = &[
    entry("latency_ms", MILLISECONDS, |d, text| {
        set(&mut open(d).latency_ms, Some(milliseconds(text)?))
    }),
    entry("url", TEXT, |d, text| {
        Place::parse(text)?;
        set(&mut open(d).url, Some(text.into()))
    }),
    entry("timeout_ms", TEXT, |d, text| {
        set(&mut open(d).timeout, Duration::from_millis(number(text)?))
    }),
    entry("endpoint", TEXT, |d, text| set(&mut open(d).endpoint, unless_empty(text))),
    entry("region", TEXT, |d, text| set(&mut open(d).region, unless_empty(text))),
    entry("allow_http", Form::Switch, |d, text| set(&mut open(d).allow_http, switch(text)?)),
    entry("access_key_id", TEXT, |d, text| set(&mut open(d).access_key_id, Some(text.into()))),
    entry("secret_access_key", TEXT, |d, text| set_secret(d, text.to_owned().into())),
    entry("secret_access_key_file", TEXT, |d, text| {
        let secret = secret::read_line("origins", Path::new(text));
        set_secret(d, secret.map_err(|error| error.to_string())?)
    }),
];

/// A row that only the file can give, so that it has no flag and no help.
const fn entry(key: &'static str, form: Form, apply: Apply) -> Setting {
    row(key, None, form).apply(apply)
}

fn open(draft: &mut Draft) -> &mut Origin {
    draft.config.coded.origins.last_mut().expect("a table's rows follow its name")
}

fn set_secret(draft: &mut Draft, secret: Secret) -> Result<(), String> {
    match open(draft).secret_access_key.replace(secret) {
        Some(_) => Err("the secret is given both as text and as a file; give only one".to_owned()),
        None => Ok(()),
    }
}

impl Origin {
    pub(super) fn validate(&self) -> Result<(), String> {
        let require = |sound: bool, problem: &str| sound.then_some(()).ok_or(problem.to_owned());
        let problem = "an origin's name must be 1 to 32 ASCII letters, digits, `_`, `-` or `.`";
        require(is_origin_name(&self.name), problem)?;
        self.latency_ms.map_or(Ok(()), check_latency)?;
        let problem = "`timeout_ms` must be 1 to 600000";
        require((1..=600_000).contains(&self.timeout.as_millis()), problem)?;
        let place = self.url.as_deref().map(Place::parse).transpose()?;
        let has_key = self.access_key_id.is_some();
        let is_for_s3 = self.endpoint.is_some() || self.region.is_some() || has_key;
        let problem = "`endpoint`, `region` and keys are for S3; add url = \"s3://BUCKET/PREFIX\"";
        require(!is_for_s3 || matches!(place, Some(Place::Bucket { .. })), problem)?;
        let problem = "give both `access_key_id` and `secret_access_key`, or neither";
        require(has_key == self.secret_access_key.is_some(), problem)?;
        let problem = "a region has only letters, digits, `_`, `-` and `.`";
        require(self.region.as_deref().is_none_or(is_word), problem)?;
        let endpoint = self.endpoint.as_deref().map(str::parse::<BaseUrl>);
        let problem = "the endpoint is not encrypted; use https://, or add allow_http = true";
        require(self.allow_http || endpoint.transpose()?.is_none_or(|it| it.is_tls()), problem)
    }
}

fn is_word(text: &str) -> bool {
    (1..=255).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte))
}

pub(super) fn check_latency(milliseconds: f32) -> Result<(), String> {
    match (0.0..=MAX_LATENCY_MS).contains(&milliseconds) {
        true => Ok(()),
        false => Err(format!("a latency must be 0 to {MAX_LATENCY_MS} ms, not {milliseconds}")),
    }
}

#[cfg(test)]
mod tests {
    use crate::config::testing::load_file;

    #[test]
    fn origins_keep_their_order_and_take_whole_or_fractional_latencies() {
        let text = "ordinary_latency_ms = 0.5\n[origins.z]\nlatency_ms = 1_479.3\n\
                    [origins.'a.b']\nlatency_ms = 7\nurl = 's3://b/p'\n[origins.m]";
        let coded = load_file(text).unwrap().0.coded;
        let origins: Vec<_> =
            coded.origins.iter().map(|it| (&*it.name, it.latency_ms, it.url.as_deref())).collect();
        let expected =
            [("z", Some(1479.3), None), ("a.b", Some(7.0), Some("s3://b/p")), ("m", None, None)];
        assert_eq!((coded.ordinary_latency_ms, &origins[..]), (0.5, &expected[..]));
    }

    #[test]
    fn a_mistake_in_an_origin_is_refused_with_its_line_and_fix() {
        for (text, line, fix) in [
            ("solver = 'best'", 1, "exact, market or samplex"),
            ("samples = 0", 1, "1 to 10000"),
            ("read_through_prefix = 'o:'\n[origins.a]", 1, "nowhere to read from"),
            ("[origin.a]", 1, "did you mean `origins`?"),
            ("[[origins]]", 1, "[origins.tokyo]"),
            ("[origins]\nlatency_ms = 1", 2, "[origins.tokyo]"),
            ("[origins.a]\n[origins.'são paulo']\n[origins.b]", 2, "ASCII letters"),
            ("[origins.eu.west]", 1, "in quotes"),
            ("[origins.a]\nlatency = 1", 2, "did you mean `latency_ms`?"),
            ("[origins.a]\npolicy = 'samplex'", 2, "move this line above"),
            ("[origins.a]\nlatency_ms = nan", 2, "not a number"),
            ("[origins.a]\nlatency_ms = inf", 2, "not a number"),
            ("[origins.a]\nlatency_ms = -1", 1, "0 to 60000"),
            ("[origins.a]\nurl = 'chunks/a'", 2, "file:///FULL/PATH"),
            ("[origins.a]\nurl = 's3://b/../c'", 2, "`..`"),
            ("[origins.a]\nurl = 's3://b'\nendpoint = 'http://127.0.0.1:1'", 1, "allow_http"),
            ("[origins.a]\nurl = 's3://b'\naccess_key_id = 'k'", 1, "give both"),
        ] {
            let error = load_file(text).unwrap_err();
            assert!(
                error.starts_with(&format!("c.toml:{line}: ")) && error.contains(fix),
                "{error}"
            );
        }
        let origins = |count| (0..count).map(|n| format!("[origins.o{n}]\n")).collect::<String>();
        assert!(load_file(origins(256)).is_ok());
        assert_eq!(load_file(origins(257)).unwrap_err(), "c.toml:257: at most 256 origins fit");
    }
}
